//! The file in which a node of a cluster keeps its identity. Only one server may use it at a time.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use super::{Disk, FileLock, LoadError};
use crate::config::decode;

pub struct NodesFile {
    pub path: PathBuf,
    /// The lock is on a file beside it, since each save replaces this one.
    _lock: FileLock,
}

impl NodesFile {
    /// Also returns its text, which is empty if there is no file yet.
    pub fn open(path: PathBuf) -> Result<(Self, Vec<u8>), LoadError> {
        let failure = |error| LoadError::Io(path.clone(), error);
        let lock = File::create(path.with_added_extension("lock")).map_err(failure)?;
        let Some(lock) = FileLock::take(lock, &path).map_err(failure)? else {
            return Err(failure(io::Error::other(
                "another node is using it: give each its own --dir or --cluster-config-file",
            )));
        };
        let text = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            text => text.and_then(decode).map_err(failure)?,
        };
        Ok((Self { path, _lock: lock }, text))
    }

    /// Returns once the text is synced.
    pub fn save(&self, disk: &Disk, text: &str) -> Result<(), LoadError> {
        disk.save(&self.path, text.as_bytes())
            .map_err(|error| LoadError::Io(self.path.clone(), error))
    }
}
