//! Consumer groups: making them, acknowledging entries, and listing those that are pending.
//!
//! To Redis, none of this changes the key's value, so the journal hears of it only as asides.

use std::collections::BTreeMap;

use super::delete::XACK;
use super::error::{StreamError, no_group, no_key_or_group};
use super::{id, reply_each, reply_id};
use crate::commands::{Error, Outcome, Parse, misuse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit, Event};
use crate::types::Stream;
use crate::types::stream::{Delivery, Group, Id, Log};

const CONSUMER_CREATED: Event = Class::Stream.aside("xgroup-createconsumer");

/// A consumer, by its name and that of its group.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl<'a> Member<'a> {
    pub fn parse(args: &mut Args<'a>) -> Result<Self, Error> {
        let (group, consumer) = (args.bytes()?, args.bytes()?);
        Ok(Self { group, consumer })
    }

    pub fn note_active(self, group: &mut Group, now: i64) {
        if let Some(consumer) = group.consumer_mut(self.consumer) {
            consumer.active_time = Some(now);
        }
    }
}

/// Lets a consumer act on its group, if that exists. The consumer is made if need be, and counts as
/// seen whatever comes of it.
pub fn visit<R>(
    stream: &mut Edit<Stream>,
    member: Member,
    now: i64,
    act: impl FnOnce(&mut Group, &Log) -> R,
) -> Option<R> {
    let (is_recorded, position) = (stream.recorder().is_some(), |group: &Group| {
        (group.last_delivered, group.entries_read)
    });
    let (is_new, last_seen, result, touched, moved_to) =
        stream.edit_group(member.group, |group, log| {
            let (is_new, start) = (group.add_consumer(member.consumer, now), position(group));
            let consumer = group.consumer_mut(member.consumer);
            let last_seen =
                consumer.map(|consumer| std::mem::replace(&mut consumer.seen_time, now));
            group.touched = is_recorded.then(Vec::new);
            (
                is_new,
                last_seen,
                act(group, log),
                group.touched.take(),
                Some(position(group)).filter(|&end| end != start),
            )
        })?;
    if let Some(ids) = touched {
        record(stream, member, is_new, &ids, moved_to);
    }
    stream.changed_if(is_new, CONSUMER_CREATED);
    stream.changed_if(
        last_seen != Some(now),
        Class::Unannounced.aside("xgroup-seen"),
    );
    Some(result)
}

/// Takes the count after `ENTRIESREAD`, of which -1 means unknown.
fn entries_read(args: &mut Args) -> Outcome<Option<u64>> {
    match args.integer()? {
        ..-1 => Err(StreamError::EntriesRead.into()),
        count => Ok(count.try_into().ok()),
    }
}

/// `XGROUP CREATE key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]`
pub fn create(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (option_words, mut may_create, mut read) = (args.len(), false, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"MKSTREAM" => may_create = true,
            b"ENTRIESREAD" if !args.is_empty() => read = entries_read(&mut args)?,
            _ => return Err(misuse("XGROUP", "CREATE")),
        }
    }
    let entry = db.entry(key);
    let is_new = !entry.exists();
    if is_new && !may_create {
        return Err(StreamError::NoStream.into());
    }
    let mut stream = entry.edit_or_create::<Stream>()?;
    let id = match id {
        _ if option_words > 3 => return Err(misuse("XGROUP", "CREATE")),
        b"$" => stream.log().last_id,
        _ => id::exact(id)?,
    };
    let read = read.map(|read| read.min(stream.log().entries_added));
    if !stream.add_group(name, Group::new(id, read)) {
        return Err(StreamError::GroupExists.into());
    }
    stream.changed(Event {
        alters_value: is_new,
        ..Class::Stream.aside("xgroup-create")
    });
    reply.ok();
    Ok(())
}

/// `XGROUP SETID key group id|$ [ENTRIESREAD entries-read]`
pub fn setid(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (option_words, mut read) = (args.len(), None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESREAD" if !args.is_empty() => read = entries_read(&mut args)?,
            _ => return Err(misuse("XGROUP", "SETID")),
        }
    }
    let mut stream = db.edit::<Stream>(key)?.ok_or(StreamError::NoStream)?;
    let outcome = stream.edit_group(name, |group, log| {
        group.last_delivered = match id {
            _ if option_words > 2 => return Err(misuse("XGROUP", "SETID")),
            b"$" => log.last_id,
            _ => id::bound(id, 0)?,
        };
        group.entries_read = read.map(|read| read.min(log.entries_added));
        Outcome::Ok(())
    });
    outcome.ok_or_else(|| no_group(key, name))??;
    stream.changed(Class::Stream.aside("xgroup-setid").waking(true));
    reply.ok();
    Ok(())
}

/// `XGROUP DESTROY key group`
pub fn destroy(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut stream = (db.edit::<Stream>(args.bytes()?)?).ok_or(StreamError::NoStream)?;
    let group = stream.remove_group(args.bytes()?);
    stream.changed_if(
        group.is_some(),
        Class::Stream.aside("xgroup-destroy").waking(true),
    );
    reply.integer(group.is_some());
    drop(stream);
    // It may have millions of pending entries.
    db.store().dispose(group);
    Ok(())
}

/// `XGROUP CREATECONSUMER key group consumer`
pub fn createconsumer(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, member) = (args.bytes()?, Member::parse(&mut args)?);
    let now = db.now().unix_millis();
    let mut stream = db.edit::<Stream>(key)?.ok_or(StreamError::NoStream)?;
    let is_new = stream
        .edit_group(member.group, |group, _| {
            group.add_consumer(member.consumer, now)
        })
        .ok_or_else(|| no_group(key, member.group))?;
    stream.changed_if(is_new, CONSUMER_CREATED);
    reply.integer(is_new);
    Ok(())
}

/// `XGROUP DELCONSUMER key group consumer`
pub fn delconsumer(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, member) = (args.bytes()?, Member::parse(&mut args)?);
    let mut stream = db.edit::<Stream>(key)?.ok_or(StreamError::NoStream)?;
    let pending = stream
        .edit_group(member.group, |group, _| {
            group.remove_consumer(member.consumer)
        })
        .ok_or_else(|| no_group(key, member.group))?;
    stream.changed_if(pending.is_some(), Class::Stream.aside("xgroup-delconsumer"));
    reply.count(pending.unwrap_or(0));
    Ok(())
}

/// `XACK key group id [id ...]`
pub fn xack(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name, mut count) = (args.bytes()?, args.bytes()?, 0);
    if let Some(mut stream) = db.entry(key).counted().edit::<Stream>()? {
        let acknowledged = stream.edit_group(name, |group, _| {
            id::all_exact(args).map(|ids| ids.filter(|&id| group.acknowledge(id)).count())
        });
        count = acknowledged.unwrap_or(Ok(0))?;
        stream.changed_if(count > 0, XACK);
    }
    reply.count(count);
    Ok(())
}

fn read_group<'d>(db: &'d mut Db, key: &[u8], name: &[u8]) -> Outcome<&'d Group> {
    db.read_as::<Stream>(key)?
        .and_then(|stream| stream.groups().get(name))
        .ok_or_else(|| no_key_or_group(key, name))
}

/// `XPENDING key group [[IDLE min-idle-time] start end count [consumer]]`
pub fn xpending(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, db.now().unix_millis());
    let min_idle = match args.len() {
        0 => return read_group(db, key, name).map(|group| reply_summary(reply, group)),
        3..=6 if args.clone().bytes()?.eq_ignore_ascii_case(b"IDLE") => {
            args.next();
            args.integer()?
        }
        3..=6 => 0,
        _ => return Err(Error::Syntax.into()),
    };
    let (start, end, count) = (args.bytes()?, args.bytes()?, args.integer()?.max(0));
    let (start, end) = (id::range_start(start)?, id::range_end(end)?);
    let group = read_group(db, key, name)?;

    let pending: Box<dyn Iterator<Item = (&Id, &Delivery)>> = match args.next() {
        None => Box::new(group.pending().range(start..)),
        Some(owner) => Box::new(
            (group.consumers().get(owner).into_iter())
                .flat_map(|consumer| consumer.pending().range(start..))
                .map(|id| (id, &group.pending()[id])),
        ),
    };
    let listed = pending
        .take_while(|&(&id, _)| id <= end)
        .filter(|(_, delivery)| delivery.has_idled(min_idle, now))
        .take(count as usize);
    reply_each(reply, listed, |reply, (&id, delivery)| {
        reply.array(4);
        reply_id(reply, id);
        reply.bulk(delivery.owner().unwrap_or_default());
        reply.integer(delivery.owner().map_or(-1, |_| delivery.idle_time(now)));
        reply.integer(delivery.count.cast_signed());
    });
    Ok(())
}

fn reply_summary(reply: &mut Reply, group: &Group) {
    let ids = group.pending().keys();
    reply.array(4);
    reply.count(ids.len());
    let Some((&first, &last)) = ids.clone().next().zip(ids.clone().next_back()) else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    reply_id(reply, first);
    reply_id(reply, last);
    let owners = (group.consumers().iter()).filter(|(_, consumer)| !consumer.pending().is_empty());
    reply_each(reply, owners, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len());
    });
}

/// Says what a visit did, in commands that do not depend on the time. Those of `ids` that are
/// still pending are the visitor's.
fn record(
    stream: &mut Edit<Stream>,
    member: Member,
    is_new: bool,
    ids: &[Id],
    moved_to: Option<(Id, Option<u64>)>,
) {
    let pending = stream.groups()[member.group].pending();
    // Each command repeats the key and the names, so IDs with the same outcome share one.
    let mut outcomes = BTreeMap::<_, Vec<Id>>::new();
    for id in ids {
        let outcome = pending.get(id).map(|it| (it.time(), it.count));
        outcomes.entry(outcome).or_default().push(*id);
    }
    let Some(mut recorder) = stream.recorder() else {
        return;
    };
    if is_new {
        recorder.command("XGROUP CREATECONSUMER", [member.group, member.consumer]);
    }
    for (outcome, ids) in outcomes {
        let ids: Vec<_> = ids.into_iter().map(|id| id.text()).collect();
        let ids = ids.iter().map(|id| id.as_bytes());
        let Some((time, count)) = outcome else {
            recorder.command("XACK", [member.group].into_iter().chain(ids));
            continue;
        };
        let terms = format!("TIME {time} RETRYCOUNT {count} FORCE JUSTID");
        let head = [member.group, member.consumer, b"0"].into_iter();
        recorder.command(
            "XCLAIM",
            head.chain(ids).chain(terms.split(' ').map(str::as_bytes)),
        );
    }
    if let Some((id, read)) = moved_to {
        let read = read.map_or(-1, u64::cast_signed).to_string();
        recorder.command(
            "XGROUP SETID",
            [
                member.group,
                id.text().as_bytes(),
                b"ENTRIESREAD",
                read.as_bytes(),
            ],
        );
    }
}
