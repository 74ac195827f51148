//! A snapshot that is being written, as a save, as the base of a rewritten AOF, or to replace a
//! group's Raft log.

use super::locks::grants::Locks;
use crate::files::{Prepared, SnapshotFile, Task};
use crate::rdb::{self, Checksum};
use crate::resp::write_command;
use crate::store::Store;
use crate::time::Instant;

/// The name of the fields of an RDB file that hold the notes of locks.
pub const LOCK_AUX: &str = "keylatch-lock";

/// Walks on through the keys, and then through the grants, whose notes need their keys. Returns
/// what has been encoded. After the last step the store is no longer capturing.
pub fn step(store: &mut Store, locks: &mut Locks, write_note: fn(&mut Vec<u8>, &[u8])) -> Vec<u8> {
    let has_keys = store.step_snapshot();
    let mut bytes = store.take_captured();
    if !has_keys && !locks.walk_on(store, |note| write_note(&mut bytes, &note)) {
        store.end_snapshot();
    }
    bytes
}

pub enum Image {
    Rdb(Option<Checksum>),
    Commands,
}

impl Image {
    pub fn rdb(has_checksum: bool) -> Self {
        Self::Rdb(has_checksum.then(rdb::checksum))
    }

    /// The next bytes: those that writes have had encoded, and more if it `walks`. They are the
    /// last if the store is then no longer capturing.
    pub fn next(&mut self, store: &mut Store, locks: &mut Locks, walks: bool) -> Vec<u8> {
        let mut bytes = match self {
            _ if !walks => store.take_captured(),
            Self::Rdb(_) => step(store, locks, |out, note| {
                rdb::write_aux(out, LOCK_AUX, note)
            }),
            Self::Commands => step(store, locks, |out, note| {
                write_command(out, [b"ECHO", note].into_iter())
            }),
        };
        let Self::Rdb(checksum) = self else {
            return bytes;
        };
        if !store.is_capturing() {
            bytes.push(rdb::opcode::END);
        }
        checksum.iter_mut().for_each(|sum| sum.update(&bytes));
        if !store.is_capturing() {
            bytes.extend(checksum.take().map_or(0, Checksum::finalize).to_le_bytes());
        }
        bytes
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Save,
    Rewrite,
    Compaction,
}

pub enum Stage {
    Preparing(Task<Prepared>),
    Walking(Image, SnapshotFile),
    /// It is all written, but the group may not have committed all that it holds.
    Walked(SnapshotFile),
    Syncing(SnapshotFile),
}

pub struct Job {
    pub purpose: Purpose,
    pub started_at: Instant,
    /// The store's count of changes at the start.
    pub changes: u64,
    /// Where the replicas' stream ended then.
    pub offset: u64,
    pub stage: Stage,
}

impl Job {
    pub fn has_work(&self) -> bool {
        matches!(&self.stage, Stage::Walking(_, file) if file.has_room())
    }
}
