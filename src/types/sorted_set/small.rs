//! A small sorted set: each member and then its score, packed in order.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::score::{decode, encode};
use crate::types::packed::{Element, Packed, Text};

/// Redis's default `zset-max-listpack-entries`.
pub const MAX_LEN: usize = 128;

#[derive(Clone, Default)]
pub struct Small(pub(super) Packed);

impl Small {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub fn heap_size(&self) -> usize {
        self.0.heap_size()
    }

    /// The member's rank and score.
    #[inline]
    pub fn find(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (rank, at) = self.0.find(Element::of(member), 2)?;
        Some((rank, self.score_at(at)))
    }

    /// The member's offset and score.
    #[inline]
    pub fn locate(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (_, at) = self.0.find(Element::of(member), 2)?;
        Some((at, self.score_at(at)))
    }

    /// Adds a member, or moves the one that is `at` an offset.
    #[inline]
    pub fn put(&mut self, at: Option<usize>, member: &[u8], score: f64) {
        let follows = |&at: &usize| {
            let held = self.score_at(at);
            held > score || (held == score && *self.0.get(at).text() > *member)
        };
        let to = self.0.offsets(2).find(follows).unwrap_or(self.0.end());
        // As in Redis's small sorted sets, -0 becomes 0.
        let mut buffer = [0; 8];
        let score = encode(score + 0.0, &mut buffer);
        match at.map(|at| self.0.relocate(at, 2, to)) {
            Some(at) => self.0.splice(self.0.after(at), 1, [score]),
            None => self.0.splice(to, 0, [Element::of(member), score]),
        }
    }

    #[inline]
    pub fn remove_at(&mut self, at: usize) {
        self.0.splice(at, 2, []);
    }

    #[inline]
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let at = self.0.skip(Packed::START, 2 * ranks.start);
        self.0.splice(at, 2 * ranks.len(), []);
    }

    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Text<'_>, f64)> {
        // Elements can only be walked forwards, so their offsets are noted first.
        let (mut offsets, mut at, mut steps) = (
            ArrayVec::<u16, MAX_LEN>::new(),
            Packed::START,
            2 * ranks.start,
        );
        for _ in ranks {
            (at, steps) = (self.0.skip(at, steps), 2);
            offsets.push(at as u16);
        }
        offsets.into_iter().map(|at| self.item_at(at.into()))
    }

    /// The ranks from the first that is not below a range to the first that is not within it.
    #[inline]
    pub fn ranks_between(
        &self,
        is_below: impl Fn(Element, f64) -> bool,
        is_within: impl Fn(Element, f64) -> bool,
    ) -> Range<usize> {
        let (mut ranks, mut at) = (0..0, Packed::START);
        while at < self.0.end() {
            let [member, score] = self.0.read_row(&mut at);
            let score = decode(score);
            if ranks.is_empty() && is_below(member, score) {
                ranks.start += 1;
            } else if !is_within(member, score) {
                break;
            }
            ranks.end += 1;
        }
        ranks
    }

    #[inline]
    fn item_at(&self, at: usize) -> (Text<'_>, f64) {
        let [member, score] = self.0.row(at);
        (member.text(), decode(score))
    }

    #[inline]
    fn score_at(&self, at: usize) -> f64 {
        decode(self.0.get(self.0.after(at)))
    }
}
