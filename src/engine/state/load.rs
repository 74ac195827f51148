//! How far the loading of the files has got.

use std::collections::VecDeque;
use std::fs;
use std::path::PathBuf;

use super::client::ClientId;
use super::replay::Replay;
use crate::rdb::{Loader, Reader};
use crate::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Snapshot,
    Log,
    /// The single file of Redis 6 and before.
    OldLog,
}

pub struct Load {
    pub source: Source,
    pub files: VecDeque<PathBuf>,
    pub current: Option<Part>,
    pub started_at: Instant,
    pub report_at: Instant,
    pub total_bytes: u64,
    pub finished_bytes: u64,
}

/// One file: a snapshot, commands, or the one and then the other.
pub struct Part {
    pub path: PathBuf,
    pub reader: Reader<'static>,
    pub snapshot: Option<Loader>,
    /// Runs the commands.
    pub client: ClientId,
    /// The end of the last command that is not inside a transaction.
    pub valid_len: u64,
    pub replay: Replay,
    pub has_warned: bool,
}

impl Load {
    pub fn new(source: Source, files: Vec<PathBuf>, now: Instant) -> Self {
        let total_bytes = files
            .iter()
            .flat_map(fs::metadata)
            .map(|file| file.len())
            .sum();
        Self {
            source,
            files: files.into(),
            current: None,
            started_at: now,
            report_at: now.plus_millis(1000),
            total_bytes,
            finished_bytes: 0,
        }
    }

    pub fn loaded_bytes(&self) -> u64 {
        self.finished_bytes + self.current.as_ref().map_or(0, |part| part.reader.offset())
    }

    pub fn percent(&self) -> f64 {
        100.0 * self.loaded_bytes() as f64 / self.total_bytes.max(1) as f64
    }
}
