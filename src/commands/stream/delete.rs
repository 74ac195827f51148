//! Removing entries by their IDs, and what becomes of the groups' references to them.
//!
//! An AOF or a replica gets `XACK` and `XDEL`, which every Redis with streams knows.

use super::id;
use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit, Event};
use crate::types::Stream;
use crate::types::stream::Id;

const XDEL: Event = Class::Stream.event("xdel").waking(false);
pub const XACK: Event = Class::Unannounced.aside("xack");

const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const AWAITED: i64 = 2;

#[derive(Debug, thiserror::Error)]
enum ListError {
    #[error("ERR Number of IDs must be a positive integer")]
    Count,
    #[error("ERR The `numids` parameter must match the number of arguments")]
    Mismatch,
    #[error("ERR IDS option is required")]
    Missing,
}

impl ReplyError for ListError {}

/// What removing an entry does about the groups that have it pending.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum References {
    #[default]
    Keep,
    Delete,
    /// The entry stays until every group has read and acknowledged it.
    Await,
}

impl References {
    #[inline]
    pub fn from_option(option: &[u8]) -> Option<Self> {
        match option {
            b"KEEPREF" => Some(Self::Keep),
            b"DELREF" => Some(Self::Delete),
            b"ACKED" => Some(Self::Await),
            _ => None,
        }
    }
}

/// `XDEL key id [id ...]`
pub fn xdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut deleted = 0;
    if let Some(mut stream) = db.edit::<Stream>(args.bytes()?)? {
        let ids = id::all_exact(args)?;
        deleted = ids.filter(|&id| stream.log_mut().delete(id)).count();
        stream.changed_if(deleted > 0, XDEL);
    }
    reply.count(deleted);
    Ok(())
}

/// Reads `[KEEPREF|DELREF|ACKED] IDS numids id [id ...]`, in either order.
fn options(mut args: Args) -> Outcome<(References, Args)> {
    let (mut references, mut ids) = (None, None);
    while let Some(option) = args.keyword() {
        if *option == *b"IDS" && !args.is_empty() {
            let count = args.at_least_one("numids").or(Err(ListError::Count))?;
            ids = Some(args.split_off(count).ok_or(ListError::Mismatch)?);
        } else {
            let chosen = References::from_option(&option).filter(|_| references.is_none());
            references = Some(chosen.ok_or(Error::Syntax)?);
        }
    }
    Ok((
        references.unwrap_or_default(),
        ids.ok_or(ListError::Missing)?,
    ))
}

fn reply_none_found(ids: Args, reply: &mut Reply) -> Outcome {
    reply.array(ids.len());
    ids.for_each(|_| reply.integer(NOT_FOUND));
    Ok(())
}

/// `XDELEX key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]`
pub fn xdelex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let stream = db.edit::<Stream>(args.bytes()?)?;
    let (references, ids) = options(args)?;
    let Some(mut stream) = stream else {
        return reply_none_found(ids, reply);
    };
    reply.array(ids.len());
    let (ids, mut deleted): (Vec<_>, _) = (id::all_exact(ids)?.collect(), Vec::new());
    for &id in &ids {
        reply.integer(
            if references == References::Await && stream.is_awaited(id) {
                AWAITED
            } else if stream.log_mut().delete(id) {
                deleted.push(id);
                DELETED
            } else {
                NOT_FOUND
            },
        );
    }
    finish(&mut stream, references, &ids, &deleted);
    Ok(())
}

/// `XACKDEL key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]`
pub fn xackdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let stream = db.entry(key).counted().edit::<Stream>()?;
    let (references, ids) = options(args)?;
    let Some(mut stream) = stream.filter(|stream| stream.groups().contains_key(name)) else {
        return reply_none_found(ids, reply);
    };
    reply.array(ids.len());
    let (mut acknowledged, mut deleted) = (Vec::new(), Vec::new());
    for id in id::all_exact(ids)? {
        if stream.edit_group(name, |group, _| group.acknowledge(id)) != Some(true) {
            reply.integer(NOT_FOUND);
            continue;
        }
        acknowledged.push(id);
        if references == References::Await && stream.is_awaited(id) {
            reply.integer(AWAITED);
            continue;
        }
        deleted.extend(stream.log_mut().delete(id).then_some(id));
        reply.integer(DELETED);
    }
    stream.changed_if(!acknowledged.is_empty(), XACK);
    record(&mut stream, "XACK", Some(name), &acknowledged);
    finish(&mut stream, references, &acknowledged, &deleted);
    Ok(())
}

/// Deals with the references to the `named` IDs, and tells of those that were `deleted`.
fn finish(stream: &mut Edit<Stream>, references: References, named: &[Id], deleted: &[Id]) {
    if references == References::Delete {
        forget(stream, named);
    }
    stream.changed_if(!deleted.is_empty(), XDEL);
    record(stream, "XDEL", None, deleted);
}

/// Has every group acknowledge these IDs.
#[inline]
pub fn forget(stream: &mut Edit<Stream>, ids: &[Id]) {
    if ids.is_empty() {
        return;
    }
    let mut forgotten = Vec::new();
    stream.edit_groups(|name, group| {
        let ids: Vec<_> = (ids.iter().copied().filter(|&id| group.acknowledge(id))).collect();
        if !ids.is_empty() {
            forgotten.push((name.to_vec(), ids));
        }
    });
    stream.changed_if(!forgotten.is_empty(), XACK);
    for (name, ids) in forgotten {
        record(stream, "XACK", Some(&name), &ids);
    }
}

fn record(stream: &mut Edit<Stream>, command: &str, group: Option<&[u8]>, ids: &[Id]) {
    if let Some(mut recorder) = stream.recorder().filter(|_| !ids.is_empty()) {
        let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
        let ids = texts.iter().map(|id| id.as_bytes());
        recorder.command(command, group.into_iter().chain(ids));
    }
}
