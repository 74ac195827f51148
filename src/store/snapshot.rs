//! The keyspace at one instant, encoded bit by bit while writes go on.
//!
//! Each database is walked in hash order. A key that is looked up before the walk has reached it is
//! captured first, so what is encoded is always the key as it was at the start. A database that is
//! swapped takes its walk along, and one that is flushed is kept until nothing in it is needed.

use super::Entry;
use super::capture::{Capture, Format};
use super::databases::Store;
use super::keyspace::{Keyspace, Walk};

/// A step stops once it has encoded this much.
const STEP_BYTES: usize = if cfg!(test) { 4 << 10 } else { 128 << 10 };

impl Store {
    /// There must be no snapshot under way. `header` is the first of its bytes.
    pub fn begin_snapshot(&mut self, header: Vec<u8>, format: impl Format + 'static) {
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
        self.capture = Some(Capture::new(header, Box::new(format)));
    }

    /// The walk must still be taken to its end, but encodes nothing more.
    pub fn abandon_snapshot(&mut self) {
        self.capture.iter_mut().for_each(Capture::abandon);
    }

    /// Walks on for a fraction of a millisecond. Returns false if there was nothing left to walk.
    pub fn step_snapshot(&mut self) -> bool {
        let Some(capture) = &mut self.capture else {
            return false;
        };
        let until = capture.bytes.len() + STEP_BYTES;
        if capture.has_large() {
            let spent = capture.slice(&mut self.keyspaces, until);
            self.dispose(spent);
            return true;
        }
        let mut flushed = capture.flushed.pop();
        let mut keyspaces = flushed.iter_mut().chain(&mut self.keyspaces);
        let Some((walk, keyspace)) = keyspaces.find_map(|it| Some((it.walk?, it))) else {
            let had_flushed = flushed.is_some();
            self.dispose(flushed);
            return had_flushed;
        };
        let pass = keyspace.table.continue_pass(walk.pass, |record| {
            capture.add(walk, record);
            capture.bytes.len() < until && !capture.has_large()
        });
        keyspace.walk = pass.map(|pass| Walk { pass, ..walk });
        let is_needed = |keyspace: &mut Keyspace| keyspace.walk.is_some() || capture.has_large();
        let needed = flushed.take_if(is_needed);
        capture.flushed.extend(needed);
        self.dispose(flushed);
        true
    }

    /// Follows a step that had nothing left to walk.
    pub fn end_snapshot(&mut self) {
        self.capture = None;
    }

    /// Takes what has been encoded, by steps or for lookups.
    pub fn take_captured(&mut self) -> Vec<u8> {
        self.capture.as_mut().map_or_else(Vec::new, |capture| {
            let room = Vec::with_capacity(capture.bytes.len().min(STEP_BYTES) * 5 / 4);
            std::mem::replace(&mut capture.bytes, room)
        })
    }
}

impl Entry<'_> {
    /// Captures the key, if a snapshot still needs it.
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
            capture.add(walk, record);
        }
    }
}
