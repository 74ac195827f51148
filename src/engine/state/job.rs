//! A snapshot that is being written, as a save or as the base of a rewritten AOF.

use crate::files::{Prepared, SnapshotFile, Task};
use crate::rdb::{self, Checksum};
use crate::store::Store;
use crate::time::Instant;

pub struct Image {
    checksum: Option<Checksum>,
    /// What follows the keys, if it is not the end of an RDB file.
    ending: Option<Vec<u8>>,
}

impl Image {
    pub fn new(has_checksum: bool) -> Self {
        Self {
            checksum: has_checksum.then(rdb::checksum),
            ending: None,
        }
    }

    pub fn ending_in(ending: Vec<u8>) -> Self {
        Self {
            checksum: None,
            ending: Some(ending),
        }
    }

    /// The next bytes: those that writes have had encoded, and more if it `walks`. They are the
    /// last if the store is then no longer capturing.
    pub fn next(&mut self, store: &mut Store, walks: bool) -> Vec<u8> {
        let mut bytes = if walks {
            store.step_snapshot()
        } else {
            store.take_captured()
        };
        if let Some(ending) = self.ending.take_if(|_| !store.is_capturing()) {
            bytes.extend(ending);
            return bytes;
        } else if !store.is_capturing() {
            bytes.push(rdb::opcode::END);
        }
        self.checksum.iter_mut().for_each(|sum| sum.update(&bytes));
        if !store.is_capturing() {
            bytes.extend(
                self.checksum
                    .take()
                    .map_or(0, Checksum::finalize)
                    .to_le_bytes(),
            );
        }
        bytes
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Save,
    Rewrite,
}

pub enum Stage {
    Preparing(Task<Prepared>),
    Walking(Image, SnapshotFile),
    Syncing(SnapshotFile),
}

pub struct Job {
    pub purpose: Purpose,
    pub started_at: Instant,
    /// The store's count of changes at the start.
    pub changes: u64,
    pub stage: Stage,
}

impl Job {
    pub fn has_work(&self) -> bool {
        matches!(&self.stage, Stage::Walking(_, file) if file.has_room())
    }
}
