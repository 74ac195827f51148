//! `XINFO`: a stream, its groups and their consumers, as clients see them.

use super::error::no_group;
use super::{limit, reply_each, reply_entry, reply_id};
use crate::commands::{Error, Outcome, Parse, misuse};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::types::Stream;
use crate::types::stream::{Consumer, Group, Id, Ledger, Log};

/// How many entries of each list `FULL` shows, unless `COUNT` says otherwise.
const DEFAULT_COUNT: i64 = 10;

fn existing<'d>(db: &'d mut Db, key: &[u8]) -> Outcome<&'d Stream> {
    Ok(db.read_as(key)?.ok_or(Error::NoSuchKey)?)
}

/// `XINFO STREAM key [FULL [COUNT count]]`
pub fn stream(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (now, window) = (db.now().unix_millis(), db.store().limits.idempotence_window);
    let stream = existing(db, args.bytes()?)?;
    let (first, second) = (args.keyword(), args.keyword());
    let full_count = match (first.as_deref(), second.as_deref(), args.len()) {
        (None, ..) => None,
        (Some(b"FULL"), None, _) => Some(DEFAULT_COUNT),
        (Some(b"FULL"), Some(b"COUNT"), 1) => match args.integer()? {
            ..0 => Some(DEFAULT_COUNT),
            count => Some(count),
        },
        _ => return Err(misuse("XINFO", "STREAM")),
    };
    let log = stream.log();
    reply.map(if full_count.is_some() { 15 } else { 16 });
    reply.field("length").count(log.len());
    // There is no radix tree, but clients expect these two.
    reply.field("radix-tree-keys").count(log.node_count());
    reply.field("radix-tree-nodes").count(log.node_count() + 1);
    reply_id(reply.field("last-generated-id"), log.last_id);
    reply_id(reply.field("max-deleted-entry-id"), log.max_deleted_id);
    (reply.field("entries-added")).integer(log.entries_added.cast_signed());
    reply_id(reply.field("recorded-first-entry-id"), log.first_id());
    reply_ledger(reply, stream.ledger().unwrap_or(&Ledger::new(window)), now);

    if let Some(count) = full_count.map(limit) {
        let entries = log.after(Id::ZERO).take(count);
        reply_each(reply.field("entries"), entries, reply_entry);
        reply.field("groups").array(stream.groups().len());
        for (name, group) in stream.groups() {
            reply_full_group(reply, name, group, log, count);
        }
        return Ok(());
    }
    reply.field("groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", log.first()), ("last-entry", log.last())] {
        match entry {
            Some(entry) => reply_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
    Ok(())
}

/// Six fields on idempotent IDs.
fn reply_ledger(reply: &mut Reply, ledger: &Ledger, now: i64) {
    let tracked = ledger.counts(now);
    reply
        .field("idmp-duration")
        .integer(ledger.window().seconds);
    reply
        .field("idmp-maxsize")
        .integer(ledger.window().max_size);
    reply.field("pids-tracked").count(tracked.clone().count());
    reply.field("iids-tracked").count(tracked.sum());
    reply
        .field("iids-added")
        .integer(ledger.added.cast_signed());
    (reply.field("iids-duplicates")).integer(ledger.duplicates.cast_signed());
}

fn reply_full_group(reply: &mut Reply, name: &[u8], group: &Group, log: &Log, count: usize) {
    reply.map(8);
    reply.field("name").bulk(name);
    reply_progress(reply, group, log);
    reply.field("pel-count").count(group.pending().len());
    reply.field("nacked-count").count(group.released().len());
    let pending = group.pending().iter().take(count);
    reply.field("pending").array(pending.len());
    for (&id, delivery) in pending {
        reply.array(4);
        reply_id(reply, id);
        reply.bulk(delivery.owner().unwrap_or_default());
        reply.integer(delivery.time());
        reply.integer(delivery.count.cast_signed());
    }
    reply.field("consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply_full_consumer(reply, name, consumer, group, count);
    }
}

fn reply_full_consumer(
    reply: &mut Reply,
    name: &[u8],
    consumer: &Consumer,
    group: &Group,
    count: usize,
) {
    reply.map(5);
    reply.field("name").bulk(name);
    reply.field("seen-time").integer(consumer.seen_time);
    (reply.field("active-time")).integer(consumer.active_time.unwrap_or(-1));
    reply.field("pel-count").count(consumer.pending().len());
    let pending = consumer.pending().iter().take(count);
    reply.field("pending").array(pending.len());
    for id in pending {
        let delivery = &group.pending()[id];
        reply.array(3);
        reply_id(reply, *id);
        reply.integer(delivery.time());
        reply.integer(delivery.count.cast_signed());
    }
}

/// Three fields on how far a group has read.
fn reply_progress(reply: &mut Reply, group: &Group, log: &Log) {
    reply_id(reply.field("last-delivered-id"), group.last_delivered);
    let read = group.entries_read.map(u64::cast_signed);
    for (name, count) in [("entries-read", read), ("lag", group.lag(log))] {
        match count {
            Some(count) => reply.field(name).integer(count),
            None => reply.field(name).null(),
        }
    }
}

/// `XINFO GROUPS key`
pub fn groups(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let stream = existing(db, args.bytes()?)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumers().len());
        reply.field("pending").count(group.pending().len());
        reply_progress(reply, group, stream.log());
    }
    Ok(())
}

/// `XINFO CONSUMERS key group`
pub fn consumers(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, db.now().unix_millis());
    let group = (existing(db, key)?.groups().get(name)).ok_or_else(|| no_group(key, name))?;
    let since = |time: i64| now.saturating_sub(time).max(0);
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(name);
        reply.field("pending").count(consumer.pending().len());
        reply.field("idle").integer(since(consumer.seen_time));
        (reply.field("inactive")).integer(consumer.active_time.map_or(-1, since));
    }
    Ok(())
}
