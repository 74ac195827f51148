//! The guard that every change to a key goes through. It keeps the memory count and the earliest
//! deadline right, and records each change in the journal.

use std::ops::Range;

use super::{DbIndex, Event, Recorder, Store, Str, View, WrongType, discard, object_size};
use crate::table::{Hash, Payload, Record, Slot, Table};
use crate::time::Instant;
use crate::types::{Blob, Feature, Value, Variant};

/// A key that has been looked up, whether or not it exists.
pub struct Entry<'a> {
    pub(super) store: &'a mut Store,
    pub(super) db: DbIndex,
    pub(super) key: &'a [u8],
    found: Result<Slot, Hash>,
    pub(super) horizon: Instant,
}

/// A value and its deadline, on their way to another key.
pub struct Detached(Record<Value>);

impl<'a> Entry<'a> {
    #[inline]
    pub(super) fn find(store: &'a mut Store, db: DbIndex, key: &'a [u8], horizon: Instant) -> Self {
        let mut entry = Self {
            found: store.table(db).find(key),
            store,
            db,
            key,
            horizon,
        };
        if entry.store.is_capturing() {
            entry.preserve();
        }
        if entry.store.has_overdue(horizon) {
            entry.expire();
        }
        entry
    }

    /// Removes the key, or fields of it, if their time has passed.
    #[cold]
    fn expire(&mut self) {
        let now = self.store.now;
        if !self
            .deadline()
            .is_some_and(|deadline| now.is_past(deadline))
        {
            self.expire_fields();
        } else if self.store.is_frozen {
            self.hide();
        } else {
            self.store.stats.expired += 1;
            self.remove_expired(Event::EXPIRED);
        }
    }

    /// Expiry is not counted as a change: it follows from what is stored.
    pub(super) fn remove_expired(&mut self, event: Event) {
        self.remove(event);
        self.store.changes -= 1;
        self.store.replay.expire(self.db, &[b"DEL", self.key]);
    }

    pub(super) fn hide(&mut self) {
        self.found = self.found.and_then(|slot| Err(slot.hash()));
    }

    #[inline]
    pub(super) fn used(mut self) -> Self {
        if !self.store.usage.is_by_change {
            self.restamp();
        }
        self
    }

    #[inline(always)]
    fn restamp(&mut self) {
        let (usage, now) = (self.store.usage, self.store.now);
        if let Some(slot) = self.slot() {
            self.table()
                .restamp(slot, |stamp| usage.after_use(stamp, now));
        }
    }

    /// Takes over what a file or `RESTORE` says of the key's use.
    pub fn set_usage(&mut self, idle_seconds: Option<u64>, frequency: Option<u8>) {
        let stamp = self
            .store
            .usage
            .told(self.store.now, idle_seconds, frequency);
        if let Some(slot) = self.slot() {
            self.table().restamp(slot, |_| stamp);
        }
    }

    /// Counts the lookup as a hit or a miss, for a command that reads the key as well.
    #[inline]
    pub fn counted(mut self) -> Self {
        match self.found {
            Ok(_) => self.store.stats.hits += 1,
            Err(_) => {
                self.store.stats.misses += 1;
                self.announce_lookup(Event::MISS);
            }
        }
        self
    }

    #[inline]
    pub(super) fn slot(&self) -> Option<Slot> {
        self.found.ok()
    }

    #[inline]
    fn table(&mut self) -> &mut Table<Value> {
        &mut self.store.keyspace(self.db).table
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.found.is_ok()
    }

    #[inline]
    pub fn view(&self) -> Option<View<'_>> {
        Some(View(self.store.table(self.db).at(self.slot()?)))
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.view()?.deadline()
    }

    #[inline]
    pub fn string(&self) -> Result<Option<Str<'_>>, WrongType> {
        self.view().map(View::string).transpose()
    }

    #[inline]
    pub fn get<T: Variant>(&self) -> Result<Option<&T>, WrongType> {
        self.view().map(View::get).transpose()
    }

    /// Records that the key was missing or is new, which few listeners care for.
    #[inline]
    pub(super) fn announce_lookup(&mut self, event: Event) {
        if self.store.journal.hears_lookups {
            self.announce(event);
        }
    }

    /// Records that a value of one type replaces one of another, if there was any.
    #[cold]
    fn announce_overwrite(&mut self, old_type: Option<&str>, new_type: &str) {
        if let Some(old_type) = old_type {
            self.announce(Event::OVERWRITTEN);
            if old_type != new_type {
                self.announce(Event::TYPE_CHANGED);
            }
        }
    }

    /// The same, once the new value is in place.
    pub(super) fn announce_replaced(&mut self, old_type: Option<&str>) {
        if self.store.journal.hears_lookups {
            self.announce_overwrite(old_type, self.type_name().unwrap_or_default());
        }
    }

    pub(super) fn type_name(&self) -> Option<&'static str> {
        Some(self.view()?.type_name())
    }

    /// Records one more event, for a change that has two names.
    #[inline]
    pub fn announce(&mut self, event: Event) {
        self.store.journal.record(self.db, self.key, event);
    }

    #[inline]
    pub(super) fn changed(&mut self, event: Event) {
        self.store.changes += 1;
        if self.store.usage.is_by_change {
            self.restamp_changed();
        }
        self.announce(event);
    }

    #[inline(never)]
    fn restamp_changed(&mut self) {
        self.restamp();
    }

    /// Whether a deadline that a command gives has come already.
    pub fn is_due(&self, deadline: Instant) -> bool {
        deadline <= self.horizon
    }

    /// Takes what an AOF or a replica gets in place of the running command, if there is either.
    #[inline]
    pub fn recorder(&mut self) -> Option<Recorder<'_>> {
        let replay = Some(&mut self.store.replay).filter(|replay| replay.is_on)?;
        replay.is_substituted = true;
        Some(Recorder {
            commands: &mut replay.substitutes,
            db: self.db,
            key: self.key,
        })
    }

    /// Replaces whatever the key holds.
    #[inline]
    pub fn set_string(&mut self, value: &[u8], deadline: Option<Instant>, event: Event) {
        // A counter is changed, not overwritten.
        if self.store.journal.hears_lookups && event == Event::SET {
            self.announce_overwrite(self.type_name(), "string");
        }
        if self.deadline() == deadline
            && let Some(old) = self.inline_mut().filter(|old| old.len() == value.len())
        {
            old.copy_from_slice(value);
        } else {
            self.put(string_record(self.key, value, deadline));
        }
        self.changed(event);
    }

    /// The same, with no deadline, for a string that need not be copied if it is long.
    pub fn set_owned_string(&mut self, value: Vec<u8>, event: Event) {
        if self.store.journal.hears_lookups {
            self.announce_overwrite(self.type_name(), "string");
        }
        let short = Record::inline(self.key, &value, None);
        self.put(short.unwrap_or_else(|| blob_record(self.key, value, None)));
        self.changed(event);
    }

    /// Replaces it with what may be a lock, which eviction spares for as long as it can. A string that is
    /// too long to be an owner's name is stored as any other.
    #[inline]
    pub fn set_claim(&mut self, value: &[u8], deadline: Instant) {
        if self.store.journal.hears_lookups {
            self.announce_overwrite(self.type_name(), "string");
        }
        let claim = Record::inline(self.key, value, Some(deadline)).map(Record::into_claim);
        self.put(claim.unwrap_or_else(|| string_record(self.key, value, Some(deadline))));
        self.changed(Event::SET);
        self.announce(Event::EXPIRE);
    }

    /// Changes the string in place, after padding it with zeros to at least `len`.
    pub fn edit_string<R>(
        &mut self,
        len: usize,
        event: Event,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R, WrongType> {
        self.edit_padded(len, 0..usize::MAX, event, change)
    }

    /// The same, for a change that stays within `span`, up to whose end the string is padded.
    pub fn edit_span<R>(
        &mut self,
        span: Range<usize>,
        event: Event,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R, WrongType> {
        self.edit_padded(span.end, span, event, change)
    }

    fn edit_padded<R>(
        &mut self,
        len: usize,
        span: Range<usize>,
        event: Event,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R, WrongType> {
        let old = self.string()?;
        let result = if let Some(Str::Shared(_)) = old {
            self.edit_blob(|blob| blob.edit(len, span, change))
        } else if let Some(bytes) = self.inline_mut().filter(|bytes| bytes.len() >= len) {
            Some(change(bytes))
        } else {
            let mut bytes = vec![0; len];
            let old = self.string()?.unwrap_or_default();
            bytes[..old.len()].copy_from_slice(&old);
            let result = change(&mut bytes);
            let deadline = self.deadline();
            self.put(
                Record::inline(self.key, &bytes, deadline)
                    .unwrap_or_else(|| blob_record(self.key, bytes, deadline)),
            );
            Some(result)
        };
        self.changed(event);
        result.ok_or(WrongType)
    }

    /// Replaces whatever the key holds, and its deadline. An empty collection deletes the key.
    pub fn set_collection<T: Variant>(&mut self, collection: T, event: Event) {
        if collection.is_spent() {
            self.remove(Event::DEL);
        } else {
            self.set_value(collection.into_value(), None, event);
        }
    }

    /// Replaces whatever the key holds.
    pub fn set_value(&mut self, value: Value, deadline: Option<Instant>, event: Event) {
        if self.store.journal.hears_lookups {
            self.announce_overwrite(self.type_name(), value.type_name());
        }
        self.put(Record::object(self.key, value, deadline));
        self.schedule_fields();
        self.changed(event);
    }

    /// Does nothing to a key that does not exist.
    pub fn set_deadline(&mut self, deadline: Option<Instant>, event: Event) {
        let Some(slot) = self.slot() else { return };
        let key = self.key;
        self.note_deadline(deadline);
        self.table().update(slot, |mut record| {
            if record.try_set_deadline(deadline) {
                record
            } else {
                rebuild(record, key, deadline)
            }
        });
        self.changed(event);
    }

    /// Returns whether the key existed.
    #[inline]
    pub fn remove(&mut self, event: Event) -> bool {
        let Some(Detached(record)) = self.take_quietly() else {
            return false;
        };
        discard(record, &mut self.store.garbage, &mut self.store.capture);
        self.changed(event);
        true
    }

    #[inline]
    pub(super) fn take_quietly(&mut self) -> Option<Detached> {
        let slot = self.slot()?;
        let record = self.table().remove(slot);
        self.found = Err(slot.hash());
        self.resized(object_size(&record), 0);
        let keyspace = self.store.keyspace(self.db);
        keyspace.census.forget(&record);
        if let Some(slots) = &mut keyspace.slots {
            slots.remove(self.key);
        }
        Some(Detached(record))
    }

    /// A copy of what the key holds, for another key.
    pub fn duplicate(mut self) -> Option<Detached> {
        self.finish_expiry();
        let view = self.view()?;
        Some(Detached(match view.0.payload() {
            Payload::Inline(bytes) => string_record(b"", bytes, view.deadline()),
            Payload::Object(value) => Record::object(b"", value.clone(), view.deadline()),
        }))
    }

    /// Replaces whatever the key holds with what another key held.
    pub fn attach(&mut self, value: Detached, event: Event) {
        self.announce_lookup(Event::NEW);
        let old_type = self.type_name();
        self.attach_quietly(value);
        self.changed(event);
        self.announce_replaced(old_type);
    }

    pub(super) fn attach_quietly(&mut self, Detached(record): Detached) {
        if let Some(capture) = &mut self.store.capture
            && let Some(ticket) = View(&record).object().and_then(Value::ticket)
        {
            capture.follow(ticket, self.key);
        }
        let deadline = record.deadline();
        self.put_quietly(rebuild(record, self.key, deadline));
        self.schedule_fields();
    }

    #[inline]
    fn put(&mut self, record: Record<Value>) {
        if !self.exists() {
            self.announce_lookup(Event::NEW);
        }
        self.put_quietly(record);
    }

    /// Makes the key without telling the journal.
    pub(super) fn create(&mut self, value: Value) {
        self.put_quietly(Record::object(self.key, value, None));
    }

    #[inline]
    fn put_quietly(&mut self, mut record: Record<Value>) {
        if self.store.is_frozen {
            // The record of an expired key may still be there.
            self.found = self.store.table(self.db).find(self.key);
        }
        self.note_deadline(record.deadline());
        record.set_stamp(self.store.usage.first(self.store.now));
        self.store.in_use = self.store.in_use.max(self.db.0 + 1);
        let Store {
            keyspaces,
            garbage,
            capture,
            ..
        } = &mut *self.store;
        let keyspace = &mut keyspaces[self.db.0 as usize];
        if let Payload::Object(value) = record.payload() {
            keyspace.object_bytes += value.heap_size();
            keyspace.census.change(Feature::Plain, value.feature());
        }
        match self.found {
            Ok(slot) => keyspace.table.update(slot, |old| {
                keyspace.object_bytes -= object_size(&old);
                keyspace.census.forget(&old);
                discard(old, garbage, capture);
                record
            }),
            Err(hash) => {
                self.found = Ok(keyspace.table.insert(hash, record));
                if let Some(slots) = &mut keyspace.slots {
                    slots.add(self.key);
                }
            }
        }
    }

    #[inline]
    fn inline_mut(&mut self) -> Option<&mut [u8]> {
        let slot = self.slot()?;
        match self.table().payload_mut(slot) {
            Payload::Inline(bytes) => Some(bytes),
            Payload::Object(_) => None,
        }
    }

    #[inline]
    pub(super) fn object_mut(&mut self) -> Option<&mut Value> {
        let slot = self.slot()?;
        match self.table().payload_mut(slot) {
            Payload::Inline(_) => None,
            Payload::Object(value) => Some(value),
        }
    }

    fn edit_blob<R>(&mut self, change: impl FnOnce(&mut Blob) -> R) -> Option<R> {
        let Value::String(blob) = self.object_mut()? else {
            return None;
        };
        let (before, result, after) = (blob.heap_size(), change(blob), blob.heap_size());
        self.resized(before, after);
        Some(result)
    }

    #[inline]
    pub(super) fn resized(&mut self, before: usize, after: usize) {
        let bytes = &mut self.store.keyspace(self.db).object_bytes;
        *bytes = *bytes - before + after;
    }

    #[inline]
    pub(super) fn recount(&mut self, before: Feature, after: Feature) {
        if before != after {
            self.store.keyspace(self.db).census.change(before, after);
        }
    }

    #[inline]
    pub(super) fn note_deadline(&mut self, deadline: Option<Instant>) {
        if let Some(deadline) = deadline {
            self.store.earliest_deadline = self.store.earliest_deadline.min(deadline);
        }
    }
}

#[inline]
fn string_record(key: &[u8], value: &[u8], deadline: Option<Instant>) -> Record<Value> {
    Record::inline(key, value, deadline)
        .unwrap_or_else(|| blob_record(key, value.to_vec(), deadline))
}

fn blob_record(key: &[u8], value: Vec<u8>, deadline: Option<Instant>) -> Record<Value> {
    Record::object(key, Value::String(Box::new(Blob::from(value))), deadline)
}

/// The same value under another key or deadline. An object is moved, not copied.
fn rebuild(record: Record<Value>, key: &[u8], deadline: Option<Instant>) -> Record<Value> {
    match record.payload() {
        Payload::Inline(bytes) => string_record(key, bytes, deadline),
        Payload::Object(_) => record.into_object().map_or_else(
            |record| record,
            |value| Record::object(key, value, deadline),
        ),
    }
}
