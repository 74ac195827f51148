//! Which keys each slot of a cluster has.
//!
//! The keys stay in the one table, so lookups and every walk over it are as they are without a
//! cluster. Beside it, each slot has the first 32 bits of its keys' hashes, which lead to their buckets.

use super::databases::Store;
use super::db::Db;
use super::event::Event;
use super::index::DbIndex;
use super::keyspace::Keyspace;
use super::slot_index::MARK_SHIFT;
use crate::text::slot::{SLOTS, slot_of};

impl Store {
    /// Keeps track of the keys of each slot from now on. There must be none yet.
    pub fn index_slots(&mut self) {
        self.keyspaces.iter_mut().for_each(Keyspace::index_slots);
    }

    #[inline]
    pub fn has_slots(&self) -> bool {
        self.keyspaces[0].slots.is_some()
    }

    /// With those that have expired and are about to be removed.
    pub fn count_in_slot(&self, slot: u16) -> usize {
        (self.keyspaces[0].slots.as_ref()).map_or(0, |index| index.count(slot))
    }

    /// Up to `count` of those keys.
    pub fn keys_in_slot(&self, slot: u16, count: usize) -> Vec<&[u8]> {
        let (table, mut keys) = (self.table(DbIndex::default()), Vec::new());
        let index = self.keyspaces[0].slots.iter();
        for mark in index.flat_map(|index| index.marks(slot)) {
            if keys.len() >= count {
                break;
            }
            let positions = u64::from(mark) << MARK_SHIFT..(u64::from(mark) + 1) << MARK_SHIFT;
            let mut cursor = positions.start;
            loop {
                cursor = table.scan(cursor, |record| {
                    let key = record.key();
                    if positions.contains(&table.hash(key).position()) && slot_of(key) == slot {
                        keys.push(key);
                    }
                });
                if cursor == 0 || cursor >= positions.end {
                    break;
                }
            }
        }
        keys.truncate(count);
        keys
    }

    /// Panics unless the slots have as many keys as the table.
    pub fn check_slots(&self) {
        for keyspace in &self.keyspaces {
            let len = keyspace.slots.as_ref().map(|index| index.len());
            assert!(len.is_none_or(|len| len == keyspace.table.len()));
        }
    }
}

impl Db<'_> {
    /// Removes up to `count` of a slot's keys. Returns whether it has more.
    pub fn trim_slot(&mut self, slot: u16, count: usize) -> bool {
        let keys = self
            .store()
            .keys_in_slot(slot, count)
            .into_iter()
            .map(Box::from)
            .collect();
        self.remove_all(keys);
        self.store().count_in_slot(slot) > 0
    }

    /// Removes every key of these slots. Outside a cluster, that takes a pass over all keys.
    pub fn empty_slots(&mut self, is_chosen: impl Fn(u16) -> bool) {
        if self.store().has_slots() {
            for slot in (0..SLOTS as u16).filter(|&slot| is_chosen(slot)) {
                self.trim_slot(slot, usize::MAX);
            }
        } else {
            let keys = self.iter().map(|view| view.key());
            self.remove_all(
                keys.filter(|key| is_chosen(slot_of(key)))
                    .map(Box::from)
                    .collect::<Vec<_>>(),
            );
        }
    }

    fn remove_all(&mut self, keys: Vec<Box<[u8]>>) {
        for key in keys {
            self.entry(&key).remove(Event::DEL);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::time::Now;

    #[test]
    fn the_keys_of_a_slot_follow_writes_expiry_and_flushes_however_many_share_a_tag() {
        let (mut store, mut rng) = (Store::new(1, Now::default()), fastrand::Rng::with_seed(1));
        store.index_slots();
        let db = DbIndex::default();
        for round in 0..12 {
            for _ in 0..4000 {
                let key = format!("{{{}}}{}", rng.u8(..40).saturating_sub(20), rng.u16(..3000));
                let deadline = rng
                    .bool()
                    .then(|| store.now.instant().plus_millis(rng.i64(0..3)));
                let mut keys = store.db(db);
                let mut entry = keys.entry(key.as_bytes());
                match rng.u8(..4) {
                    0 => _ = entry.remove(Event::DEL),
                    _ => entry.set_string(b"v", deadline, Event::SET),
                }
            }
            store.now.micros += 2000;
            while store.now.is_past(store.earliest_deadline()) {
                store.expire_some();
            }
            match round {
                5 => store.flush_all(),
                8 => store.db(db).empty_slots(|slot| slot == slot_of(b"0")),
                _ => {}
            }
            store.check_slots();
            let mut model = BTreeMap::<u16, BTreeSet<&[u8]>>::new();
            for key in store.table(db).iter().map(|record| record.key()) {
                model.entry(slot_of(key)).or_default().insert(key);
            }
            assert_eq!(model.contains_key(&slot_of(b"0")), ![5, 8].contains(&round));
            for (slot, keys) in model {
                let mut found = store.keys_in_slot(slot, usize::MAX);
                found.sort();
                assert_eq!(found, Vec::from_iter(keys));
                assert_eq!(store.count_in_slot(slot), found.len());
                assert_eq!(store.keys_in_slot(slot, 7).len(), found.len().min(7));
            }
        }
    }
}
