//! A snapshot that is being written, as a save or as the base of a rewritten AOF.

use crate::files::{Prepared, SnapshotFile, Task};
use crate::rdb::{self, Checksum};
use crate::store::Store;
use crate::time::Instant;

pub struct Image(Option<Checksum>);

impl Image {
    pub fn new(has_checksum: bool) -> Self {
        Self(has_checksum.then(rdb::checksum))
    }

    /// The next bytes: those that writes have had encoded, and more if it `walks`. They are the
    /// last if the store is then no longer capturing.
    pub fn next(&mut self, store: &mut Store, walks: bool) -> Vec<u8> {
        let mut bytes = if walks {
            store.step_snapshot()
        } else {
            store.take_captured()
        };
        if !store.is_capturing() {
            bytes.push(rdb::opcode::END);
        }
        self.0.iter_mut().for_each(|sum| sum.update(&bytes));
        if !store.is_capturing() {
            bytes.extend(self.0.take().map_or(0, Checksum::finalize).to_le_bytes());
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
