//! HyperLogLog sketches, in the very bytes that Redis uses, since clients copy them as strings.
//!
//! ```text
//! | "HYLL" | 0 dense, 1 sparse | 3 unused | cached count, top bit set if stale | registers |
//! ```
//!
//! There are 16,384 registers. The dense form packs them in 6 bits each, lowest bit first. The
//! sparse form lists runs of equal registers:
//!
//! | bits | run |
//! |---|---|
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros |
//! | `1vvvvvnn` | n + 1 registers of v + 1 |
//!
//! Any string may be passed in, so nothing here trusts the runs to add up.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::sys::vector;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left to count zeros in.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

const MAGIC: &[u8] = b"HYLL";
const FORM: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..16;
const HEADER: usize = 16;
const STALE: u8 = 0x80;

const DENSE_SIZE: usize = HEADER + REGISTERS * 6 / 8;
/// Redis's default for `hll-sparse-max-bytes`.
const MAX_SPARSE_SIZE: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;

/// A sparse sketch of nothing.
pub const EMPTY: Sketch = Sketch(b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff");

/// The runs of a sparse sketch do not cover its registers exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corrupt;

/// What an element contributes: a register, and the least value that it must now have.
#[derive(Clone, Copy)]
pub struct Observation {
    index: usize,
    value: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur64a(element);
        Self {
            index: hash as usize % REGISTERS,
            value: (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1,
        }
    }
}

/// A string with a sound header.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let is_sound = bytes.len() >= HEADER
            && bytes.starts_with(MAGIC)
            && matches!(
                (bytes[FORM], bytes.len()),
                (SPARSE, _) | (DENSE, DENSE_SIZE)
            );
        is_sound.then_some(Self(bytes))
    }

    pub fn is_dense(self) -> bool {
        self.0[FORM] == DENSE
    }

    pub fn cached_count(self) -> Option<u64> {
        let cache = self.0[CACHE].try_into().ok()?;
        (self.0[CACHE.end - 1] & STALE == 0).then(|| u64::from_le_bytes(cache))
    }

    /// Whether a dense sketch would be changed by this.
    pub fn is_raised_by(self, seen: Observation) -> bool {
        dense_register(self.0, seen.index) < seen.value
    }

    pub fn to_draft(self) -> Draft {
        // With room for a few more runs.
        let mut bytes = Vec::with_capacity(self.0.len() + 64);
        bytes.extend_from_slice(self.0);
        Draft {
            bytes,
            resume: (HEADER, 0),
        }
    }

    /// Estimates the number of distinct elements.
    pub fn count(self) -> Result<u64, Corrupt> {
        if self.is_dense() {
            let mut registers = Registers::default();
            return registers.merge(self).map(|()| registers.count());
        }
        let mut histogram = [0; 64];
        self.each_run(|_, run| histogram[usize::from(run.value)] += run.len as u32)?;
        Ok(estimate(histogram))
    }

    /// Shows `each` the runs of a sparse sketch, each with the index of its first register.
    #[inline]
    fn each_run(self, mut each: impl FnMut(usize, Run)) -> Result<(), Corrupt> {
        let (mut codes, mut index) = (&self.0[HEADER..], 0);
        while !(codes.is_empty() && index == REGISTERS) {
            let fits = |(run, _): &(Run, usize)| index + run.len <= REGISTERS;
            let (run, size) = Run::read(codes).filter(fits).ok_or(Corrupt)?;
            each(index, run);
            (codes, index) = (&codes[size..], index + run.len);
        }
        Ok(())
    }
}

/// Stores the count in a sketch's header.
pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[CACHE].copy_from_slice(&count.to_le_bytes());
}

/// Adds to a dense sketch where it lies, and returns whether that changed it.
pub fn raise_dense(sketch: &mut [u8], seen: Observation) -> bool {
    let old = dense_register(sketch, seen.index);
    if old < seen.value {
        let (at, shift) = dense_place(seen.index);
        let flipped = (u16::from(old ^ seen.value) << shift).to_le_bytes();
        for (byte, flips) in sketch[at..].iter_mut().zip(flipped) {
            *byte ^= flips;
        }
        sketch[CACHE.end - 1] |= STALE;
    }
    old < seen.value
}

fn dense_place(index: usize) -> (usize, usize) {
    (HEADER + index * 6 / 8, index * 6 % 8)
}

fn dense_register(sketch: &[u8], index: usize) -> u8 {
    let (at, shift) = dense_place(index);
    let pair = [sketch[at], sketch.get(at + 1).copied().unwrap_or(0)];
    (u16::from_le_bytes(pair) >> shift) as u8 & 0x3f
}

/// Equal registers in a row.
#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    /// The run that `bytes` begins with, and its size.
    #[inline]
    fn read(bytes: &[u8]) -> Option<(Self, usize)> {
        let (value, len, size) = match *bytes {
            [code @ 0x80..=0xff, ..] => ((code >> 2 & 0x1f) + 1, usize::from(code & 3), 1),
            [code @ 0..=0x3f, ..] => (0, code.into(), 1),
            [high, low, ..] => (0, usize::from(high & 0x3f) << 8 | usize::from(low), 2),
            _ => return None,
        };
        let len = len + 1;
        Some((Self { value, len }, size))
    }

    fn encode(self) -> ArrayVec<u8, 2> {
        match (self.value, self.len.checked_sub(1)) {
            (_, None) => ArrayVec::new(),
            (0, Some(n @ ..64)) => ArrayVec::from_iter([n as u8]),
            (0, Some(n)) => (0x4000 | n as u16).to_be_bytes().into(),
            (value, Some(n)) => ArrayVec::from_iter([0x80 | (value - 1) << 2 | n as u8]),
        }
    }
}

/// A copy of a sketch to work on, so that finding it corrupt half way leaves the original as it was.
pub struct Draft {
    bytes: Vec<u8>,
    /// The offset of a run before the latest change, and the index of its first register.
    resume: (usize, usize),
}

impl Draft {
    /// Returns whether it changed.
    pub fn raise(&mut self, seen: Observation) -> Result<bool, Corrupt> {
        if self.bytes[FORM] == SPARSE
            && let Some(has_changed) = self.raise_sparse(seen)?
        {
            return Ok(has_changed);
        }
        self.make_dense()?;
        Ok(raise_dense(&mut self.bytes, seen))
    }

    fn make_dense(&mut self) -> Result<(), Corrupt> {
        if self.bytes[FORM] == SPARSE {
            let mut registers = Registers::default();
            registers.merge(Sketch(&self.bytes))?;
            self.become_dense(&registers);
        }
        Ok(())
    }

    pub fn become_dense(&mut self, registers: &Registers) {
        self.bytes.resize(DENSE_SIZE, 0);
        self.bytes[FORM] = DENSE;
        registers.store_in(&mut self.bytes);
    }

    /// The string to store, with its cached count marked as stale.
    pub fn finish(mut self) -> Vec<u8> {
        self.bytes[CACHE.end - 1] |= STALE;
        self.bytes
    }

    /// Splits the run that holds the register. `None` if the sparse form cannot take the change.
    fn raise_sparse(&mut self, seen: Observation) -> Result<Option<bool>, Corrupt> {
        if seen.value > MAX_SPARSE_VALUE {
            return Ok(None);
        }
        let is_past = |&(at, index): &(usize, usize)| {
            Run::read(&self.bytes[at..]).is_some_and(|(run, _)| index + run.len <= seen.index)
        };
        let mut previous = Some(self.resume).filter(is_past).unwrap_or((HEADER, 0));
        let (mut at, mut index) = previous;
        let (run, size) = loop {
            let (run, size) = Run::read(&self.bytes[at..]).ok_or(Corrupt)?;
            if seen.index < index + run.len {
                break (run, size);
            }
            (previous, at, index) = ((at, index), at + size, index + run.len);
        };
        let within = seen.index - index;
        self.resume = previous;
        if run.value >= seen.value {
            return Ok(Some(false));
        }
        let parts = [
            (run.value, within),
            (seen.value, 1),
            (run.value, run.len - within - 1),
        ];
        let codes: ArrayVec<u8, 5> = (parts.into_iter())
            .flat_map(|(value, len)| Run { value, len }.encode())
            .collect();
        if codes.len() > size && self.bytes.len() + codes.len() - size > MAX_SPARSE_SIZE {
            return Ok(None);
        }
        self.bytes.splice(at..at + size, codes);
        self.join_runs(previous.0);
        Ok(Some(true))
    }

    /// Joins equal runs from `at` on. The bytes equal Redis's only if this, too, stops after five
    /// steps and leaves runs of zeros apart.
    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..5 {
            let Some((mut run, size)) = Run::read(&self.bytes[at..]) else {
                return;
            };
            match Run::read(&self.bytes[at + size..]) {
                Some((next, _))
                    if run.value > 0
                        && next.value == run.value
                        && run.len + next.len <= MAX_VALUE_RUN =>
                {
                    run.len += next.len;
                    self.bytes.splice(at..at + 2, run.encode());
                }
                _ => at += size,
            }
        }
    }
}

/// The union of some sketches, unpacked to a byte for each register.
pub struct Registers(Box<[u8]>);

impl Default for Registers {
    fn default() -> Self {
        Self(vec![0; REGISTERS].into())
    }
}

impl Registers {
    pub fn merge(&mut self, sketch: Sketch) -> Result<(), Corrupt> {
        if sketch.is_dense() {
            let (packed, _) = sketch.0[HEADER..].as_chunks();
            vector::raise_to_sixes(self.0.as_chunks_mut().0, packed);
            return Ok(());
        }
        sketch.each_run(|start, run| {
            if run.value > 0 {
                for register in self.0[start..].iter_mut().take(run.len) {
                    *register = run.value.max(*register);
                }
            }
        })
    }

    /// Overwrites a dense sketch.
    pub fn store_in(&self, sketch: &mut [u8]) {
        vector::pack_sixes(sketch[HEADER..].as_chunks_mut().0, self.0.as_chunks().0);
        sketch[CACHE.end - 1] |= STALE;
    }

    /// What would raise an empty sketch to this one.
    pub fn observations(&self) -> impl Iterator<Item = Observation> {
        let words = self.0.as_chunks::<8>().0.iter().zip((0..).step_by(8));
        (words.filter(|(word, _)| **word != [0; 8]))
            .flat_map(|(word, start)| word.iter().zip(start..))
            .filter(|&(&value, _)| value > 0)
            .map(|(&value, index)| Observation { index, value })
    }

    /// Estimates the number of distinct elements.
    pub fn count(&self) -> u64 {
        let rows = self.0.as_chunks().0.try_into();
        estimate(vector::histogram(rows.expect("there are 128 times 128")))
    }
}

/// Otmar Ertl's improved raw estimator, from how many registers have each value.
fn estimate(histogram: [u32; 64]) -> u64 {
    let (m, histogram) = (REGISTERS as f64, histogram.map(f64::from));
    let saturated = m * tau((m - histogram[RANK_BITS + 1]) / m);
    let middle = histogram[1..=RANK_BITS].iter().rev();
    let sum = middle.fold(saturated, |sum, count| (sum + count) * 0.5);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * m * m / (sum + m * sigma(histogram[0] / m))).round() as i64 as u64
}

/// Corrects for the share `x` of registers that are still zero.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut weight) = (x, 1.0);
    loop {
        x *= x;
        if sum + x * weight == sum {
            return sum;
        }
        sum += x * weight;
        weight *= 2.0;
    }
}

/// Corrects for the share `1 - x` of registers that can rise no further.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut sum, mut weight) = (1.0 - x, 1.0);
    loop {
        (x, weight) = (x.sqrt(), weight * 0.5);
        let term = (1.0 - x).powi(2) * weight;
        if sum - term == sum {
            return sum / 3.0;
        }
        sum -= term;
    }
}

/// Austin Appleby's MurmurHash64A, with the seed that the format prescribes.
fn murmur64a(bytes: &[u8]) -> u64 {
    let scramble = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = 0xadc8_3b19 ^ scramble(bytes.len() as u64);
    for &word in words {
        hash = scramble(hash ^ scramble(fold(scramble(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        let mut word = [0; 8];
        word[..tail.len()].copy_from_slice(tail);
        hash = scramble(hash ^ u64::from_le_bytes(word));
    }
    fold(scramble(fold(hash)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unpack(draft: &Draft) -> Result<Registers, Corrupt> {
        let mut registers = Registers::default();
        registers.merge(Sketch::new(&draft.bytes).unwrap())?;
        Ok(registers)
    }

    #[test]
    fn both_forms_hold_what_an_array_would() {
        let (mut draft, mut model) = (EMPTY.to_draft(), [0; REGISTERS]);
        for n in 1..=20_000u32 {
            let seen = Observation::of(&n.to_le_bytes());
            assert_eq!(draft.raise(seen), Ok(model[seen.index] < seen.value));
            model[seen.index] = model[seen.index].max(seen.value);
            if n % 500 == 0 {
                let registers = unpack(&draft).unwrap();
                assert!(*registers.0 == model);
                assert_eq!(Sketch(&draft.bytes).count(), Ok(registers.count()));
                assert!(registers.count().abs_diff(n.into()) < u64::from(n) / 30);
                assert_eq!(Sketch(&draft.bytes).is_dense(), n >= 2000);
            }
        }
    }

    #[test]
    fn damaged_runs_never_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut draft = EMPTY.to_draft();
            draft.bytes.truncate(rng.usize(HEADER..=HEADER + 2));
            (0..rng.u8(..9)).for_each(|_| draft.bytes.push(rng.u8(..)));
            (0..5u8).for_each(|n| _ = draft.raise(Observation::of(&[n])));
            _ = unpack(&draft).map(|registers| registers.count());
        }
    }
}
