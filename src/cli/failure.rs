//! Why `lock`, `locks` or `ping` fails, and with which exit code. The codes are those of
//! `sysexits.h` and of the shell.

use std::fmt::Display;
use std::io::{self, Write};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("lost the lock: {0}")]
    Lost(String),
    #[error("{0}: {1}")]
    System(&'static str, io::Error),
    #[error("somebody else holds {0}")]
    NotAcquired(String),
    #[error("cannot run {0}: {1}")]
    CannotRun(String, io::Error),
}

impl Failure {
    pub fn code(&self) -> u8 {
        match self {
            Self::Usage(_) => 64,
            Self::Unavailable(_) => 69,
            Self::Lost(_) => 70,
            Self::System(..) => 71,
            Self::NotAcquired(_) => 75,
            Self::CannotRun(_, error) if error.kind() == io::ErrorKind::NotFound => 127,
            Self::CannotRun(..) => 126,
        }
    }
}

/// Writes a line to standard error in one piece. A closed stream is no reason to drop a lock.
pub fn say(message: impl Display) {
    let _ = io::stderr().write_all(format!("keylatch: {message}\n").as_bytes());
}
