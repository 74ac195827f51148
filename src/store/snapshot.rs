//! The keyspace at one instant, encoded bit by bit while writes go on.
//!
//! Each database is walked in hash order. A key that is looked up before the walk has reached it is
//! encoded first, so what is encoded is always the key as it was at the start. A database that is
//! swapped takes its walk along, and one that is flushed is kept until its walk is over.

use super::Entry;
use super::capture::Capture;
use super::databases::Store;
use super::index::DbIndex;
use super::keyspace::Walk;
use super::view::View;

/// A step stops once it has encoded this much.
const STEP_BYTES: usize = 256 * 1024;

impl Store {
    /// There must be no snapshot under way. `header` is the first of its bytes.
    pub fn begin_snapshot(
        &mut self,
        header: Vec<u8>,
        encode: impl FnMut(&mut Vec<u8>, DbIndex, View) + Send + 'static,
    ) {
        assert!(!self.is_capturing());
        for (db, keyspace) in self
            .indexes()
            .zip(&mut self.keyspaces)
            .filter(|(_, keyspace)| !keyspace.table.is_empty())
        {
            keyspace.walk = Some(Walk {
                pass: keyspace.table.begin_pass(),
                db,
            });
        }
        self.capture = Some(Capture {
            bytes: header,
            encode: Box::new(encode),
            flushed: Vec::new(),
        });
    }

    /// The walk must still be taken to its end, but encodes nothing more.
    pub fn abandon_snapshot(&mut self) {
        if let Some(capture) = &mut self.capture {
            capture.bytes = Vec::new();
            capture.encode = Box::new(|_, _, _| {});
        }
    }

    /// Walks on for about a tenth of a millisecond, and takes what has been encoded since the last
    /// step. Once the snapshot is complete, the store is no longer capturing.
    pub fn step_snapshot(&mut self) -> Vec<u8> {
        let Some(capture) = &mut self.capture else {
            return Vec::new();
        };
        let mut flushed = capture.flushed.pop();
        match flushed
            .iter_mut()
            .chain(&mut self.keyspaces)
            .find_map(|keyspace| Some((keyspace.walk?, keyspace)))
        {
            Some((walk, keyspace)) => {
                let until = capture.bytes.len() + STEP_BYTES;
                let pass = keyspace.table.continue_pass(walk.pass, |record| {
                    capture.add(walk, View(record));
                    capture.bytes.len() < until
                });
                keyspace.walk = pass.map(|pass| Walk { pass, ..walk });
            }
            None => {
                return self
                    .capture
                    .take()
                    .map(|capture| capture.bytes)
                    .unwrap_or_default();
            }
        }
        capture
            .flushed
            .extend(flushed.take_if(|keyspace| keyspace.walk.is_some()));
        let room = Vec::with_capacity(capture.bytes.len().min(STEP_BYTES) * 5 / 4);
        let bytes = std::mem::replace(&mut capture.bytes, room);
        self.dispose(flushed);
        bytes
    }

    /// Takes what lookups have had encoded, without walking on.
    pub fn take_captured(&mut self) -> Vec<u8> {
        self.capture
            .as_mut()
            .map(|capture| std::mem::take(&mut capture.bytes))
            .unwrap_or_default()
    }
}

impl Entry<'_> {
    /// Encodes the key, if a snapshot still needs it.
    pub(super) fn preserve(&mut self) {
        let (
            slot,
            Store {
                keyspaces, capture, ..
            },
        ) = (self.slot(), &mut *self.store);
        let keyspace = &mut keyspaces[self.db.0 as usize];
        if let (Some(slot), Some(walk), Some(capture)) = (slot, keyspace.walk, capture)
            && let Some(record) = keyspace.table.visit(slot)
        {
            capture.add(walk, View(record));
        }
    }
}
