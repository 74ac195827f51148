//! A hash table of byte-string keys that never pauses to resize, and knows its earliest deadline.
//!
//! A [`Record`] is one allocation. A bucket is one cache line of pointers to records, buckets form
//! segments, and a directory maps hash values to segments. A lookup therefore costs two cache
//! misses, and both can be prefetched. The table reads no clock: it holds a record past its
//! deadline until it is told to [`sweep`](Table::sweep).
//!
//! An object may also have an alarm: a time at which a sweep reports its record and leaves it in
//! place. Alarms share the bounds that are kept on deadlines, so they take no memory of their own.

mod directory;
pub mod hand;
mod hash;
pub mod pass;
mod record;
mod segment;
#[cfg(test)]
mod tests;

pub use hash::{Hash, Hasher};
pub use record::{AlarmOf, Payload, Record, STAMP_BITS};

use crate::time::Instant;
use directory::{Directory, MAX_BUCKETS};
use segment::{Place, SLOTS, Segment};

const STALE: &str = "a slot is used only until the next insertion or removal";

/// Where a record is. Any insertion or removal invalidates it.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    hash: Hash,
    segment: usize,
    place: Place,
}

impl Slot {
    pub fn hash(self) -> Hash {
        self.hash
    }
}

#[derive(Default)]
struct Totals {
    records: usize,
    bytes: usize,
    deadlines: usize,
    deadline_sum: i128,
    claims: usize,
    claim_bytes: usize,
}

impl Totals {
    #[inline]
    fn add<V>(&mut self, record: &Record<V>) {
        self.records += 1;
        self.bytes += record.size();
        if let Some(deadline) = record.deadline() {
            self.deadlines += 1;
            self.deadline_sum += i128::from(deadline.as_millis());
            if record.is_claim() {
                self.claims += 1;
                self.claim_bytes += record.size();
            }
        }
    }

    #[inline]
    fn subtract<V>(&mut self, record: &Record<V>) {
        self.records -= 1;
        self.bytes -= record.size();
        if let Some(deadline) = record.deadline() {
            self.deadlines -= 1;
            self.deadline_sum -= i128::from(deadline.as_millis());
            if record.is_claim() {
                self.claims -= 1;
                self.claim_bytes -= record.size();
            }
        }
    }
}

/// Records by key. `V` is the type of the values that are not short strings.
pub struct Table<V> {
    directory: Directory<V>,
    totals: Totals,
    /// The mark of every record, but for those that a pass has yet to visit.
    mark: bool,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self {
            directory: Directory::new(),
            totals: Totals::default(),
            mark: false,
        }
    }
}

impl<V: Clone> Clone for Table<V> {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        for record in self.iter() {
            copy.insert(copy.hash(record.key()), record.clone());
        }
        copy
    }
}

impl<V> Table<V> {
    pub fn with_alarms(alarm_of: AlarmOf<V>) -> Self {
        let mut table = Self::default();
        table.directory.alarm_of = alarm_of;
        table
    }

    /// Must be called when an object with an alarm is stored, and when its alarm has rung or changed.
    pub fn note_alarm(&mut self, slot: Slot, time: Instant) {
        (self.directory).note_deadline(slot.segment, slot.place.bucket, time);
    }

    pub fn len(&self) -> usize {
        self.totals.records
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Bytes allocated, not counting what objects point to.
    pub fn size(&self) -> usize {
        self.directory.size() + self.totals.bytes
    }

    /// How many records are claims, and their bytes.
    pub fn claims(&self) -> (usize, usize) {
        (self.totals.claims, self.totals.claim_bytes)
    }

    pub fn record_bytes(&self) -> usize {
        self.totals.bytes
    }

    /// The rest of `size`: what it takes to find keys, and to find deadlines.
    pub fn overhead(&self) -> [usize; 2] {
        let deadlines = self
            .directory
            .segments
            .iter()
            .map(Segment::deadline_bytes)
            .sum();
        [self.directory.size() - deadlines, deadlines]
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.directory.hasher.hash(key)
    }

    pub fn hasher(&self) -> Hasher {
        self.directory.hasher.clone()
    }

    /// The key's slot; or else its hash, to insert it with.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Result<Slot, Hash> {
        let hash = self.hash(key);
        let segment = self.directory.locate(hash.position()).ok_or(hash)?;
        let place = self.directory.segments[segment]
            .find(hash, key)
            .ok_or(hash)?;
        Ok(Slot {
            hash,
            segment,
            place,
        })
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Record<V>> {
        self.find(key).ok().map(|slot| self.at(slot))
    }

    #[inline]
    pub fn at(&self, slot: Slot) -> &Record<V> {
        self.directory.segments[slot.segment]
            .get(slot.place)
            .expect(STALE)
    }

    #[inline]
    pub fn payload_mut(&mut self, slot: Slot) -> Payload<&mut [u8], &mut V> {
        self.at_mut(slot).payload_mut()
    }

    #[inline]
    pub fn restamp(&mut self, slot: Slot, change: impl FnOnce(u32) -> u32) {
        let record = self.at_mut(slot);
        record.set_stamp(change(record.stamp()));
    }

    #[inline]
    fn at_mut(&mut self, slot: Slot) -> &mut Record<V> {
        self.directory.segments[slot.segment]
            .slot_mut(slot.place)
            .as_mut()
            .expect(STALE)
    }

    /// Adds a record whose key `find` did not find.
    #[inline]
    pub fn insert(&mut self, hash: Hash, mut record: Record<V>) -> Slot {
        record.set_mark(self.mark);
        let segment = self.directory.locate_with_room(hash.position());
        let deadline = record.deadline();
        self.totals.add(&record);
        let place = self.directory.segments[segment].insert(hash, record);
        if let Some(deadline) = deadline {
            self.directory
                .note_deadline(segment, place.bucket, deadline);
        }
        Slot {
            hash,
            segment,
            place,
        }
    }

    /// Trades a record for another with the same key. The slot stays valid.
    #[inline]
    pub fn update(&mut self, slot: Slot, change: impl FnOnce(Record<V>) -> Record<V>) {
        let held = self.directory.segments[slot.segment].slot_mut(slot.place);
        let old = held.take().expect(STALE);
        self.totals.subtract(&old);
        let stamp = old.stamp();
        let new = held.insert(change(old));
        new.set_stamp(stamp);
        new.set_mark(self.mark);
        self.totals.add(new);
        if let Some(deadline) = new.deadline() {
            self.directory
                .note_deadline(slot.segment, slot.place.bucket, deadline);
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) -> Record<V> {
        let record = self.directory.segments[slot.segment]
            .remove(slot.hash, slot.place)
            .expect(STALE);
        self.totals.subtract(&record);
        self.directory.shrink_if_sparse(slot.segment);
        record
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record<V>> {
        self.directory.segments.iter().flat_map(Segment::records)
    }

    /// Visits a few records from `cursor` on, and returns the next cursor, which is 0 at the end.
    ///
    /// A cursor is a position in hash order. So a record that is present throughout a scan is
    /// visited exactly once, however the table is resized meanwhile.
    pub fn scan<'a>(&'a self, cursor: u64, each: impl FnMut(&'a Record<V>)) -> u64 {
        let cursor = cursor % hash::END;
        let Some(segment) = self.segment_at(cursor) else {
            return 0;
        };
        let home = segment.range.part_of(cursor, segment.bucket_count());
        let end = segment.range.end_of_part(home, segment.bucket_count());
        segment
            .near(home)
            .filter(|record| (cursor..end).contains(&self.hash(record.key()).position()))
            .for_each(each);
        end % hash::END
    }

    /// A record picked at random, each as likely as any other.
    pub fn random(&self) -> Option<&Record<V>> {
        let segments = &self.directory.segments;
        let span = if segments.len() > 1 { MAX_BUCKETS } else { 1 };
        while !self.is_empty() {
            let segment = &segments[fastrand::usize(..segments.len())];
            let bucket = fastrand::usize(..span.max(segment.bucket_count()));
            if bucket < segment.bucket_count()
                && let Some(record) = segment.get(Place {
                    bucket,
                    slot: fastrand::usize(..SLOTS),
                })
            {
                return Some(record);
            }
        }
        None
    }

    /// How many records have a deadline, and the mean of those deadlines.
    pub fn deadlines(&self) -> Option<(usize, Instant)> {
        let mean = self
            .totals
            .deadline_sum
            .checked_div(self.totals.deadlines as i128)?;
        Some((self.totals.deadlines, Instant::from_millis(mean as i64)))
    }

    /// A time that no deadline or alarm is before. The record that set it may be gone.
    pub fn earliest_deadline(&self) -> Option<Instant> {
        self.directory.first_due().map(|(earliest, _)| earliest)
    }

    /// How many records have a deadline before `now`. Only buckets that may hold one are read.
    pub fn count_overdue(&self, now: Instant) -> usize {
        let segments = self.directory.due_before(now);
        segments.map(|segment| segment.count_overdue(now)).sum()
    }

    /// Removes the records with a deadline before `now` from the one segment that is most overdue.
    pub fn sweep(&mut self, now: Instant, each: impl FnMut(Record<V>)) {
        self.sweep_and_ring(now, each, |_| {});
    }

    /// Like `sweep`, and shows `ring` that segment's other records whose alarm is before `now`.
    pub fn sweep_and_ring(
        &mut self,
        now: Instant,
        mut each: impl FnMut(Record<V>),
        ring: impl FnMut(&Record<V>),
    ) {
        let Some((earliest, index)) = self.directory.first_due() else {
            return;
        };
        let Directory {
            segments,
            hasher,
            alarm_of,
            ..
        } = &mut self.directory;
        segments[index].sweep(
            now,
            |key| hasher.hash(key),
            *alarm_of,
            |record| {
                self.totals.subtract(&record);
                each(record);
            },
            ring,
        );
        self.directory.reschedule(index, earliest);
        self.directory.shrink_if_sparse(index);
    }

    /// Starts loading what `prefetch_bucket` needs.
    #[inline]
    pub fn prefetch_segment(&self, hash: Hash) {
        (self.segment_at(hash.position()).into_iter()).for_each(|it| crate::sys::prefetch(it));
    }

    /// Starts the first of a lookup's two cache misses.
    #[inline]
    pub fn prefetch_bucket(&self, hash: Hash) {
        if let Some(segment) = self.segment_at(hash.position()) {
            segment.prefetch_bucket(hash);
        }
    }

    /// The record that most likely has this hash, found without reading any.
    #[inline]
    pub fn guess(&self, hash: Hash) -> Option<&Record<V>> {
        self.segment_at(hash.position())?.guess(hash)
    }

    #[inline]
    fn segment_at(&self, position: u64) -> Option<&Segment<V>> {
        self.directory
            .locate(position)
            .map(|index| &self.directory.segments[index])
    }
}
