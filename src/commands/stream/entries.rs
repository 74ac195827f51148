//! Adding and listing the entries of a stream.

use super::error::StreamError;
use super::id::{self, NewId};
use super::idempotence::{Submission, tidy};
use super::trim::TrimOptions;
use super::{reply_each, reply_entry, reply_id};
use crate::commands::{Error, Keyword, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::types::Stream;
use crate::types::stream::Id;

/// `XADD key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid]
/// [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value ...`
pub fn xadd(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, now) = (args.bytes()?, db.now().unix_millis());
    let (mut options, mut may_create, mut wanted) = (TrimOptions::default(), true, None);
    let (is_replayed, window) = (db.manner.is_replayed, db.store().limits.idempotence_window);
    let mut submission = None;
    while wanted.is_none()
        && let Some(word) = args.next()
    {
        match &*Keyword::new(word) {
            b"NOMKSTREAM" => may_create = false,
            option if options.take(option, &mut args)? => {}
            option if Submission::take(&mut submission, option, &mut args)? => {}
            _ => wanted = Some(NewId::parse(word)?),
        }
    }
    if let (Some(_), Some(wanted)) = (&submission, wanted) {
        Submission::check(wanted, is_replayed)?;
    }
    let trimming = options.finish(is_replayed)?;
    let wanted = wanted
        .filter(|_| !args.is_empty() && args.len().is_multiple_of(2))
        .ok_or(Error::Arity("xadd"))?;
    if wanted == NewId::Exactly(Id::ZERO) {
        return Err(StreamError::ZeroId.into());
    }

    let entry = db.entry(key);
    if !may_create && !entry.exists() {
        reply.null();
        return Ok(());
    }
    let mut stream = entry.edit_or_create::<Stream>()?;
    if let Some(submission) = &mut submission {
        submission.identify(args.clone());
        // A primary gives the ID of an entry that it has added, and passes a repeat on with `*`.
        if wanted == NewId::Any {
            let original = submission.repeats(&mut stream, now);
            if original.is_some() || is_replayed {
                reply_id(reply, original.unwrap_or_default());
                return Ok(());
            }
        }
    }
    let log = stream.log_mut();
    let id = wanted.resolve(log.last_id, now)?;
    log.append(id, args.clone());
    if let Some(mut recorder) = stream.recorder() {
        recorder.command(
            "XADD",
            [id.text().as_bytes()]
                .into_iter()
                .chain(args.map(|arg| -> &[u8] { arg })),
        );
    }
    stream.changed(Class::Stream.event("xadd"));
    tidy(&mut stream, now);
    if let Some(submission) = &submission {
        submission.record(&mut stream, id, window);
    }
    if let Some(trimming) = trimming {
        trimming.apply(&mut stream);
    }
    reply_id(reply, id);
    Ok(())
}

/// `XSETID key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]`
pub fn xsetid(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, last_id) = (args.bytes()?, id::exact(args.bytes()?)?);
    let not_below = |id, what| {
        (last_id >= id)
            .then_some(id)
            .ok_or(StreamError::LastIdBelow(what))
    };
    let (mut added, mut max_deleted) = (None, Id::ZERO);
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                let count = u64::try_from(args.integer()?);
                added = Some(count.map_err(|_| StreamError::NegativeEntriesAdded)?);
            }
            b"MAXDELETEDID" => {
                let id = id::exact(args.bytes()?)?;
                max_deleted = not_below(id, "the provided max_deleted_entry_id")?;
            }
            _ => return Err(Error::Syntax.into()),
        }
    }
    let mut stream = db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let log = stream.log_mut();
    not_below(log.max_deleted_id, "current max_deleted_entry_id")?;
    if let Some(top) = log.last() {
        not_below(top.id, "the target stream top item")?;
    }
    if added.is_some_and(|added| added < log.len() as u64) {
        return Err(StreamError::TooFewEntriesAdded.into());
    }
    log.last_id = last_id;
    log.entries_added = added.unwrap_or(log.entries_added);
    if max_deleted != Id::ZERO {
        log.max_deleted_id = max_deleted;
    }
    if let Some(added) = added {
        stream.edit_groups(|_, group| {
            group.entries_read = group.entries_read.map(|it| it.min(added))
        });
    }
    stream.changed(Class::Stream.aside("xsetid"));
    reply.ok();
    Ok(())
}

/// `XLEN key`
pub fn xlen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let stream = db.read_as::<Stream>(args.bytes()?)?;
    reply.count(stream.map_or(0, |stream| stream.log().len()));
    Ok(())
}

#[derive(Clone, Copy)]
pub enum Order {
    OldestFirst,
    NewestFirst,
}

/// `XRANGE key start end [COUNT count]` and `XREVRANGE key end start [COUNT count]`
pub fn xrange(db: &mut Db, mut args: Args, reply: &mut Reply, order: Order) -> Outcome {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let ids = match order {
        Order::OldestFirst => id::range_start(from)?..=id::range_end(to)?,
        Order::NewestFirst => id::range_start(to)?..=id::range_end(from)?,
    };
    let mut count = usize::MAX;
    while let Some(option) = args.keyword() {
        match &*option {
            b"COUNT" => count = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax.into()),
        }
    }
    match (db.read_as::<Stream>(key)?.map(Stream::log), order) {
        (None, _) => reply.array(0),
        _ if count == 0 => reply.null_array(),
        (Some(log), Order::OldestFirst) => {
            reply_each(reply, log.range(ids).take(count), reply_entry);
        }
        (Some(log), Order::NewestFirst) => {
            reply_each(reply, log.range_back(ids).take(count), reply_entry);
        }
    }
    Ok(())
}
