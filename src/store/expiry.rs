//! Removing the keys whose time has passed, though nobody looks them up.

use super::databases::{Store, discard};
use super::entry::Entry;
use super::event::Event;
use super::index::DbIndex;
use super::view::object_size;
use crate::table::Record;
use crate::time::Instant;
use crate::types::Value;

impl Store {
    /// Removes some of the most overdue keys or fields, in about a tenth of a millisecond at most.
    pub fn expire_some(&mut self) {
        if let Some((deadline, index)) = self.first_due()
            && self.now.is_past(deadline)
            && !self.is_frozen
        {
            match self.keyspace(index).rung.pop() {
                // Looking a hash up is what removes its fields.
                Some((key, _)) => {
                    Entry::find(self, index, &key, self.now.instant()).schedule_fields()
                }
                None => self.sweep(index),
            }
        }
        self.earliest_deadline = self.first_due().map_or(Instant::NEVER, |(time, _)| time);
    }

    fn first_due(&self) -> Option<(Instant, DbIndex)> {
        let keyspaces = self.keyspaces.iter().zip(self.indexes_in_use());
        keyspaces
            .filter_map(|(keyspace, index)| Some((keyspace.earliest_deadline()?, index)))
            .min()
    }

    fn sweep(&mut self, index: DbIndex) {
        let keyspace = &mut self.keyspaces[index.0 as usize];
        let now = self.now.instant();
        let remove = |mut record: Record<Value>| {
            self.stats.expired += 1;
            self.journal.record(index, record.key(), Event::EXPIRED);
            self.replay.expire(index, &[b"DEL", record.key()]);
            if let (Some(walk), Some(capture)) = (keyspace.walk, &mut self.capture)
                && !walk.pass.has_visited(&record)
            {
                capture.add(walk, &mut record);
            }
            keyspace.object_bytes -= object_size(&record);
            keyspace.census.forget(&record);
            if let Some(slots) = &mut keyspace.slots {
                slots.remove(record.key());
            }
            discard(record, &mut self.garbage, &mut self.capture);
        };
        let ring = |record: &Record<Value>| {
            (keyspace.rung).push((record.key().into(), now.plus_millis(-1)));
        };
        keyspace.table.sweep_and_ring(now, remove, ring);
    }
}
