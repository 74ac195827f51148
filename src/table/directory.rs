//! Extendible hashing: which segment holds which hash values, and when segments are rebuilt.
//!
//! A small segment grows in steps. A full-sized one splits into two of that same size: any step
//! between would leave the allocator's pages half empty as the segments moved on from it. Only one
//! or two are rebuilt at a time, so a resize takes microseconds whatever the size of the table.

use std::collections::BTreeSet;

use super::hash::{self, Hash, Hasher, Range};
use super::record::{AlarmOf, Record};
use super::segment::Segment;
use crate::sys::heap;
use crate::time::Instant;

pub const MAX_BUCKETS: usize = 255;
/// Records per bucket at which a segment grows.
const MAX_LOAD: usize = 6;
/// Halves that together hold no more than this are joined, well below the size that splits them.
const MERGE_BELOW: usize = MAX_BUCKETS * 2;

pub struct Directory<V> {
    pub hasher: Hasher,
    pub alarm_of: AlarmOf<V>,
    /// The segment for each `depth`-bit prefix of a position. Empty if there are no segments.
    entries: Vec<u32>,
    depth: u32,
    pub segments: Vec<Segment<V>>,
    /// `(earliest, range.start)` of each segment that has a deadline.
    due: BTreeSet<(Instant, u64)>,
    segment_bytes: usize,
}

impl<V> Drop for Directory<V> {
    fn drop(&mut self) {
        heap::drop_paced(std::mem::take(&mut self.segments));
    }
}

impl<V> Directory<V> {
    pub fn new() -> Self {
        Self {
            hasher: Hasher::new(),
            alarm_of: |_| None,
            entries: Vec::new(),
            depth: 0,
            segments: Vec::new(),
            due: BTreeSet::new(),
            segment_bytes: 0,
        }
    }

    /// Bytes allocated, not counting the records.
    pub fn size(&self) -> usize {
        self.segment_bytes + size_of_val(self.entries.as_slice())
    }

    /// The index of the segment that holds `position`.
    #[inline]
    pub fn locate(&self, position: u64) -> Option<usize> {
        self.entries
            .get(hash::prefix(position, self.depth))
            .map(|&index| index as usize)
    }

    /// Like `locate`, but makes sure that the segment has room for one more record.
    #[inline]
    pub fn locate_with_room(&mut self, position: u64) -> usize {
        loop {
            match self.locate(position) {
                Some(index)
                    if self.segments[index].len
                        < self.segments[index].bucket_count() * MAX_LOAD =>
                {
                    return index;
                }
                Some(index) => self.grow(index),
                None => self.install(Range::ALL, Vec::new(), 0),
            }
        }
    }

    #[cold]
    fn grow(&mut self, index: usize) {
        let (range, mut records) = self.dismantle(index);
        // Keys whose hashes collide would double the directory again and again, to no effect.
        let can_split = range.depth < self.depth
            || (self.depth < hash::MAX_DEPTH
                && self.entries.len() <= 64 * (self.segments.len() + 1));
        if buckets_for(records.len()) <= MAX_BUCKETS || !can_split {
            return self.install(range, records, 0);
        }
        let [low, high] = range.halves();
        let mut upper = Vec::with_capacity(records.len());
        upper.extend(records.extract_if(.., |(hash, _)| hash.position() >= high.start));
        self.install(low, records, MAX_BUCKETS);
        self.install(high, upper, MAX_BUCKETS);
    }

    /// Gives memory back if the segment has become sparse.
    #[inline]
    pub fn shrink_if_sparse(&mut self, index: usize) {
        let segment = &self.segments[index];
        // The smallest segments stay, or taking and releasing a few locks would rebuild one each time.
        let is_smallest = segment.range.depth == 0 && segment.bucket_count() <= 8;
        if segment.len < segment.bucket_count() * 3 / 2 && !is_smallest {
            self.shrink(index);
        }
    }

    #[cold]
    fn shrink(&mut self, index: usize) {
        let (mut range, mut records) = self.dismantle(index);
        while let Some((parent, sibling)) = range.parent_and_sibling()
            && let Some(other) = self.locate(sibling.start)
            && self.segments[other].range == sibling
            && self.segments[other].len + records.len() <= MERGE_BELOW
        {
            records.append(&mut self.dismantle(other).1);
            range = parent;
        }
        self.install(range, records, 0);
        while self.depth > 0
            && self
                .segments
                .iter()
                .all(|segment| segment.range.depth < self.depth)
        {
            self.entries = self.entries.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.segments.shrink_to(self.entries.len());
        }
    }

    /// Takes a segment apart. Its entries dangle until `install` covers its range again.
    fn dismantle(&mut self, index: usize) -> (Range, Vec<(Hash, Record<V>)>) {
        let mut segment = self.segments.swap_remove(index);
        if index < self.segments.len() {
            self.point_at(index);
        }
        self.due.remove(&(segment.earliest, segment.range.start));
        self.segment_bytes -= segment.size();
        let mut records = Vec::with_capacity(segment.len);
        segment.drain(|record| records.push((self.hasher.hash(record.key()), record)));
        (segment.range, records)
    }

    fn install(&mut self, range: Range, records: Vec<(Hash, Record<V>)>, min_buckets: usize) {
        let mut segment = Segment::new(range, buckets_for(records.len()).max(min_buckets));
        for (hash, record) in records {
            let times = [record.deadline(), record.alarm(self.alarm_of)];
            let place = segment.insert(hash, record);
            for time in times.into_iter().flatten() {
                segment.note_deadline(place.bucket, time);
            }
        }
        if self.entries.is_empty() {
            self.entries = vec![0];
            self.segments.reserve_exact(1);
        } else if range.depth > self.depth {
            self.entries = self.entries.iter().flat_map(|&index| [index; 2]).collect();
            self.depth += 1;
        }
        self.segment_bytes += segment.size();
        self.segments.push(segment);
        self.point_at(self.segments.len() - 1);
        self.reschedule(self.segments.len() - 1, Instant::NEVER);
    }

    fn point_at(&mut self, index: usize) {
        let range = self.segments[index].range;
        let entries = hash::prefix(range.start, self.depth)..hash::prefix(range.end(), self.depth);
        self.entries[entries].fill(index as u32);
    }

    #[inline]
    pub fn note_deadline(&mut self, index: usize, bucket: usize, deadline: Instant) {
        let segment = &mut self.segments[index];
        let (size, earliest) = (segment.size(), segment.earliest);
        segment.note_deadline(bucket, deadline);
        self.segment_bytes += segment.size() - size;
        if deadline < earliest {
            self.reschedule(index, earliest);
        }
    }

    /// Moves a segment in `due`, where it was listed under `was`.
    pub fn reschedule(&mut self, index: usize, was: Instant) {
        let segment = &self.segments[index];
        self.due.remove(&(was, segment.range.start));
        if segment.earliest != Instant::NEVER {
            self.due.insert((segment.earliest, segment.range.start));
        }
    }

    /// The segments that may hold a deadline before `now`.
    pub fn due_before(&self, now: Instant) -> impl Iterator<Item = &Segment<V>> {
        self.due
            .range(..(now, 0))
            .filter_map(|&(_, start)| Some(&self.segments[self.locate(start)?]))
    }

    /// The earliest bound on a deadline, and the index of its segment.
    pub fn first_due(&self) -> Option<(Instant, usize)> {
        let &(earliest, start) = self.due.first()?;
        Some((earliest, self.locate(start)?))
    }
}

/// The size for a segment of `len` records, with some room to spare. There are four sizes to each
/// doubling, as allocators have, so no memory is lost to rounding. Each is a bucket short, which
/// is what an allocator may take to align them.
fn buckets_for(len: usize) -> usize {
    let needed = (len + len / 16) / MAX_LOAD + 2;
    needed.next_multiple_of(1 << needed.ilog2().saturating_sub(2)) - 1
}
