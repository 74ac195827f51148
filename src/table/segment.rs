//! A small open-addressing table that holds one range of hash values.
//!
//! A record lives in its home bucket or, if that was full, in the next one with room. Each bucket
//! counts the records that went past it, so a search stops at the first bucket whose count is 0,
//! and deletion leaves no tombstone. Home buckets are in hash order.

use super::hash::{Hash, Range};
use super::record::{AlarmOf, Record};
use crate::time::Instant;

pub const SLOTS: usize = 7;
const ONES: u64 = u64::from_le_bytes([1, 1, 1, 1, 1, 1, 1, 0]);

/// One cache line.
#[repr(C, align(64))]
struct Bucket<V> {
    /// A byte of each record's hash, or 0 for an empty slot.
    tags: [u8; SLOTS],
    /// Once it reaches 255 it stays there until the segment is rebuilt.
    overflow: u8,
    records: [Option<Record<V>>; SLOTS],
}

impl<V> Bucket<V> {
    const fn new() -> Self {
        Self {
            tags: [0; SLOTS],
            overflow: 0,
            records: [const { None }; SLOTS],
        }
    }

    /// The slots whose tag is `tag`, found by comparing all seven at once.
    #[inline]
    fn tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<V> {
        let [a, b, c, d, e, f, g] = self.tags;
        let word = [a, b, c, d, e, f, g, self.overflow];
        let difference = u64::from_le_bytes(word) ^ (ONES * u64::from(tag));
        // The top bit of a byte ends up set exactly where that byte of `difference` is 0.
        let low_bits = ONES * 0x7f;
        let mut equal = !(((difference & low_bits) + low_bits) | difference) & (ONES * 0x80);
        std::iter::from_fn(move || {
            let slot = (equal != 0).then_some(equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(slot)
        })
    }
}

/// Where a record lies in its segment.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub bucket: usize,
    pub slot: usize,
}

/// One cache line too.
#[repr(align(64))]
pub struct Segment<V> {
    buckets: Box<[Bucket<V>]>,
    /// For each bucket, a time that none of its deadlines or alarms is before. Empty until there is one.
    deadlines: Box<[Instant]>,
    /// The earliest of `deadlines`.
    pub earliest: Instant,
    pub range: Range,
    pub len: usize,
}

impl<V> Segment<V> {
    pub fn new(range: Range, buckets: usize) -> Self {
        Self {
            buckets: (0..buckets).map(|_| Bucket::new()).collect(),
            deadlines: Box::default(),
            earliest: Instant::NEVER,
            range,
            len: 0,
        }
    }

    #[inline]
    pub fn bucket_count(&self) -> usize {
        self.buckets.len()
    }

    /// Bytes allocated, not counting the records.
    pub fn size(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.buckets) + size_of_val(&*self.deadlines)
    }

    pub fn deadline_bytes(&self) -> usize {
        size_of_val(&*self.deadlines)
    }

    #[inline]
    pub fn home(&self, hash: Hash) -> usize {
        self.range.part_of(hash.position(), self.buckets.len())
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() {
            0
        } else {
            bucket + 1
        }
    }

    /// The buckets that may hold a record whose home is `home`.
    #[inline]
    fn chain(&self, home: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(home), move |&bucket| {
            Some(self.after(bucket))
                .filter(|&next| self.buckets[bucket].overflow > 0 && next != home)
        })
    }

    #[inline]
    pub fn find(&self, hash: Hash, key: &[u8]) -> Option<Place> {
        for bucket in self.chain(self.home(hash)) {
            for slot in self.buckets[bucket].tagged(hash.tag()) {
                let place = Place { bucket, slot };
                if self.get(place).is_some_and(|record| record.key() == key) {
                    return Some(place);
                }
            }
        }
        None
    }

    #[inline]
    pub fn get(&self, place: Place) -> Option<&Record<V>> {
        self.buckets[place.bucket].records[place.slot].as_ref()
    }

    #[inline]
    pub fn slot_mut(&mut self, place: Place) -> &mut Option<Record<V>> {
        &mut self.buckets[place.bucket].records[place.slot]
    }

    /// The segment must have room. The caller notes the record's deadline.
    #[inline]
    pub fn insert(&mut self, hash: Hash, record: Record<V>) -> Place {
        assert!(self.len < self.buckets.len() * SLOTS);
        self.len += 1;
        let mut index = self.home(hash);
        loop {
            let bucket = &mut self.buckets[index];
            if let Some(slot) = bucket.tagged(0).next() {
                bucket.tags[slot] = hash.tag();
                bucket.records[slot] = Some(record);
                return Place {
                    bucket: index,
                    slot,
                };
            }
            bucket.overflow = bucket.overflow.saturating_add(1);
            index = self.after(index);
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash, place: Place) -> Option<Record<V>> {
        let record = self.slot_mut(place).take()?;
        self.buckets[place.bucket].tags[place.slot] = 0;
        self.len -= 1;
        let mut index = self.home(hash);
        while index != place.bucket {
            let overflow = &mut self.buckets[index].overflow;
            *overflow -= u8::from(*overflow != u8::MAX);
            index = self.after(index);
        }
        Some(record)
    }

    #[inline]
    pub fn note_deadline(&mut self, bucket: usize, deadline: Instant) {
        if self.deadlines.is_empty() {
            self.deadlines = vec![Instant::NEVER; self.buckets.len()].into();
        }
        self.deadlines[bucket] = self.deadlines[bucket].min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    pub fn count_overdue(&self, now: Instant) -> usize {
        self.buckets
            .iter()
            .zip(&self.deadlines)
            .filter(|(_, bound)| **bound < now)
            .flat_map(|(bucket, _)| bucket.records.iter().flatten())
            .filter(|record| record.deadline().is_some_and(|deadline| deadline < now))
            .count()
    }

    /// Removes the records whose deadline is before `now`, rings the others' alarms that are, and
    /// brings `earliest` up to date.
    pub fn sweep(
        &mut self,
        now: Instant,
        hash: impl Fn(&[u8]) -> Hash,
        alarm_of: AlarmOf<V>,
        mut each: impl FnMut(Record<V>),
        mut ring: impl FnMut(&Record<V>),
    ) {
        for (bucket, _) in self
            .buckets
            .iter()
            .zip(&self.deadlines)
            .filter(|(_, bound)| **bound < now)
        {
            bucket.records.iter().flatten().for_each(Record::prefetch);
        }
        for bucket in 0..self.deadlines.len() {
            if self.deadlines[bucket] >= now {
                continue;
            }
            self.deadlines[bucket] = Instant::NEVER;
            for place in (0..SLOTS).map(|slot| Place { bucket, slot }) {
                let Some(record) = self.get(place) else {
                    continue;
                };
                let (deadline, mut alarm) = (record.deadline(), None);
                if deadline.is_some_and(|deadline| deadline < now) {
                    (self.remove(hash(record.key()), place).into_iter()).for_each(&mut each);
                    continue;
                }
                match record.alarm(alarm_of) {
                    Some(time) if time < now => ring(record),
                    later => alarm = later,
                }
                for time in [deadline, alarm].into_iter().flatten() {
                    self.note_deadline(bucket, time);
                }
            }
        }
        self.earliest = self
            .deadlines
            .iter()
            .copied()
            .min()
            .unwrap_or(Instant::NEVER);
    }

    /// Every record whose home is `home`, among others.
    pub fn near(&self, home: usize) -> impl Iterator<Item = &Record<V>> {
        self.chain(home)
            .flat_map(|bucket| self.buckets[bucket].records.iter().flatten())
    }

    pub fn records(&self) -> impl Iterator<Item = &Record<V>> {
        self.buckets
            .iter()
            .flat_map(|bucket| bucket.records.iter().flatten())
    }

    /// Like `Iterator::all`, loading records ahead of their use.
    pub fn all_mut(&mut self, mut each: impl FnMut(&mut Record<V>) -> bool) -> bool {
        (0..self.buckets.len()).all(|index| {
            if let Some(ahead) = self.buckets.get(index + 3) {
                ahead.records.iter().flatten().for_each(Record::prefetch);
            }
            self.buckets[index]
                .records
                .iter_mut()
                .flatten()
                .all(&mut each)
        })
    }

    /// Visits one bucket's records, or only those with a deadline, and starts loading those ahead.
    pub fn visit_bucket(
        &mut self,
        index: usize,
        needs_deadline: bool,
        alarm_of: AlarmOf<V>,
        mut each: impl FnMut(&mut Record<V>),
    ) {
        let is_skipped = |index| {
            needs_deadline
                && self
                    .deadlines
                    .get(index)
                    .is_none_or(|&bound| bound == Instant::NEVER)
        };
        if let Some(ahead) = self
            .buckets
            .get(index + 4)
            .filter(|_| !is_skipped(index + 4))
        {
            ahead.records.iter().flatten().for_each(Record::prefetch);
        }
        if is_skipped(index) {
            return;
        }
        let mut has_time = false;
        for record in self.buckets[index].records.iter_mut().flatten() {
            has_time |= !needs_deadline
                || record
                    .deadline()
                    .or_else(|| record.alarm(alarm_of))
                    .is_some();
            if !needs_deadline || record.deadline().is_some() {
                each(record);
            }
        }
        if needs_deadline && !has_time {
            self.deadlines[index] = Instant::NEVER;
        }
    }

    /// Empties the segment, loading records ahead of their use.
    pub fn drain(&mut self, mut each: impl FnMut(Record<V>)) {
        let mut buckets = std::mem::take(&mut self.buckets);
        for index in 0..buckets.len() {
            if let Some(ahead) = buckets.get(index + 3) {
                ahead.records.iter().flatten().for_each(Record::prefetch);
            }
            buckets[index]
                .records
                .iter_mut()
                .filter_map(Option::take)
                .for_each(&mut each);
        }
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: Hash) {
        let home = self.home(hash);
        crate::sys::prefetch(&self.buckets[home]);
        crate::sys::prefetch(self.buckets.as_ptr().wrapping_add(home + 1));
        if let Some(bound) = self.deadlines.get(home) {
            crate::sys::prefetch(bound);
        }
    }

    #[inline]
    pub fn guess(&self, hash: Hash) -> Option<&Record<V>> {
        self.chain(self.home(hash)).take(3).find_map(|bucket| {
            let slot = self.buckets[bucket].tagged(hash.tag()).next()?;
            self.get(Place { bucket, slot })
        })
    }
}
