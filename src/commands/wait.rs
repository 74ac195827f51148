//! How a command asks to be run again later. The engine does the waiting.

use super::{ReplyError, Stop, integer};
use crate::resp::{OwnedArgs, Reply};
use crate::text::extended::Extended;
use crate::time::{Instant, Now};
use crate::types::Variant;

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

/// The state of a key that makes a waiting command worth running again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    /// It does not exist, so a lock on it can be taken.
    Free,
    /// It is a string with this digest, so the waiter already holds the lock.
    HeldBy(u64),
    /// It holds a value of this type.
    Type(&'static str),
    /// Any, its deletion included.
    Change,
    /// No key's: a write has reached the disk or a replica.
    Acknowledgement,
}

/// A handler returns this as its `Err`, having written nothing that should be sent. Once one of
/// the keys changes and is as wanted, the handler runs again. If it then asks to wait again, it
/// keeps its first deadline and its place in the queue.
#[derive(Debug)]
pub struct Wait {
    pub keys: OwnedArgs,
    pub wanted: Vec<Wanted>,
    pub deadline: Instant,
    /// When to run the handler again even if no key has changed. Each new wait replaces it.
    pub retry_at: Instant,
    pub at_timeout: fn(&mut Reply),
    /// The reply inside a transaction or a script, where nothing waits.
    pub at_once: fn(&mut Reply),
    /// The arguments to run with next time, after the command's name, if not the same.
    pub next_args: Option<OwnedArgs>,
}

impl Wait {
    pub fn new<'k>(
        keys: impl IntoIterator<Item = &'k [u8]>,
        wanted: Wanted,
        deadline: Instant,
    ) -> Self {
        Self {
            keys: keys.into_iter().collect(),
            wanted: vec![wanted],
            deadline,
            retry_at: Instant::NEVER,
            at_timeout: Reply::null_array,
            at_once: Reply::null_array,
            next_args: None,
        }
    }

    /// Waits until one of `keys` holds a `T`.
    pub fn on<'k, T: Variant>(keys: impl IntoIterator<Item = &'k [u8]>, deadline: Instant) -> Self {
        Self::new(keys, Wanted::Type(T::NAME), deadline)
    }

    /// When time alone gives the engine something to do for it.
    pub fn alarm(&self) -> Instant {
        self.deadline.min(self.retry_at)
    }

    pub fn is_for_lock(&self) -> bool {
        self.wanted.contains(&Wanted::Free)
    }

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

fn deadline(millis: i64, now: Now) -> Result<Instant, TimeoutError> {
    match millis {
        ..0 => Err(TimeoutError::Negative),
        0 => Ok(Instant::NEVER),
        _ if now.unix_millis().checked_add(millis).is_none() => Err(TimeoutError::OutOfRange),
        _ => Ok(now.instant().plus_millis(millis)),
    }
}

impl From<Wait> for Stop {
    fn from(wait: Wait) -> Self {
        Self::Wait(Box::new(wait))
    }
}
