//! Reading the timeout of a command that may wait.

use super::error::ReplyError;
use super::integer;
use super::wait::Wait;
use crate::text::extended::Extended;
use crate::time::{Instant, Now};

#[derive(Debug, thiserror::Error)]
pub enum TimeoutError {
    #[error("ERR timeout is not a float or out of range")]
    NotFloat,
    #[error("ERR timeout is not an integer or out of range")]
    NotInteger,
    #[error("ERR timeout is negative")]
    Negative,
    #[error("ERR timeout is out of range")]
    OutOfRange,
}

impl ReplyError for TimeoutError {}

impl Wait {
    /// Reads a timeout in seconds, of which 0 means forever. A fraction of a millisecond rounds up.
    pub fn seconds(arg: &[u8], now: Now) -> Result<Instant, TimeoutError> {
        let seconds = Extended::parse(arg).ok_or(TimeoutError::NotFloat)?;
        deadline(seconds.thousandths().ok_or(TimeoutError::OutOfRange)?, now)
    }

    /// Reads a timeout in milliseconds, of which 0 means forever.
    pub fn millis(arg: &[u8], now: Now) -> Result<Instant, TimeoutError> {
        deadline(integer(arg).map_err(|_| TimeoutError::NotInteger)?, now)
    }
}

pub(super) fn deadline(millis: i64, now: Now) -> Result<Instant, TimeoutError> {
    match millis {
        ..0 => Err(TimeoutError::Negative),
        0 => Ok(Instant::NEVER),
        _ if now.unix_millis().checked_add(millis).is_none() => Err(TimeoutError::OutOfRange),
        _ => Ok(now.instant().plus_millis(millis)),
    }
}
