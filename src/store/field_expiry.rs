//! Removing the fields of hashes when their deadlines pass.
//!
//! A hash keeps its fields' deadlines, and hides those that have expired. The earliest is its alarm
//! in the database's table. A hash whose fields have all expired counts as an expired key.

use super::view::hash_in;
use super::{Entry, Event};
use crate::resp::OwnedArgs;
use crate::types::{Collection, Hash, Variant};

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

    /// Sets the key's alarm, if it holds a hash with deadlines.
    #[inline]
    pub(super) fn schedule_fields(&mut self) {
        if let Some(earliest) = self.hash().and_then(Hash::earliest_deadline)
            && let Some(slot) = self.slot()
        {
            self.note_deadline(Some(earliest));
            (self.store.keyspace(self.db).table).note_alarm(slot, earliest);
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
                self.note_all_fields();
                self.announce(Event::FIELDS_EXPIRED);
                self.remove_expired(Event::DEL);
            }
            (false, false) => self.sweep_fields(Extent::Slice),
        }
    }

    fn note_all_fields(&mut self) {
        let Some(hash) = self.hash().filter(|_| self.store.journal.hears_fields) else {
            return;
        };
        let before_any = hash.earliest_deadline().unwrap_or(self.horizon);
        let fields: OwnedArgs = hash.iter(before_any).map(|(field, _)| field).collect();
        (fields.args()).for_each(|field| self.store.journal.record_field(field));
    }

    /// Comes before a hash is changed, copied or moved. Nothing expires for an AOF or a replica
    /// until it is told, so it must be told of every field that the command takes to be gone.
    #[inline]
    pub(super) fn finish_expiry(&mut self) {
        if self.store.replay.is_on && self.store.has_overdue(self.horizon) && !self.store.is_frozen
        {
            self.sweep_fields(Extent::All);
        }
    }

    fn sweep_fields(&mut self, extent: Extent) {
        let (now, is_recorded) = (self.store.now.instant(), self.store.replay.is_on);
        let is_heard = self.store.journal.hears_fields;
        let Some(hash) = self.object_mut().and_then(Hash::of_mut) else {
            return;
        };
        let (before, mut removed, mut fields) = (hash.heap_size(), 0, OwnedArgs::default());
        let feature = hash.feature();
        while hash.earliest_deadline().is_some_and(|time| time < now) {
            removed += hash.expire_some(now, |field| {
                if is_recorded || is_heard {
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
            if is_heard {
                (fields.args()).for_each(|field| self.store.journal.record_field(field));
            }
            self.announce(Event::FIELDS_EXPIRED);
            if is_recorded {
                let words = [b"HDEL", self.key].into_iter().chain(fields.args());
                self.store.replay.expiries.push(self.db, words);
            }
        }
    }
}
