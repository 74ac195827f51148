//! `XNACK`: giving pending entries back to their group.

use super::error::no_key_or_group;
use super::id;
use crate::commands::{Keyword, Outcome, Parse, ReplyError, Stop};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::types::Stream;
use crate::types::stream::MAX_COUNT;

#[derive(Debug, thiserror::Error)]
enum ReleaseError {
    #[error("ERR mode must be SILENT, FAIL, or FATAL")]
    Mode,
    #[error("ERR numids must be a positive integer")]
    Count,
    #[error("ERR number of IDs doesn't match numids")]
    Mismatch,
    #[error("ERR Invalid RETRYCOUNT value, must be >= 0")]
    RetryCount,
    #[error("ERR syntax error, expected IDS keyword")]
    NoIds,
}

impl ReplyError for ReleaseError {}

/// `XNACK key group SILENT|FAIL|FATAL IDS numids id [id ...] [RETRYCOUNT count] [FORCE]`
pub fn xnack(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let mut stream = (db.edit::<Stream>(key)?)
        .filter(|stream| stream.groups().contains_key(name))
        .ok_or_else(|| no_key_or_group(key, name))?;
    let recount: fn(u64) -> u64 = match args.keyword().as_deref() {
        Some(b"SILENT") => |count| count.saturating_sub(1),
        Some(b"FAIL") => |count| count,
        Some(b"FATAL") => |_| MAX_COUNT,
        _ => return Err(ReleaseError::Mode.into()),
    };
    let (mut ids, mut given_count, mut is_forced) = (None, None, false);
    while let Some(option) = args.next() {
        match (&*Keyword::new(option), args.len()) {
            (b"IDS", 1..) => {
                let count = args.at_least_one("numids").or(Err(ReleaseError::Count))?;
                ids = Some(args.split_off(count).ok_or(ReleaseError::Mismatch)?);
            }
            (b"RETRYCOUNT", 1..) => {
                given_count =
                    Some(u64::try_from(args.integer()?).or(Err(ReleaseError::RetryCount))?);
            }
            (b"FORCE", _) => is_forced = true,
            _ => {
                return Err(Stop::quoting(
                    "ERR Unrecognized XNACK option '{}'",
                    &[option],
                ));
            }
        }
    }
    let ids = id::all_exact(ids.ok_or(ReleaseError::NoIds)?)?;

    let mut released = 0;
    stream.edit_group(name, |group, log| {
        for id in ids {
            let count = match group.pending().get(&id) {
                Some(delivery) => delivery.count,
                None if is_forced && log.get(id).is_some() => 0,
                None => continue,
            };
            group.release(id, given_count.unwrap_or(recount(count)));
            released += 1;
        }
    });
    stream.changed_if(released > 0, Class::Unannounced.aside("xnack").waking(true));
    reply.count(released);
    Ok(())
}
