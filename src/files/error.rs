//! Why the data could not be loaded.

use std::path::PathBuf;
use std::{fmt, io};

use crate::rdb::Fault;
use crate::text::Quoted;

/// Why the server must not go on with the data that it has.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("{0}")]
    Users(String),
    #[error("{0}: {1}")]
    Unfit(&'static str, String),
    #[error(
        "stopped, as propagation-error-behavior asks: the primary's stream cannot be applied: {0}"
    )]
    Diverged(String),
    #[error("this member of the group cannot go on: {0}")]
    Consensus(String),
    #[error("stopped without saving the data in {0:?}")]
    Unsaved(PathBuf),
    #[error("cannot load {0:?}, at offset {1}: {2}")]
    Unreadable(PathBuf, u64, Fault),
    #[error(
        "cannot load {0:?}, at offset {1}: {2}; `redis-check-aof --fix` cuts the AOF off there, and loses what follows"
    )]
    BadLog(PathBuf, u64, String),
    #[error("cannot load {0:?}, {1}, and to skip it would lose data; {advice}", advice = .1.advice())]
    NotReplayed(PathBuf, Failure),
    #[error(
        "cannot load {0:?}, at line {1}: keylatch does not know that type of file; if another server loads it, copy the data over with a client"
    )]
    UnknownPart(PathBuf, usize),
    #[error("cannot load {0:?}, at line {1}: {2}; restore it from a backup")]
    BadManifest(PathBuf, usize, &'static str),
    #[error("cannot load a function library in {0:?}: {1}; delete it in Redis and save again")]
    BadLibrary(PathBuf, String),
    #[error("another server is using the log in {0:?}: stop it, or choose another --dir")]
    InUse(PathBuf),
    #[error("cannot use {0:?}: {1}")]
    Io(PathBuf, io::Error),
}

/// A command in an AOF that has failed.
#[derive(Debug)]
pub struct Failure {
    pub offset: u64,
    pub command: Vec<u8>,
    pub error: Vec<u8>,
    /// A sound AOF can hold it, and nothing is lost by going on.
    pub is_harmless: bool,
}

impl Failure {
    /// Whether the command names a database that this server does not have.
    pub fn lacks_database(&self) -> bool {
        self.error.starts_with(b"ERR DB index is out of range")
    }

    fn advice(&self) -> &'static str {
        if self.lacks_database() {
            "raise the `databases` directive"
        } else {
            "start the server that wrote the file, and copy the data over with a client"
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (command, error) = (Quoted(&self.command), Quoted(&self.error));
        write!(
            out,
            "at offset {}: the command {command} failed with {error}",
            self.offset
        )
    }
}
