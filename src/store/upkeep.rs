//! Going round the keys, to choose those to evict and to move others out of sparse pages.

use super::{DbIndex, Entry, Event, Store, View};
use crate::sys::heap;
use crate::table::Payload;

/// Records that are looked at in one step of compaction.
const STEP: usize = 512;

impl Store {
    /// How many keys there are, or how many with a deadline.
    pub fn count_keys(&self, needs_deadline: bool) -> usize {
        self.indexes_in_use()
            .map(|db| self.count_in(db, needs_deadline))
            .sum()
    }

    /// How many keys are claims, and their bytes.
    pub fn claims(&self) -> (usize, usize) {
        let each = self.indexes_in_use().map(|db| self.table(db).claims());
        each.fold((0, 0), |(count, bytes), more| {
            (count + more.0, bytes + more.1)
        })
    }

    fn count_in(&self, db: DbIndex, needs_deadline: bool) -> usize {
        match needs_deadline {
            true => self.table(db).deadlines().map_or(0, |(count, _)| count),
            false => self.table(db).len(),
        }
    }

    /// Shows `each` about `count` keys, from each database in proportion to its size. Over many
    /// calls, every key has its turn.
    pub fn sample(
        &mut self,
        count: usize,
        needs_deadline: bool,
        mut each: impl FnMut(DbIndex, View),
    ) {
        let total = self.count_keys(needs_deadline).max(1);
        for db in self.indexes_in_use() {
            let (all, keyspace) = (self.count_in(db, needs_deadline), self.keyspace(db));
            let (share, mut seen) = ((all * count).div_ceil(total).min(all), 0);
            let mut advance = |count, seen: &mut usize| {
                keyspace.table.advance(
                    &mut keyspace.eviction_hand,
                    count,
                    needs_deadline,
                    |record| {
                        *seen += 1;
                        each(db, View(record));
                    },
                )
            };
            if share > 0 && advance(share, &mut seen) && seen < share {
                advance(share - seen, &mut seen);
            }
        }
    }

    /// Removes a key to make room, if it still `is_chosen`.
    pub fn evict(&mut self, db: DbIndex, key: &[u8], is_chosen: impl FnOnce(View) -> bool) {
        let mut entry = Entry::find(self, db, key, self.now.instant());
        if entry.view().is_some_and(is_chosen) {
            entry.remove(Event::EVICTED);
            self.replay.expire(db, &[b"DEL", key]);
            self.stats.evicted += 1;
        }
    }

    /// Moves a few keys of a database out of sparse pages. Returns whether its lap has ended.
    pub fn compact_some(&mut self, db: DbIndex) -> bool {
        let keyspace = &mut self.keyspaces[db.0 as usize];
        keyspace
            .table
            .advance(&mut keyspace.compaction_hand, STEP, false, |record| {
                if heap::is_sparse(record.block()) {
                    record.relocate();
                    self.stats.relocated += 1;
                }
                if let Payload::Object(value) = record.payload_mut()
                    && value.small_block().is_some_and(heap::is_sparse)
                {
                    keyspace.object_bytes -= value.heap_size();
                    value.relocate();
                    keyspace.object_bytes += value.heap_size();
                    self.stats.relocated += 1;
                }
            })
    }
}
