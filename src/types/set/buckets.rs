//! A large set: a linear hash table whose buckets are packed sequences.
//!
//! A member is often shorter than the header and pointer that it would need in a `Table`, so here
//! about ten share an allocation. The table grows by splitting one bucket at a time, in turn, and
//! shrinks by undoing the last split.
//!
//! A member's bucket is the low bits of its hash. Buckets that have been split in this round use
//! one bit more than the others.

use crate::table::Hasher;
use crate::types::packed::{Element, Packed, Text};

/// Members per bucket at which the table grows.
const MAX_LOAD: usize = 8;
const MIN_LOAD: usize = MAX_LOAD / 2;
/// Buckets are held in pages, so that adding one never moves them all.
const PAGE: usize = 1024;

#[derive(Clone)]
pub struct Buckets {
    hasher: Hasher,
    pages: Vec<Vec<Packed>>,
    bucket_count: usize,
    len: usize,
    /// No bucket has more members than this.
    longest: usize,
    packed_bytes: usize,
}

impl Buckets {
    pub fn new() -> Self {
        Self {
            hasher: Hasher::new(),
            pages: vec![vec![Packed::default()]],
            bucket_count: 1,
            len: 0,
            longest: 0,
            packed_bytes: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.packed_bytes + self.bucket_count * size_of::<Packed>()
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        let bucket = self.bucket(self.index_of(member));
        bucket.find(Element::of(member), 1).is_some()
    }

    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        let (index, element) = (self.index_of(member), Element::of(member));
        if self.bucket(index).find(element, 1).is_some() {
            return false;
        }
        self.change(index, |bucket| bucket.push([element]));
        self.len += 1;
        if self.len > self.bucket_count * MAX_LOAD {
            self.split();
        }
        true
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let index = self.index_of(member);
        let Some((_, at)) = self.bucket(index).find(Element::of(member), 1) else {
            return false;
        };
        self.change(index, |bucket| bucket.splice(at, 1, []));
        self.len -= 1;
        if self.len < (self.bucket_count - 1) * MIN_LOAD {
            self.merge();
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Text<'_>> {
        let buckets = self.pages.iter().flatten();
        buckets.flat_map(Packed::iter).map(Element::text)
    }

    /// Each member is as likely as any other, whatever the length of its bucket.
    pub fn random(&self) -> Option<Text<'_>> {
        while self.len > 0 {
            let bucket = self.bucket(fastrand::usize(..self.bucket_count));
            let index = fastrand::usize(..self.longest);
            if index < bucket.len() {
                return Some(bucket.get(bucket.skip(Packed::START, index)).text());
            }
        }
        None
    }

    /// Visits one bucket, and returns the next cursor, which is 0 at the end.
    ///
    /// The cursor is a hash that counts up from its high bit. In that order the halves of a split
    /// bucket are neighbours, so no resizing makes a scan miss a member; a merge may repeat some.
    pub fn scan(&self, cursor: u64, mut each: impl FnMut(&[u8])) -> u64 {
        let mask = self.mask_for(cursor as usize);
        let bucket = self.bucket(cursor as usize & mask);
        bucket.iter().for_each(|element| each(&element.text()));
        let last_of_bucket = (cursor | !(mask as u64)).reverse_bits();
        last_of_bucket.wrapping_add(1).reverse_bits()
    }

    /// The bits of `hash` that choose its bucket.
    #[inline]
    fn mask_for(&self, hash: usize) -> usize {
        let round = 1 << self.bucket_count.ilog2();
        let is_split = hash & (round - 1) < self.bucket_count - round;
        (round << usize::from(is_split)) - 1
    }

    #[inline]
    fn index_of(&self, member: &[u8]) -> usize {
        let hash = self.hasher.hash(member).position() as usize;
        hash & self.mask_for(hash)
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Packed {
        &self.pages[index / PAGE][index % PAGE]
    }

    #[inline]
    fn change<R>(&mut self, index: usize, change: impl FnOnce(&mut Packed) -> R) -> R {
        let bucket = &mut self.pages[index / PAGE][index % PAGE];
        self.packed_bytes -= bucket.heap_size();
        let result = change(bucket);
        self.packed_bytes += bucket.heap_size();
        self.longest = self.longest.max(bucket.len());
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
        let [stayed, moved] = old.partition(|element| self.index_of(&element.text()) == new);
        self.change(origin_of(new), |bucket| *bucket = stayed);
        self.change(new, |bucket| *bucket = moved);
    }

    fn merge(&mut self) {
        self.bucket_count -= 1;
        let last = self.bucket_count;
        let moved = self.change(last, std::mem::take);
        self.pages[last / PAGE].pop();
        self.pages.truncate(last.div_ceil(PAGE));
        self.change(origin_of(last), |bucket| {
            *bucket = bucket.iter().chain(moved.iter()).collect();
        });
    }
}

/// The bucket that this one was split from.
fn origin_of(index: usize) -> usize {
    index - (1 << index.ilog2())
}
