//! What the commands that write bits share: the offset of a bit, and their event.

use crate::commands::error::ReplyError;
use crate::commands::integer;
use crate::store::{Class, Db, Event};

pub const SETBIT: Event = Class::String.event("setbit");

#[derive(Debug, thiserror::Error)]
pub enum BitError {
    #[error("ERR bit offset is not an integer or out of range")]
    Offset,
    #[error("ERR bit is not an integer or out of range")]
    Value,
    #[error("ERR The bit argument must be 1 or 0.")]
    Sought,
    #[error("ERR BITOP NOT must be called with a single source key.")]
    NotOfSeveral,
    #[error("ERR BITOP {0} must be called with at least two source keys.")]
    OnlyOne(&'static str),
}

impl ReplyError for BitError {}

/// Reads an offset that counts in steps of `unit` bits, and lies within the longest string allowed.
pub fn bit_offset(db: &Db, arg: &[u8], unit: usize) -> Result<usize, BitError> {
    (integer(arg).ok())
        .and_then(|offset| usize::try_from(offset).ok()?.checked_mul(unit))
        .filter(|offset| offset / 8 < db.max_string_len())
        .ok_or(BitError::Offset)
}
