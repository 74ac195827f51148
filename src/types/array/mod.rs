//! A sparse array: strings at indexes from 0 to [`MAX_INDEX`], and a cursor for appending.
//!
//! The elements lie in slices, which are packed rows of index and value in the order of their
//! indexes. A gap takes no room. Each slice is filed under a bound that is at most its first index,
//! and greater than every index of the slice before. Only the slice under 0 may be empty.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::{Bound, RangeInclusive};

use arrayvec::ArrayVec;

use super::packed::{Builder, Element, Packed};
use super::walk::{Next, Ordered, Ticket, Walking};
use super::{Collection, Feature, Text};

/// One less than the greatest integer, so that a length fits in one.
pub const MAX_INDEX: u64 = u64::MAX - 1;
/// The most elements in a slice, which a lookup may have to step over.
pub const SLICE_LEN: usize = 32;
/// The most bytes in a slice that has several elements, which a change may have to move.
const SLICE_BYTES: usize = 4096;
/// The most that a row takes beyond its value's bytes.
const MAX_ROW_OVERHEAD: usize = 14;
/// A slice's share of a node of the tree that is half full.
const SLICE_OVERHEAD: usize = 2 * size_of::<(u64, Packed)>();

#[derive(Clone, Default)]
pub struct Array(Box<Slices>);

#[derive(Clone, Default)]
struct Slices {
    /// The slice under 0. It is kept apart so that a small array needs no tree.
    first: Packed,
    rest: BTreeMap<u64, Packed>,
    count: usize,
    /// Of all slices.
    bytes: usize,
    cursor: u64,
    walk: Walking<Ordered<u64, Packed>>,
}

#[inline]
fn index_of(element: Element) -> u64 {
    match element {
        Element::Integer(index) => index as u64,
        Element::Bytes(_) => unreachable!("a row begins with its index"),
    }
}

/// The offset at which `index` belongs, and whether it is there.
#[inline]
fn seek(slice: &Packed, index: u64) -> (usize, bool) {
    let mut at = Packed::START;
    while at < slice.end() {
        let mut next = at;
        let [found] = slice.read_row(&mut next);
        match index_of(found) {
            found if found >= index => return (at, found == index),
            _ => at = slice.after(next),
        }
    }
    (at, false)
}

#[inline]
fn rows(slice: &Packed) -> Rows<'_> {
    let (front, end) = (Packed::START, slice.end());
    Rows {
        slice,
        front,
        end,
        offsets: None,
    }
}

/// A slice can be read only forwards, so going backwards first notes where its rows are.
struct Rows<'a> {
    slice: &'a Packed,
    front: usize,
    end: usize,
    offsets: Option<ArrayVec<u16, SLICE_LEN>>,
}

impl<'a> Iterator for Rows<'a> {
    type Item = (u64, Element<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.front >= self.end {
            return None;
        }
        let [index, value] = self.slice.read_row(&mut self.front);
        Some((index_of(index), value))
    }
}

impl DoubleEndedIterator for Rows<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let all = || self.slice.offsets(2).map(|at| at as u16).collect();
        self.end = self.offsets.get_or_insert_with(all).pop()?.into();
        (self.front <= self.end).then(|| {
            let [index, value] = self.slice.row(self.end);
            (index_of(index), value)
        })
    }
}

impl Array {
    /// How many elements there are.
    pub fn count(&self) -> usize {
        self.0.count
    }

    /// The greatest index in use, plus one.
    pub fn len(&self) -> u64 {
        let (_, slice) = self.slice(MAX_INDEX);
        let last = slice.len().checked_sub(2);
        last.map_or(0, |last| {
            index_of(slice.get(slice.skip(Packed::START, last))) + 1
        })
    }

    /// Where the next element is appended. Past `MAX_INDEX`, there is no room for one.
    pub fn cursor(&self) -> u64 {
        self.0.cursor
    }

    pub fn set_cursor(&mut self, cursor: u64) {
        self.0.cursor = cursor;
    }

    pub fn get(&self, index: u64) -> Option<Text<'_>> {
        let (_, slice) = self.slice(index);
        let (at, is_there) = seek(slice, index);
        is_there.then(|| slice.get(slice.after(at)).text())
    }

    /// The elements in a range that is not empty.
    pub fn range(
        &self,
        range: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, Text<'_>)> {
        (self.elements(range)).map(|(index, value)| (index, value.text()))
    }

    /// The same, with integers that are not spelled out.
    #[inline]
    pub fn elements(
        &self,
        range: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, Element<'_>)> {
        let (bound, _) = self.slice(*range.start());
        let rest = self.0.rest.range(bound..=*range.end());
        ((bound == 0).then_some(&self.0.first).into_iter())
            .chain(rest.map(|(_, slice)| slice))
            .flat_map(rows)
            .filter(move |(index, _)| range.contains(index))
    }

    /// Returns whether the index was not in use.
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        loop {
            let (bound, slice) = self.slice(index);
            let (at, is_there) = seek(slice, index);
            let replaced = 2 * usize::from(is_there);
            let others = (slice.len() - replaced) / 2;
            let other_bytes = slice.end() - (slice.skip(at, replaced) - at);
            if others == 0 || (others < SLICE_LEN && other_bytes + value.len() <= SLICE_BYTES) {
                let row = [Element::Integer(index as i64), Element::of(value)];
                self.change(bound, |slice| slice.splice(at, replaced, row));
                return !is_there;
            }
            self.split(bound, index);
        }
    }

    /// Sets values from `first` on, and counts the indexes that were not in use. They must fit.
    pub fn set_from<'v>(
        &mut self,
        first: u64,
        values: impl ExactSizeIterator<Item = &'v [u8]>,
    ) -> usize {
        let are_appended = values.len() >= SLICE_LEN && first >= self.len();
        let (before, mut rows) = (self.count(), values.zip(first..=MAX_INDEX).peekable());
        while let Some((value, bound)) = rows.next() {
            if !are_appended {
                self.set(bound, value);
                continue;
            }
            // Past the last element, each slice is made at once.
            let (mut slice, mut next, mut size) = (Builder::default(), Some((value, bound)), 0);
            while let Some((value, index)) = next {
                slice.push(Element::Integer(index as i64));
                slice.push(Element::of(value));
                size += MAX_ROW_OVERHEAD + value.len();
                next = rows.next_if(|(value, _)| {
                    slice.len() < 2 * SLICE_LEN && size + value.len() <= SLICE_BYTES
                });
            }
            self.change(bound, |empty| *empty = slice.finish());
        }
        self.count() - before
    }

    /// Returns how many elements it removed. The range is not empty.
    pub fn remove(&mut self, range: RangeInclusive<u64>) -> usize {
        let (before, (start, end)) = (self.count(), range.into_inner());
        let mut below = Some(end);
        while let Some(index) = below.filter(|&index| index >= start) {
            let (bound, slice) = self.slice(index);
            let doomed = rows(slice).filter(|(index, _)| (start..=end).contains(index));
            let (doomed, (at, _)) = (2 * doomed.count(), seek(slice, start));
            if doomed == slice.len() {
                self.change(bound, std::mem::take);
                self.0.rest.remove(&bound);
            } else if doomed > 0 {
                self.change(bound, |slice| slice.splice(at, doomed, []));
            }
            below = bound.checked_sub(1);
        }
        before - self.count()
    }

    /// For each slice that has elements: how many, and how many indexes they span.
    pub fn slices(&self) -> impl Iterator<Item = (usize, u64)> {
        let slices = std::iter::once(&self.0.first).chain(self.0.rest.values());
        slices.filter_map(|slice| {
            let (last, _) = rows(slice).next_back()?;
            let first = index_of(slice.get(Packed::START));
            Some((slice.len() / 2, last - first + 1))
        })
    }

    pub fn slice_count(&self) -> usize {
        usize::from(self.0.first.len() > 0) + self.0.rest.len()
    }

    pub(super) fn walk_on(&mut self, mut each: impl FnMut(u64, Text)) -> bool {
        let Slices {
            first, rest, walk, ..
        } = &mut *self.0;
        let mut show =
            |slice: &Packed| rows(slice).for_each(|(index, value)| each(index, value.text()));
        let first_from = |bound| match bound {
            Bound::Unbounded => Some(0),
            _ => (rest.range((bound, Bound::Unbounded)).next()).map(|(&bound, _)| bound),
        };
        walk.step(|walk| {
            match walk.next(first_from) {
                Some(Next::Unchanged(bound)) => show(rest.get(&bound).unwrap_or(first)),
                Some(Next::Original(slice)) => show(&slice),
                None => return false,
            }
            true
        })
    }

    /// The slice that `index` belongs in, and its bound.
    fn slice(&self, index: u64) -> (u64, &Packed) {
        (self.0.rest.range(..=index).next_back())
            .map_or((0, &self.0.first), |(&bound, slice)| (bound, slice))
    }

    /// Changes the slice under `bound`, which is made if need be, and keeps the totals.
    fn change<R>(&mut self, bound: u64, change: impl FnOnce(&mut Packed) -> R) -> R {
        let all = &mut *self.0;
        let slice = match bound {
            0 => &mut all.first,
            _ => all.rest.entry(bound).or_default(),
        };
        if let Some(walk) = all.walk.get() {
            walk.keep(bound, || Some(slice.clone()));
        }
        (all.count, all.bytes) = (all.count - slice.len() / 2, all.bytes - slice.heap_size());
        let result = change(slice);
        (all.count, all.bytes) = (all.count + slice.len() / 2, all.bytes + slice.heap_size());
        result
    }

    /// Splits the slice under `bound` so that `index` has fewer neighbours. Only the part that
    /// `index` belongs in can be left empty. A lone element may be huge, and is never copied.
    fn split(&mut self, bound: u64, index: u64) {
        let indexes: ArrayVec<u64, SLICE_LEN> = rows(self.slice(bound).1).map(|it| it.0).collect();
        let is_last = self.slice(MAX_INDEX).0 == bound;
        let cut = match indexes[..] {
            [only] => only.max(index),
            // An array that is filled in order leaves full slices behind.
            [.., last] if is_last && index > last => index,
            _ => indexes[indexes.len() / 2],
        };
        let upper = self.change(bound, |slice| match seek(slice, cut) {
            (at, _) if at == slice.end() => Packed::default(),
            (Packed::START, _) => std::mem::take(slice),
            _ => {
                let [lower, upper] = slice.partition(2, |index| index_of(index) >= cut);
                *slice = lower;
                upper
            }
        });
        self.change(cut, |slice| *slice = upper);
    }
}

impl Collection for Array {
    fn heap_size(&self) -> usize {
        size_of::<Slices>() + self.0.bytes + self.0.rest.len() * SLICE_OVERHEAD
    }

    fn is_spent(&self) -> bool {
        self.count() == 0
    }

    fn has_parts(&self) -> bool {
        true
    }

    fn begin_walk(&mut self, ticket: Ticket) {
        self.0.walk = Walking::new(ticket, Ordered::up_to(self.slice(MAX_INDEX).0));
    }

    fn ticket(&self) -> Option<Ticket> {
        self.0.walk.ticket()
    }

    fn encoding(&self) -> &'static str {
        "sliced-array"
    }

    fn feature(&self) -> Feature {
        Feature::Array
    }

    fn small_block(&self) -> Option<&[u8]> {
        (self.0.rest.is_empty() && self.0.bytes <= SLICE_BYTES).then(|| self.0.first.block())
    }
}
