//! The ways in which arguments name entries.

use super::error::StreamError;
use crate::resp::Args;
use crate::types::stream::Id;

const MAX_TEXT: usize = 127;

/// Reads `millis-sequence`, or `millis` for the first ID of that millisecond.
pub fn exact(arg: &[u8]) -> Result<Id, StreamError> {
    with_default(arg, 0)
}

/// Reads every argument as an exact ID, and fails before it yields any if one is not.
pub fn all_exact(args: Args<'_>) -> Result<impl Iterator<Item = Id>, StreamError> {
    args.clone().try_for_each(|arg| exact(arg).map(drop))?;
    Ok(args.flat_map(exact))
}

/// Reads an ID, or `-` or `+` for the least or the greatest.
pub fn bound(arg: &[u8], default_sequence: u64) -> Result<Id, StreamError> {
    match arg {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => with_default(arg, default_sequence),
    }
}

/// Reads the first ID of a range. After `(`, it is the next one.
pub fn range_start(arg: &[u8]) -> Result<Id, StreamError> {
    match arg {
        [b'(', id @ ..] => exact(id)?.next().ok_or(StreamError::Interval("start")),
        _ => bound(arg, 0),
    }
}

/// Reads the last ID of a range. After `(`, it is the one before.
pub fn range_end(arg: &[u8]) -> Result<Id, StreamError> {
    match arg {
        [b'(', id @ ..] => {
            (with_default(id, u64::MAX)?.previous()).ok_or(StreamError::Interval("end"))
        }
        _ => bound(arg, u64::MAX),
    }
}

fn with_default(arg: &[u8], default_sequence: u64) -> Result<Id, StreamError> {
    let mut parts = arg.splitn(2, |&byte| byte == b'-').map(number);
    let millis = parts.next().flatten().filter(|_| arg.len() <= MAX_TEXT);
    let sequence = parts.next().unwrap_or(Some(default_sequence));
    (millis.zip(sequence))
        .map(|(millis, sequence)| Id::new(millis, sequence))
        .ok_or(StreamError::InvalidId)
}

/// Unlike other integers, these may begin with spaces, a plus or zeros.
fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

/// The ID that `XADD` is asked to use.
#[derive(Clone, Copy, PartialEq)]
pub enum NewId {
    /// `*`
    Any,
    /// `millis-*`
    Within(u64),
    Exactly(Id),
}

impl NewId {
    #[inline]
    pub fn parse(arg: &[u8]) -> Result<Self, StreamError> {
        match arg {
            b"*" => Ok(Self::Any),
            [millis @ .., b'-', b'*'] => {
                (number(millis).map(Self::Within)).ok_or(StreamError::InvalidId)
            }
            _ => exact(arg).map(Self::Exactly),
        }
    }

    /// Picks an ID above `last`, even if the clock has gone back.
    #[inline]
    pub fn resolve(self, last: Id, unix_millis: i64) -> Result<Id, StreamError> {
        let next = last.next().ok_or(StreamError::Exhausted)?;
        match self {
            Self::Any => Ok(next.max(Id::new(unix_millis.max(0) as u64, 0))),
            Self::Within(millis) if millis >= next.millis => Ok(next.max(Id::new(millis, 0))),
            Self::Exactly(id) if id > last => Ok(id),
            _ => Err(StreamError::IdNotAboveTop),
        }
    }
}
