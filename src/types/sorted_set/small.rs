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
        let offsets = self.0.offsets(2).take(ranks.end).skip(ranks.start);
        let offsets: ArrayVec<u16, MAX_LEN> = offsets.map(|at| at as u16).collect();
        offsets.into_iter().map(|at| self.item_at(at.into()))
    }

    pub fn partition_point(&self, is_before: impl Fn(Element, f64) -> bool) -> usize {
        (self.0.rows())
            .take_while(|&[member, score]| is_before(member, decode(score)))
            .count()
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
