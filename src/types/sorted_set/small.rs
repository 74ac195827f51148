//! A small sorted set: each member and then its score, packed in order.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::types::packed::{Element, Packed, Text, read_integer, width_of};

/// Redis's default `zset-max-listpack-entries`.
pub const MAX_LEN: usize = 128;

#[derive(Clone, Default)]
pub struct Small(Packed);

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

    /// The member must not be in the set.
    #[inline]
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let follows = |&at: &usize| {
            let held = self.score_at(at);
            held > score || (held == score && *self.0.get(at).text() > *member)
        };
        let at = self.0.offsets(2).find(follows).unwrap_or(self.0.end());
        let mut buffer = [0; 8];
        (self.0).splice(at, 0, [Element::of(member), encode(score, &mut buffer)]);
    }

    #[inline]
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let at = self.0.skip(Packed::START, 2 * ranks.start);
        self.0.splice(at, 2 * ranks.len(), []);
    }

    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Text<'_>, f64)> {
        // Elements can only be walked forwards, so their offsets are noted first.
        let offsets = self.0.offsets(2).take(ranks.end).skip(ranks.start);
        let offsets: ArrayVec<u16, MAX_LEN> = offsets.map(|at| at as u16).collect();
        offsets.into_iter().map(|at| self.item_at(at.into()))
    }

    pub fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        let items = self.0.offsets(2).map(|at| self.item_at(at));
        items
            .take_while(|(member, score)| is_before(member, *score))
            .count()
    }

    #[inline]
    fn item_at(&self, at: usize) -> (Text<'_>, f64) {
        (self.0.get(at).text(), self.score_at(at))
    }

    #[inline]
    fn score_at(&self, at: usize) -> f64 {
        decode(self.0.get(self.0.after(at)))
    }
}

/// Most scores are whole or have few decimals, and those take fewer than eight bytes. As in Redis's
/// small sorted sets, -0 becomes 0.
#[inline]
fn encode(score: f64, buffer: &mut [u8; 8]) -> Element<'_> {
    if score as i64 as f64 == score {
        return Element::Integer(score as i64);
    }
    let thousandths = (score * 1000.0).round() as i64;
    let width = width_of(thousandths);
    if width < 8 && thousandths as f64 / 1000.0 == score {
        *buffer = thousandths.to_le_bytes();
        Element::Bytes(&buffer[..width])
    } else {
        *buffer = score.to_le_bytes();
        Element::Bytes(buffer)
    }
}

#[inline]
fn decode(element: Element) -> f64 {
    match element {
        Element::Integer(whole) => whole as f64,
        Element::Bytes(bytes) => match bytes.try_into() {
            Ok(bits) => f64::from_le_bytes(bits),
            Err(_) => read_integer(bytes) as f64 / 1000.0,
        },
    }
}
