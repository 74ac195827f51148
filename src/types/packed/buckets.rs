//! A linear hash table whose buckets are packed sequences. It holds rows of `N` elements, each found
//! by its first: a set's members, or pairs of a name and a value.
//!
//! A row is often shorter than the header and pointer that it would need in a `Table`, so here
//! several share an allocation. The table grows by splitting one bucket at a time, in turn, and
//! shrinks by undoing the last split.
//!
//! A row's bucket is the low bits of its hash. Buckets that have been split in this round use one
//! bit more than the others.

use std::ops::Range;

use super::{Element, Packed};
use crate::sys::{self, heap};
use crate::table::Hasher;
use crate::types::collection::Depth;
use crate::types::walk::{Ticket, Walking};

/// Elements per bucket at which the table grows.
pub(super) const MAX_LOAD: usize = 8;
const MIN_LOAD: usize = MAX_LOAD / 2;
/// Buckets are held in pages, so that adding one never moves them all.
const PAGE: usize = 1024;

/// Where a row is, or would go. Any change invalidates it.
#[derive(Clone, Copy)]
pub struct Place {
    bucket: usize,
    offset: Option<usize>,
}

impl Place {
    #[inline]
    pub fn is_taken(self) -> bool {
        self.offset.is_some()
    }
}

/// Rows have no order, so the copy of a bucket that has changed is walked next, and then freed.
struct Walk {
    /// The buckets that are ahead, unless they have changed.
    ahead: Range<usize>,
    /// A bit for each bucket.
    has_changed: Vec<u64>,
    originals: Vec<Packed>,
}

impl Walk {
    /// Whether the bucket has yet to be walked. From now on it is not.
    fn claim(&mut self, index: usize) -> bool {
        self.ahead.contains(&index) && {
            let (word, bit) = (&mut self.has_changed[index / 64], 1 << (index % 64));
            std::mem::replace(word, *word | bit) & bit == 0
        }
    }
}

#[derive(Clone)]
pub struct Buckets<const N: usize> {
    hasher: Hasher,
    pages: Vec<Vec<Packed>>,
    bucket_count: usize,
    len: usize,
    /// No bucket has more rows than this.
    longest: usize,
    packed_bytes: usize,
    walk: Walking<Walk>,
}

impl<const N: usize> Default for Buckets<N> {
    fn default() -> Self {
        Self {
            hasher: Hasher::new(),
            pages: vec![vec![Packed::default()]],
            bucket_count: 1,
            len: 0,
            longest: 0,
            packed_bytes: 0,
            walk: Walking::default(),
        }
    }
}

impl<const N: usize> Drop for Buckets<N> {
    fn drop(&mut self) {
        heap::drop_paced(std::mem::take(&mut self.pages));
    }
}

impl<const N: usize> Buckets<N> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.packed_bytes + self.bucket_count * size_of::<Packed>()
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Place {
        self.find_in(self.index_of(name), Element::of(name))
    }

    #[inline]
    pub fn find_element(&self, name: Element) -> Place {
        self.find_in(self.index_of(&name.text()), name)
    }

    #[inline]
    fn find_in(&self, bucket: usize, name: Element) -> Place {
        let found = self.bucket(bucket).find(name, N);
        let offset = found.map(|(_, offset)| offset);
        Place { bucket, offset }
    }

    #[inline]
    pub fn prefetch(&self, name: &[u8], depth: Depth) {
        let bucket = self.bucket(self.index_of(name));
        match depth {
            Depth::Near => sys::prefetch(bucket),
            Depth::Far => sys::prefetch_start(bucket.block()),
        }
    }

    #[inline]
    pub fn at(&self, place: Place) -> Option<[Element<'_>; N]> {
        Some(self.bucket(place.bucket).row(place.offset?))
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<[Element<'_>; N]> {
        self.at(self.find(name))
    }

    /// Adds or replaces the row whose name was looked for.
    #[inline]
    pub fn put(&mut self, place: Place, row: [Element; N]) {
        if let Some(offset) = place.offset {
            return self.change(place.bucket, |bucket| bucket.splice(offset, N, row));
        }
        self.change(place.bucket, |bucket| bucket.push(row));
        self.len += 1;
        if self.len * N > self.bucket_count * MAX_LOAD {
            self.split();
        }
    }

    /// Returns whether the row was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.remove_at(self.find(name))
    }

    /// Returns whether a row was there.
    pub fn remove_at(&mut self, place: Place) -> bool {
        if let Some(offset) = place.offset {
            self.change(place.bucket, |bucket| bucket.splice(offset, N, []));
            self.len -= 1;
            self.shrink();
        }
        place.is_taken()
    }

    /// Gives up the buckets that it has too many of.
    #[inline]
    pub fn shrink(&mut self) {
        while self.len * N < (self.bucket_count - 1) * MIN_LOAD {
            self.merge();
        }
    }

    /// If it is empty, makes the buckets for so many rows at once. `shrink` must follow their coming.
    pub fn reserve(&mut self, rows: usize) {
        if self.len == 0 && self.ticket().is_none() {
            self.spread_over((rows * N).div_ceil(MAX_LOAD).max(1));
        }
    }

    /// Gives an empty table so many buckets.
    pub(super) fn spread_over(&mut self, count: usize) {
        let page = |start| vec![Packed::default(); PAGE.min(count - start)];
        self.pages = (0..count).step_by(PAGE).map(page).collect();
        (self.bucket_count, self.packed_bytes) = (count, 0);
    }

    /// Gives an empty bucket its rows.
    pub(super) fn fill(&mut self, index: usize, rows: Packed) {
        self.len += rows.len() / N;
        self.change(index, |bucket| *bucket = rows);
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = [Element<'_>; N]> {
        let (mut index, mut bucket, mut at) = (0, self.bucket(0), Packed::START);
        std::iter::from_fn(move || {
            while at >= bucket.end() {
                index = Some(index + 1).filter(|&next| next < self.bucket_count)?;
                (bucket, at) = (self.bucket(index), Packed::START);
            }
            Some(bucket.read_row(&mut at))
        })
    }

    /// Each row is as likely as any other, whatever the length of its bucket.
    pub fn random(&self) -> Option<[Element<'_>; N]> {
        if self.len == 0 {
            return None;
        }
        loop {
            let bucket = self.bucket(fastrand::usize(..self.bucket_count));
            let index = fastrand::usize(..self.longest) * N;
            if index < bucket.len() {
                return Some(bucket.row(bucket.skip(Packed::START, index)));
            }
        }
    }

    /// Visits one bucket, and returns the next cursor, which is 0 at the end.
    ///
    /// The cursor is a hash that counts up from its high bit. In that order the halves of a split
    /// bucket are neighbours, so no resizing makes a scan miss a row; a merge may repeat some.
    pub fn scan(&self, cursor: u64, each: impl FnMut([Element; N])) -> u64 {
        let mask = self.mask_for(cursor as usize);
        self.bucket(cursor as usize & mask).rows().for_each(each);
        let last_of_bucket = (cursor | !(mask as u64)).reverse_bits();
        last_of_bucket.wrapping_add(1).reverse_bits()
    }

    pub fn begin_walk(&mut self, ticket: Ticket) {
        let walk = Walk {
            ahead: 0..self.bucket_count,
            has_changed: vec![0; self.bucket_count.div_ceil(64)],
            originals: Vec::new(),
        };
        self.walk = Walking::new(ticket, walk);
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.walk.ticket()
    }

    /// Shows `each` the rows of a few buckets. Returns whether there may be more.
    pub fn walk_on(&mut self, mut each: impl FnMut([Element; N])) -> bool {
        let bucket = |index: usize| self.pages.get(index / PAGE)?.get(index % PAGE);
        self.walk.step(|walk| {
            for _ in 0..16 {
                let index = walk.ahead.start;
                if let Some(original) = walk.originals.pop() {
                    original.rows().for_each(&mut each);
                } else if walk.ahead.is_empty() {
                    return false;
                } else {
                    bucket(index + 8).inspect(|soon| crate::sys::prefetch(soon.block().as_ptr()));
                    let unchanged = bucket(index).filter(|_| walk.claim(index));
                    unchanged.inspect(|bucket| bucket.rows().for_each(&mut each));
                    walk.ahead.start += 1;
                }
            }
            true
        })
    }

    /// The bits of `hash` that choose its bucket.
    #[inline]
    fn mask_for(&self, hash: usize) -> usize {
        let round = 1 << self.bucket_count.ilog2();
        let is_split = hash & (round - 1) < self.bucket_count - round;
        (round << usize::from(is_split)) - 1
    }

    #[inline]
    fn index_of(&self, name: &[u8]) -> usize {
        self.index_for(self.hash(name))
    }

    #[inline]
    pub(super) fn hash(&self, name: &[u8]) -> usize {
        self.hasher.hash(name).position() as usize
    }

    #[inline]
    pub(super) fn index_for(&self, hash: usize) -> usize {
        hash & self.mask_for(hash)
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Packed {
        &self.pages[index / PAGE][index % PAGE]
    }

    #[inline]
    fn change<R>(&mut self, index: usize, change: impl FnOnce(&mut Packed) -> R) -> R {
        let bucket = &mut self.pages[index / PAGE][index % PAGE];
        if let Some(walk) = self.walk.get()
            && walk.claim(index)
        {
            walk.originals.push(bucket.clone());
        }
        self.packed_bytes -= bucket.heap_size();
        let result = change(bucket);
        self.packed_bytes += bucket.heap_size();
        self.longest = self.longest.max(bucket.len() / N);
        result
    }

    fn split(&mut self) {
        let new = self.bucket_count;
        match self.pages.get_mut(new / PAGE) {
            Some(page) => page.push(Packed::default()),
            None => self.pages.push(vec![Packed::default()]),
        }
        self.bucket_count += 1;
        let old = self.change(origin_of(new), std::mem::take);
        let [stayed, moved] = old.partition(N, |element| self.index_of(&element.text()) == new);
        self.change(origin_of(new), |bucket| *bucket = stayed);
        self.change(new, |bucket| *bucket = moved);
    }

    fn merge(&mut self) {
        self.bucket_count -= 1;
        let last = self.bucket_count;
        let moved = self.change(last, std::mem::take);
        self.pages[last / PAGE].pop();
        self.pages.truncate(last.div_ceil(PAGE));
        self.change(origin_of(last), |bucket| bucket.append(moved));
    }
}

/// The bucket that this one was split from.
fn origin_of(index: usize) -> usize {
    index - (1 << index.ilog2())
}
