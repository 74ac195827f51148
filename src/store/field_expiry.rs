//! Removing the fields of hashes when their deadlines pass.
//!
//! A hash keeps its fields' deadlines, and hides those that have expired. Each database lists the
//! hashes that have any in a [`Timetable`], under a time that none of them is before. A hash whose
//! fields have all expired counts as an expired key.

use super::{Entry, Event};
use crate::resp::OwnedArgs;
use crate::table::{Payload, Record, Table};
use crate::time::Instant;
use crate::types::{Collection, Hash, Value, Variant};

/// When to look at which key. A visit may find that there is nothing to do any more.
#[derive(Default)]
pub struct Timetable {
    table: Table<()>,
    /// Taken from the table a segment at a time, and handed out one at a time.
    overdue: Vec<Record<()>>,
}

impl Timetable {
    pub fn size(&self) -> usize {
        self.table.size()
    }

    pub fn earliest(&self) -> Option<Instant> {
        match self.overdue.last() {
            // Others may be earlier, but this one is past too.
            Some(visit) => visit.deadline(),
            None => self.table.earliest_deadline(),
        }
    }

    /// Takes a key whose time is before `now`. `None` may mean only that it has to be asked again.
    pub fn pop(&mut self, now: Instant) -> Option<Record<()>> {
        if self.overdue.is_empty() {
            self.table.sweep(now, |visit| self.overdue.push(visit));
            self.free_if_empty();
        }
        self.overdue.pop()
    }

    fn set(&mut self, key: &[u8], time: Instant) {
        let visit = || Record::object(key, (), Some(time));
        match self.table.find(key) {
            Ok(slot) if self.table.at(slot).deadline() == Some(time) => {}
            Ok(slot) => self.table.update(slot, |_| visit()),
            Err(hash) => _ = self.table.insert(hash, visit()),
        }
    }

    /// Called for each record that leaves the database.
    #[inline]
    pub fn forget(&mut self, record: &Record<Value>) {
        if !self.table.is_empty()
            && hash_in(record).is_some()
            && let Ok(slot) = self.table.find(record.key())
        {
            self.table.remove(slot);
            self.free_if_empty();
        }
    }

    fn free_if_empty(&mut self) {
        if self.table.is_empty() {
            self.table = Table::default();
        }
    }
}

#[inline]
pub fn hash_in(record: &Record<Value>) -> Option<&Hash> {
    match record.payload() {
        Payload::Object(Value::Hash(hash)) => Some(hash),
        _ => None,
    }
}

/// How many of a hash's overdue fields a sweep removes.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Slice,
    All,
}

impl Entry<'_> {
    #[inline]
    fn hash(&self) -> Option<&Hash> {
        hash_in(self.view()?.0)
    }

    /// Lists the key in the timetable, if it holds a hash with deadlines.
    #[inline]
    pub(super) fn schedule_fields(&mut self) {
        if let Some(earliest) = self.hash().and_then(Hash::earliest_deadline) {
            self.note_deadline(Some(earliest));
            (self.store.keyspace(self.db).timetable).set(self.key, earliest);
        }
    }

    /// Removes some expired fields, or the key if it has no others.
    #[cold]
    pub(super) fn expire_fields(&mut self) {
        let now = self.store.now.instant();
        let is_due = |hash: &&Hash| hash.earliest_deadline().is_some_and(|time| time < now);
        let Some(hash) = self.hash().filter(is_due) else {
            return;
        };
        match (hash.has_lapsed(now), self.store.is_frozen) {
            (true, true) => self.hide(),
            (false, true) => {}
            (true, false) => {
                self.announce(Event::FIELDS_EXPIRED);
                self.remove_expired(Event::DEL);
            }
            (false, false) => self.sweep_fields(Extent::Slice),
        }
    }

    /// Comes before a hash is changed, copied or moved. Nothing expires for a log or a replica
    /// until it is told, so it must be told of every field that the command takes to be gone.
    #[inline]
    pub(super) fn finish_expiry(&mut self) {
        if self.store.replay.is_on && self.store.has_overdue() && !self.store.is_frozen {
            self.sweep_fields(Extent::All);
        }
    }

    fn sweep_fields(&mut self, extent: Extent) {
        let (now, is_recorded) = (self.store.now.instant(), self.store.replay.is_on);
        let Some(hash) = self.object_mut().and_then(Hash::of_mut) else {
            return;
        };
        let (before, mut removed, mut fields) = (hash.heap_size(), 0, OwnedArgs::default());
        let feature = hash.feature();
        while hash.earliest_deadline().is_some_and(|time| time < now) {
            removed += hash.expire_some(now, |field| {
                if is_recorded {
                    fields.push(field);
                }
            });
            if extent == Extent::Slice {
                break;
            }
        }
        let (after, feature_after) = (hash.heap_size(), hash.feature());
        self.recount(feature, feature_after);
        self.resized(before, after);
        if removed > 0 {
            self.announce(Event::FIELDS_EXPIRED);
            if is_recorded {
                let words = [b"HDEL", self.key].into_iter().chain(fields.args());
                self.store.replay.expiries.push(self.db, words);
            }
        }
    }
}
