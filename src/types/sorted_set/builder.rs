//! Making a sorted set of many members at once. They are gathered in what become the leaves of its
//! tree, so members that come in order, or in its reverse, are neither compared much nor moved.

use std::cmp::Ordering;

use super::small::{MAX_LEN, Small};
use super::tree::{BUILT_WIDTH, Item, Tree};
use super::{Form, Large, SortedSet, score};
use crate::types::Repeated;
use crate::types::packed::loader::Loader;
use crate::types::packed::{self, Element, MAX_ELEMENT_LEN};

#[derive(Default)]
pub struct Builder {
    leaves: Vec<Vec<Item>>,
    len: usize,
    has_long_member: bool,
}

/// The members must be distinct.
impl<M: AsRef<[u8]>> FromIterator<(M, f64)> for SortedSet {
    fn from_iter<I: IntoIterator<Item = (M, f64)>>(items: I) -> Self {
        let mut builder = Builder::default();
        (items.into_iter()).for_each(|(member, score)| builder.add(member.as_ref(), score));
        builder.build()
    }
}

impl Builder {
    #[inline]
    pub fn add(&mut self, member: &[u8], score: f64) {
        self.has_long_member |= member.len() > MAX_ELEMENT_LEN;
        self.push(Item::new(member, score));
    }

    #[inline]
    fn push(&mut self, item: Item) {
        if self.len.is_multiple_of(BUILT_WIDTH) {
            self.leaves.push(Vec::with_capacity(BUILT_WIDTH));
        }
        self.leaves[self.len / BUILT_WIDTH].push(item);
        self.len += 1;
    }

    pub fn finish(self) -> Result<SortedSet, Repeated> {
        let (added, set) = (self.len, self.build());
        let has_repeats = match &set.0 {
            Form::Small(small) => small.0.has_repeats(2),
            Form::Large(large) => large.scores.len() < added,
        };
        if has_repeats { Err(Repeated) } else { Ok(set) }
    }

    fn build(mut self) -> SortedSet {
        self.sort();
        let (items, mut buffer) = (self.leaves.iter().flatten(), [0; 8]);
        if self.len <= MAX_LEN && !self.has_long_member {
            let mut draft = packed::Builder::default();
            items.for_each(|item| {
                draft.push(Element::of(item.member()));
                // As in Redis, a small set stores -0 as 0, and a large one keeps the sign.
                draft.push(score::encode(item.score + 0.0, &mut buffer));
            });
            return SortedSet(Form::Small(Small(draft.finish())));
        }
        let mut scores = Loader::expecting(self.len);
        items.for_each(|item| {
            let score = score::encode(item.score, &mut buffer);
            scores.add([Element::of(item.member()), score]);
        });
        // The leaf that is not full is at one end.
        for leaf in self.leaves.iter_mut().filter(|it| it.len() < BUILT_WIDTH) {
            *leaf = leaf.to_vec();
        }
        SortedSet(Form::Large(Box::new(Large {
            scores: scores.finish(),
            order: Tree::of(self.leaves),
            walk: Default::default(),
        })))
    }

    fn sort(&mut self) {
        let is_before = |a: &&Item, b: &&Item| a.is_before(b.member(), b.score);
        if self.leaves.iter().flatten().is_sorted_by(is_before) {
            return;
        }
        if self.leaves.iter().flatten().rev().is_sorted_by(is_before) {
            self.leaves.reverse();
            return self.leaves.iter_mut().for_each(|leaf| leaf.reverse());
        }
        let mut items = Vec::with_capacity(std::mem::take(&mut self.len));
        self.leaves.drain(..).for_each(|leaf| items.extend(leaf));
        items.sort_unstable_by(|a: &Item, b| {
            let by_score = a.score.partial_cmp(&b.score).unwrap_or(Ordering::Equal);
            by_score.then_with(|| a.member().cmp(b.member()))
        });
        items.into_iter().for_each(|item| self.push(item));
    }
}
