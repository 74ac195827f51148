//! Making [`Buckets`] of many rows at once, so that each bucket is allocated once, at its size.
//!
//! Rows are first gathered in piles, by the low bits of their hashes. A pile holds all the rows of
//! its buckets. It fits in the processor's cache, and is freed as soon as they are made.

use super::buckets::{Buckets, MAX_LOAD};
use super::{Builder, Element, HEADER, Packed};

const ROWS_IN_PILE: usize = 4096;
const MAX_PILES: usize = 512;

#[derive(Clone, Default)]
struct Pile {
    bytes: Vec<u8>,
    /// The low bits of each row's hash, and its size.
    rows: Vec<(u32, u32)>,
}

pub struct Loader<const N: usize> {
    buckets: Buckets<N>,
    piles: Vec<Pile>,
    len: usize,
}

impl<const N: usize> Loader<N> {
    /// It takes any number of rows, and little memory for those that do not come.
    pub fn expecting(len: usize) -> Self {
        let piles = (len / ROWS_IN_PILE).clamp(1, MAX_PILES).next_power_of_two();
        Self {
            buckets: Buckets::default(),
            piles: vec![Pile::default(); piles],
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The row is shorter than 4 GB.
    #[inline]
    pub fn add(&mut self, row: [Element; N]) {
        let (hash, mask) = (self.buckets.hash(&row[0].text()), self.piles.len() - 1);
        let pile = &mut self.piles[hash & mask];
        let start = pile.bytes.len();
        for element in row {
            element.encode().append_to(&mut pile.bytes);
        }
        (pile.rows).push((hash as u32, (pile.bytes.len() - start) as u32));
        self.len += 1;
    }

    /// Of rows with the same name, it keeps the first.
    pub fn finish(self) -> Buckets<N> {
        let (mut buckets, piles) = (self.buckets, self.piles.len());
        let count = (self.len * N).div_ceil(MAX_LOAD).max(piles);
        buckets.spread_over(count);
        let (mut draft, mut kept) = (Builder::default(), Vec::new());
        let (mut firsts, mut links) = (Vec::new(), Vec::new());
        for (number, pile) in self.piles.into_iter().enumerate() {
            // Each bucket's rows are linked in their order: to the next one, and to their bytes.
            firsts.clear();
            firsts.resize((count - number).div_ceil(piles), usize::MAX);
            links.resize(pile.rows.len(), (0, 0));
            let (mut start, bytes) = (pile.bytes.len(), Packed(pile.bytes.into()));
            for (row, &(hash, size)) in pile.rows.iter().enumerate().rev() {
                let first = &mut firsts[buckets.index_for(hash as usize) >> piles.ilog2()];
                start -= size as usize;
                links[row] = (std::mem::replace(first, row), start);
            }
            for (nth, mut row) in firsts.iter().copied().enumerate() {
                kept.clear();
                draft.bytes.truncate(HEADER);
                while let Some(&(hash, size)) = pile.rows.get(row) {
                    (row, start) = links[row];
                    let is_twin = |&(other, at)| other == hash && bytes.get(at) == bytes.get(start);
                    if !kept.iter().any(is_twin) {
                        kept.push((hash, start));
                        (draft.bytes).extend_from_slice(&bytes.0[start..][..size as usize]);
                    }
                }
                draft.count = kept.len() * N;
                if draft.count > 0 {
                    buckets.fill(nth * piles + number, draft.copy());
                }
            }
        }
        buckets.shrink();
        buckets
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::types::packed::any_text;

    #[test]
    fn it_keeps_the_first_row_of_each_name_whatever_it_expected() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (expected, len) in [(0, 0), (0, 9000), (40_000, 40_000), (usize::MAX, 50)] {
            let (mut loader, mut model) = (Loader::expecting(expected), HashMap::new());
            for value in 0..len {
                let name = any_text(&mut rng, len as u64, 140);
                loader.add([Element::of(&name), Element::Integer(value)]);
                model.entry(name).or_insert(Element::Integer(value));
            }
            let mut buckets = loader.finish();
            assert_eq!([buckets.len(), buckets.iter().count()], [model.len(); 2]);
            for (name, value) in model {
                assert_eq!(buckets.get(&name).map(|[_, value]| value), Some(value));
                assert!(buckets.remove(&name));
            }
            assert!(buckets.heap_size() < 200);
        }
    }
}
