//! A set of slots, laid out as the bus carries it.

use std::ops::RangeInclusive;

use crate::text::slot::SLOTS;

pub const BYTES: usize = SLOTS / 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotSet(pub(super) Box<[u8; BYTES]>);

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; BYTES]))
    }
}

impl SlotSet {
    pub fn all() -> Self {
        Self(Box::new([u8::MAX; BYTES]))
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot / 8)] & 1 << (slot % 8) != 0
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, slot: u16) -> bool {
        let is_new = !self.contains(slot);
        self.0[usize::from(slot / 8)] |= 1 << (slot % 8);
        is_new
    }

    pub fn remove(&mut self, slot: u16) {
        self.0[usize::from(slot / 8)] &= !(1 << (slot % 8));
    }

    pub fn is_empty(&self) -> bool {
        *self.0 == [0; BYTES]
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combined(other, |ours, theirs| ours & !theirs)
    }

    pub fn shared_with(&self, other: &Self) -> Self {
        self.combined(other, |ours, theirs| ours & theirs)
    }

    fn combined(&self, other: &Self, combine: impl Fn(u128, u128) -> u128) -> Self {
        let mut result = self.clone();
        for (ours, theirs) in result
            .0
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(other.0.as_chunks().0)
        {
            *ours = combine(u128::from_le_bytes(*ours), u128::from_le_bytes(*theirs)).to_le_bytes();
        }
        result
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        let words = self.0.as_chunks().0.iter().zip((0u16..).step_by(128));
        words.flat_map(|(&word, base)| {
            let mut word = u128::from_le_bytes(word);
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as u16)?;
                word &= word - 1;
                Some(base + bit)
            })
        })
    }

    /// The runs of consecutive slots.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let mut slots = self.iter().peekable();
        std::iter::from_fn(move || {
            let first = slots.next()?;
            let mut last = first;
            while let Some(next) = slots.next_if_eq(&(last + 1)) {
                last = next;
            }
            Some(first..=last)
        })
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| _ = set.insert(slot));
        set
    }
}
