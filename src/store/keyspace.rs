//! One database's keys, and where each walk over them has got to.

use super::census::Census;
use super::index::DbIndex;
use super::slot_index::SlotIndex;
use super::view::alarm_of;
use crate::table::Table;
use crate::table::hand::Hand;
use crate::table::pass::Pass;
use crate::time::Instant;
use crate::types::Value;

/// A database's walk, and the number that it had when that began.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    pub pass: Pass,
    pub db: DbIndex,
}

pub struct Keyspace {
    pub(super) table: Table<Value>,
    /// Bytes that the table's objects point to.
    pub(super) object_bytes: usize,
    /// Hashes whose alarms a sweep has rung, with its time. They are visited one at a time.
    pub(super) rung: Vec<(Box<[u8]>, Instant)>,
    pub(super) census: Census,
    /// Where a snapshot has got to.
    pub(super) walk: Option<Walk>,
    pub(super) eviction_hand: Hand,
    pub(super) compaction_hand: Hand,
    /// In a cluster.
    pub(super) slots: Option<Box<SlotIndex>>,
}

impl Default for Keyspace {
    fn default() -> Self {
        Self {
            table: Table::with_alarms(alarm_of),
            object_bytes: 0,
            rung: Vec::new(),
            census: Census::default(),
            walk: None,
            eviction_hand: Hand::default(),
            compaction_hand: Hand::default(),
            slots: None,
        }
    }
}

impl Keyspace {
    pub(super) fn size(&self) -> usize {
        self.table.size() + self.object_bytes + self.slots.as_ref().map_or(0, |it| it.size())
    }

    pub(super) fn index_slots(&mut self) {
        debug_assert!(self.table.is_empty());
        self.slots = Some(Box::new(SlotIndex::new(self.table.hasher())));
    }

    pub(super) fn earliest_deadline(&self) -> Option<Instant> {
        let rung = self.rung.last().map(|&(_, time)| time);
        rung.into_iter().chain(self.table.earliest_deadline()).min()
    }
}
