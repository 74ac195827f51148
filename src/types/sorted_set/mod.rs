//! Members ordered by score, and then by their bytes. No score is NaN.
//!
//! A small set is packed. A large one has a table from member to score, and a counted tree that
//! holds the same items in order. Every kind of range is first turned into a range of ranks.

pub mod builder;
mod score;
mod small;
#[cfg(test)]
mod tests;
mod tree;
mod walk;

use super::collection::Depth;
use std::ops::{Bound, Range, RangeBounds};

use super::Collection;
use super::packed::{Either, Element, MAX_ELEMENT_LEN, Text, buckets::Buckets};
use super::walk::{Ticket, Walking};
use small::Small;
use tree::{Item, Tree};
use walk::Walk;

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Small(Small),
    Large(Box<Large>),
}

#[derive(Clone, Default)]
struct Large {
    scores: Buckets<2>,
    order: Tree,
    walk: Walking<Walk>,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Small(Small::default()))
    }
}

impl SortedSet {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Small(small) => small.len(),
            Form::Large(large) => large.scores.len(),
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Small(small) => small.find(member).map(|(_, score)| score),
            Form::Large(large) => large.scores.get(member).map(score_of),
        }
    }

    /// How many members come before this one, and its score.
    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Small(small) => small.find(member),
            Form::Large(large) => {
                let score = score_of(large.scores.get(member)?);
                let is_before = |item: &Item| item.is_before(member, score);
                Some((large.order.partition_point(is_before), score))
            }
        }
    }

    /// Adds a member or changes its score. Returns the score that it had.
    #[cfg(test)]
    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        self.update(member, |_| Some(score))
    }

    /// Gives the member the score that `choose` makes of its present one, if it makes any. Returns
    /// the score that it had.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let small = match &mut self.0 {
            Form::Small(small) => small,
            Form::Large(large) => return large.update(member, choose),
        };
        let (at, old) = small.locate(member).unzip();
        if let Some(score) = choose(old).filter(|&score| Some(score) != old) {
            if at.is_some() || (small.len() < small::MAX_LEN && member.len() <= MAX_ELEMENT_LEN) {
                small.put(at, member, score);
            } else {
                *self = self.iter().chain([(Text::Stored(member), score)]).collect();
            }
        }
        old
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Small(small) => (small.locate(member))
                .map(|(at, _)| small.remove_at(at))
                .is_some(),
            Form::Large(large) => large.remove(member),
        }
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Small(small) => small.remove_range(ranks),
            Form::Large(large) => large.order.drain(ranks, |item| {
                large.scores.remove(item.member());
                if let Some(walk) = large.walk.get() {
                    walk.note_removed(item);
                }
            }),
        }
    }

    /// The members at these ranks, which must exist, with their scores.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Text<'_>, f64)> {
        match &self.0 {
            Form::Small(small) => Either::Left(small.range(ranks)),
            Form::Large(large) => Either::Right(
                (large.order.range(ranks)).map(|item| (Text::Stored(item.member()), item.score)),
            ),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Text<'_>, f64)> {
        self.range(0..self.len())
    }

    /// The ranks of the members whose scores are in `scores`.
    pub fn ranks_by_score(&self, scores: impl RangeBounds<f64>) -> Range<usize> {
        self.ranks_between(
            |_, score| is_below(&score, scores.start_bound()),
            |_, score| is_within(&score, scores.end_bound()),
        )
    }

    /// The ranks of the members between two strings. It has a meaning only if all scores are equal.
    pub fn ranks_by_member(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        self.ranks_between(
            |member, _| is_below(&*member.text(), min),
            |member, _| is_within(&*member.text(), max),
        )
    }

    #[inline]
    fn ranks_between(
        &self,
        is_below: impl Fn(Element, f64) -> bool,
        is_within: impl Fn(Element, f64) -> bool,
    ) -> Range<usize> {
        let order = match &self.0 {
            Form::Small(small) => return small.ranks_between(is_below, is_within),
            Form::Large(large) => &large.order,
        };
        let start = order.partition_point(|it| is_below(Element::Bytes(it.member()), it.score));
        let end = order.partition_point(|it| is_within(Element::Bytes(it.member()), it.score));
        start..end.max(start)
    }

    pub fn random(&self) -> Option<(Text<'_>, f64)> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1).next()
    }

    /// Visits a few members from `cursor` on, or all of a small set. Returns the next cursor, which
    /// is 0 at the end.
    pub fn scan(&self, cursor: u64, mut each: impl FnMut(&[u8], f64)) -> u64 {
        if let Form::Large(large) = &self.0 {
            return (large.scores).scan(cursor, |row| each(&row[0].text(), score_of(row)));
        }
        (self.iter()).for_each(|(member, score)| each(&member, score));
        0
    }

    pub(super) fn walk_on(&mut self, mut each: impl FnMut(Text, f64)) -> bool {
        let Form::Large(large) = &mut self.0 else {
            return false;
        };
        let show = |item: &Item| each(Text::Stored(item.member()), item.score);
        (large.walk).step(|walk| walk.step(&large.order, large.scores.len(), show))
    }
}

impl Large {
    #[inline]
    fn update(
        &mut self,
        member: &[u8],
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let place = self.scores.find(member);
        let old = self.scores.at(place).map(score_of);
        if let Some(score) = choose(old).filter(|&score| Some(score) != old) {
            let mut item = match old {
                Some(old) => self.take_item(member, old),
                None => Item::new(member, score),
            };
            item.score = score;
            if let Some(walk) = self.walk.get() {
                walk.note_added(&item);
            }
            self.order.insert(item);
            (self.scores).put(
                place,
                [Element::of(member), score::encode(score, &mut [0; 8])],
            );
        }
        old
    }

    fn remove(&mut self, member: &[u8]) -> bool {
        let place = self.scores.find(member);
        let Some(score) = self.scores.at(place).map(score_of) else {
            return false;
        };
        self.take_item(member, score);
        self.scores.remove_at(place)
    }

    #[inline]
    fn take_item(&mut self, member: &[u8], score: f64) -> Item {
        let item = self.order.remove(member, score);
        if let Some(walk) = self.walk.get() {
            walk.note_removed(&item);
        }
        item
    }
}

#[inline]
fn score_of([_, score]: [Element; 2]) -> f64 {
    score::decode(score)
}

#[inline]
fn is_below<T: PartialOrd + ?Sized>(value: &T, min: Bound<&T>) -> bool {
    match min {
        Bound::Included(min) => value < min,
        Bound::Excluded(min) => value <= min,
        Bound::Unbounded => false,
    }
}

#[inline]
fn is_within<T: PartialOrd + ?Sized>(value: &T, max: Bound<&T>) -> bool {
    match max {
        Bound::Included(max) => value <= max,
        Bound::Excluded(max) => value < max,
        Bound::Unbounded => true,
    }
}

impl Collection for SortedSet {
    #[inline]
    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Small(small) => small.heap_size(),
            Form::Large(large) => {
                size_of::<Large>() + large.scores.heap_size() + large.order.size()
            }
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn small_block(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Small(small) => Some(small.0.block()),
            Form::Large(_) => None,
        }
    }

    #[inline]
    fn prefetch_member(&self, name: &[u8], depth: Depth) {
        if let Form::Large(large) = &self.0 {
            large.scores.prefetch(name, depth);
        }
    }

    fn has_parts(&self) -> bool {
        matches!(self.0, Form::Large(_))
    }

    fn begin_walk(&mut self, ticket: Ticket) {
        if let Form::Large(large) = &mut self.0 {
            large.walk = Walking::new(ticket, Walk::default());
        }
    }

    fn ticket(&self) -> Option<Ticket> {
        match &self.0 {
            Form::Large(large) => large.walk.ticket(),
            _ => None,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }
}
