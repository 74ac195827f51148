//! A short sequence of strings in one allocation of exactly its size.
//!
//! Two bytes count the elements, and each element begins with a tag:
//!
//! | tag | element |
//! |---|---|
//! | 0 to 127 | a string of that length |
//! | 128 to 135 | an integer, in the 1 to 8 bytes that follow |
//! | 136 | a longer string, after four bytes of length |
//! | 137 to 255 | an integer from 0 to 118 |
//!
//! An element has only one encoding, so a search compares bytes and decodes nothing. Elements are
//! addressed by their offsets, which any change invalidates.

pub mod buckets;
mod either;
pub mod loader;
mod text;

use std::hash::BuildHasher;
use std::ops::Range;

pub use either::Either;
pub use text::Text;

use crate::text::number::parse_i64;

/// As in Redis, a collection with a longer element than this is not kept packed.
pub const MAX_ELEMENT_LEN: usize = 64;

const HEADER: usize = 2;
const INTEGER: u8 = 128;
const LONG: u8 = 136;
const TINY: u8 = 137;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Element<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    /// The element that reads back as `text`.
    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        parse_i64(text).map_or(Self::Bytes(text), Self::Integer)
    }

    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Integer(value) => value.into(),
            Self::Bytes(bytes) => Text::Stored(bytes),
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(value),
            Self::Bytes(_) => None,
        }
    }

    #[inline]
    fn encode(self) -> Encoded<'a> {
        let (tag, word, width, tail): (_, _, _, &[u8]) = match self {
            Self::Integer(value @ 0..=118) => (TINY + value as u8, 0, 0, &[]),
            Self::Integer(value) => {
                let width = width_of(value);
                (INTEGER + width as u8 - 1, value, width, &[])
            }
            Self::Bytes(bytes) if bytes.len() < INTEGER.into() => (bytes.len() as u8, 0, 0, bytes),
            Self::Bytes(bytes) => (LONG, bytes.len() as i64, 4, bytes),
        };
        Encoded {
            tag,
            word: word.to_le_bytes(),
            width,
            tail,
        }
    }
}

/// An element's bytes: the tag, `width` bytes of the word, and a string that need not be copied.
struct Encoded<'a> {
    tag: u8,
    word: [u8; 8],
    width: usize,
    tail: &'a [u8],
}

impl Encoded<'_> {
    #[inline]
    fn len(&self) -> usize {
        1 + self.width + self.tail.len()
    }

    /// `room` has its length.
    #[inline]
    fn write(&self, room: &mut [u8]) {
        room[0] = self.tag;
        let (word, tail) = room[1..].split_at_mut(self.width);
        if !word.is_empty() {
            word.copy_from_slice(&self.word[..self.width]);
        }
        if !tail.is_empty() {
            tail.copy_from_slice(self.tail);
        }
    }

    #[inline]
    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.tag);
        if self.width > 0 {
            // A copy of a fixed size needs no call to `memcpy`.
            bytes.extend_from_slice(&self.word);
            bytes.truncate(bytes.len() - 8 + self.width);
        }
        if !self.tail.is_empty() {
            bytes.extend_from_slice(self.tail);
        }
    }
}

/// Whether two strings are equal. Up to 16 bytes, it compares words and calls nothing.
#[inline(always)]
pub fn is_same(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.last_chunk::<N>() == b.last_chunk() && a.first_chunk::<N>() == b.first_chunk()
    }
    a.len() == b.len()
        && match b.len() {
            17.. => ends_match::<8>(a, b) && a == b,
            8.. => ends_match::<8>(a, b),
            4.. => ends_match::<4>(a, b),
            2.. => ends_match::<2>(a, b),
            _ => a.first() == b.first(),
        }
}

/// The fewest bytes that hold `value`.
#[inline]
pub fn width_of(value: i64) -> usize {
    let magnitude = value ^ (value >> 63);
    (i64::BITS - magnitude.leading_zeros()) as usize / 8 + 1
}

/// Reads a signed little-endian integer of 1 to 8 bytes.
#[inline(always)]
pub fn read_integer(bytes: &[u8]) -> i64 {
    let unused = 64 - 8 * bytes.len();
    // The two ends may overlap.
    let word = if let (Some(&low), Some(&high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        i64::from(u32::from_le_bytes(low)) | i64::from(u32::from_le_bytes(high)) << (32 - unused)
    } else {
        let byte = |at: usize| i64::from(bytes[at]) << (8 * at);
        byte(0) | byte(bytes.len() / 2) | byte(bytes.len() - 1)
    };
    word << unused >> unused
}

/// Makes `range` of an exactly sized buffer `len` bytes long, and returns those bytes.
#[inline]
pub fn resize_gap(buffer: &mut Box<[u8]>, range: Range<usize>, len: usize) -> &mut [u8] {
    if len != range.len() {
        let mut bytes = std::mem::take(buffer).into_vec();
        let (old_len, new_len) = (bytes.len(), bytes.len() - range.len() + len);
        bytes.reserve_exact(new_len.saturating_sub(old_len));
        if new_len > old_len {
            bytes.resize(new_len, 0);
        }
        bytes.copy_within(range.end..old_len, range.start + len);
        bytes.truncate(new_len);
        *buffer = bytes.into_boxed_slice();
    }
    &mut buffer[range.start..][..len]
}

#[derive(Clone, Debug, Default)]
pub struct Packed(Box<[u8]>);

impl Packed {
    /// The offset of the first element.
    pub const START: usize = HEADER;

    #[inline]
    pub fn len(&self) -> usize {
        (self.0.first_chunk()).map_or(0, |&count| u16::from_le_bytes(count).into())
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.0.len()
    }

    pub fn block(&self) -> &[u8] {
        &self.0
    }

    /// The offset past the last element.
    #[inline]
    pub fn end(&self) -> usize {
        self.0.len().max(HEADER)
    }

    /// The offset of the element after the one at `at`.
    #[inline(always)]
    pub fn after(&self, at: usize) -> usize {
        let tag = self.0[at];
        if tag < INTEGER {
            at + 1 + usize::from(tag)
        } else if tag < LONG {
            at + 2 + usize::from(tag - INTEGER)
        } else if tag > LONG {
            at + 1
        } else {
            self.after_long(at)
        }
    }

    #[cold]
    fn after_long(&self, at: usize) -> usize {
        at + 5 + read_integer(&self.0[at + 1..at + 5]) as u32 as usize
    }

    /// The offset `count` elements on from `at`.
    #[inline(always)]
    pub fn skip(&self, mut at: usize, count: usize) -> usize {
        for _ in 0..count {
            at = self.after(at);
        }
        at
    }

    #[inline]
    pub fn get(&self, mut at: usize) -> Element<'_> {
        self.read(&mut at)
    }

    /// The element at `at`, which moves past it.
    #[inline(always)]
    fn read(&self, at: &mut usize) -> Element<'_> {
        let (tag, start) = (self.0[*at], *at + 1);
        *at = self.after(*at);
        let body = &self.0[start..*at];
        if tag < INTEGER {
            Element::Bytes(body)
        } else if tag < LONG {
            Element::Integer(read_integer(body))
        } else if tag > LONG {
            Element::Integer((tag - TINY).into())
        } else {
            Element::Bytes(&body[4..])
        }
    }

    /// The offset of every `stride`th element.
    #[inline]
    pub fn offsets(&self, stride: usize) -> impl Iterator<Item = usize> {
        let mut at = HEADER;
        std::iter::from_fn(move || {
            let next = (at < self.0.len()).then(|| self.skip(at, stride))?;
            Some(std::mem::replace(&mut at, next))
        })
    }

    /// `N` elements from `at` on.
    #[inline]
    pub fn row<const N: usize>(&self, mut at: usize) -> [Element<'_>; N] {
        self.read_row(&mut at)
    }

    /// The same, and `at` moves past them.
    #[inline(always)]
    pub fn read_row<const N: usize>(&self, at: &mut usize) -> [Element<'_>; N] {
        let mut row = [Element::Integer(0); N];
        for element in &mut row {
            *element = self.read(at);
        }
        row
    }

    /// The elements, `N` at a time.
    #[inline]
    pub fn rows<const N: usize>(&self) -> impl Iterator<Item = [Element<'_>; N]> {
        let mut at = HEADER;
        std::iter::from_fn(move || (at < self.0.len()).then(|| self.read_row(&mut at)))
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.rows().map(|[element]| element)
    }

    /// Looks at every `stride`th element. Returns how many of those come before `wanted`, and its
    /// offset.
    #[inline(always)]
    pub fn find(&self, wanted: Element, stride: usize) -> Option<(usize, usize)> {
        let encoded = wanted.encode();
        let body = match wanted {
            Element::Integer(_) => &encoded.word[..encoded.width],
            Element::Bytes(bytes) => bytes,
        };
        let (mut index, mut at, size) = (0, HEADER, encoded.len());
        while let Some(&tag) = self.0.get(at) {
            // A predicted branch lets the processor go on before the tag has arrived.
            let next = if tag == encoded.tag && tag != LONG {
                if is_same(&self.0[at + 1..at + size], body) {
                    return Some((index, at));
                }
                at + size
            } else if tag == LONG && self.get(at) == wanted {
                return Some((index, at));
            } else {
                self.after(at)
            };
            (index, at) = (index + 1, self.skip(next, stride - 1));
        }
        None
    }

    /// Whether any two of every `stride`th element are equal.
    pub fn has_repeats(&self, stride: usize) -> bool {
        // A bit for each hash that has been seen spares most elements the search.
        let (mut seen, hasher) = ([0_u64; 64], foldhash::fast::FixedState::default());
        self.offsets(stride).any(|at| {
            let hash = hasher.hash_one(&self.0[at..self.after(at)]) >> 52;
            let (word, bit) = (&mut seen[hash as usize / 64], 1 << (hash % 64));
            let is_suspect = *word & bit != 0;
            *word |= bit;
            is_suspect
                && self
                    .find(self.get(at), stride)
                    .is_some_and(|(_, first)| first < at)
        })
    }

    /// Moves `count` elements from `at` on to before the element at `to`, and returns their offset.
    pub fn relocate(&mut self, at: usize, count: usize, to: usize) -> usize {
        let end = self.skip(at, count);
        if to <= at {
            self.0[to..end].rotate_right(end - at);
            to
        } else {
            self.0[at..to].rotate_left(end - at);
            to - (end - at)
        }
    }

    /// Replaces `removed` elements from `at` on with `added`.
    #[inline]
    pub fn splice<const N: usize>(&mut self, at: usize, removed: usize, added: [Element; N]) {
        let count = self.len() - removed + N;
        let added = added.map(Element::encode);
        let len = added.iter().map(Encoded::len).sum();
        let mut gap = if self.0.is_empty() {
            &mut resize_gap(&mut self.0, 0..0, HEADER + len)[HEADER..]
        } else {
            let end = self.skip(at, removed);
            resize_gap(&mut self.0, at..end, len)
        };
        for element in &added {
            let (room, rest) = gap.split_at_mut(element.len());
            element.write(room);
            gap = rest;
        }
        self.set_len(count);
    }

    #[inline]
    pub fn push<const N: usize>(&mut self, added: [Element; N]) {
        self.splice(self.end(), 0, added);
    }

    /// Adds the elements of `other`.
    pub fn append(&mut self, other: Self) {
        if self.0.is_empty() {
            *self = other;
        } else if let Some(added) = other.0.get(HEADER..) {
            let end = self.0.len();
            resize_gap(&mut self.0, end..end, added.len()).copy_from_slice(added);
            self.set_len(self.len() + other.len());
        }
    }

    /// The rows of `stride` elements whose first `is_chosen` does not hold for, and the others.
    pub fn partition(&self, stride: usize, is_chosen: impl Fn(Element) -> bool) -> [Self; 2] {
        let (mut parts, mut at) = ([(); 2].map(|()| Builder::new(self.0.len())), HEADER);
        while at < self.0.len() {
            let start = at;
            let part = &mut parts[usize::from(is_chosen(self.read(&mut at)))];
            at = self.skip(at, stride - 1);
            part.bytes.extend_from_slice(&self.0[start..at]);
            part.count += stride;
        }
        parts.map(Builder::finish)
    }

    #[inline]
    fn set_len(&mut self, count: usize) {
        let count = u16::try_from(count).expect("only short sequences are packed");
        self.0[..HEADER].copy_from_slice(&count.to_le_bytes());
    }
}

impl<'a> FromIterator<Element<'a>> for Packed {
    fn from_iter<I: IntoIterator<Item = Element<'a>>>(elements: I) -> Self {
        let mut builder = Builder::new(256);
        (elements.into_iter()).for_each(|element| builder.push(element));
        builder.finish()
    }
}

/// Packs many elements without reallocating for each.
pub struct Builder {
    bytes: Vec<u8>,
    count: usize,
}

impl Default for Builder {
    /// With room for most small collections.
    fn default() -> Self {
        Self::new(512)
    }
}

impl Builder {
    fn new(capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend([0; HEADER]);
        Self { bytes, count: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn push(&mut self, element: Element) {
        element.encode().append_to(&mut self.bytes);
        self.count += 1;
    }

    /// `None` if two of its rows of `stride` elements begin alike.
    pub fn finish_distinct(self, stride: usize) -> Option<Packed> {
        let packed = self.finish();
        (!packed.has_repeats(stride)).then_some(packed)
    }

    pub fn finish(self) -> Packed {
        self.copy()
    }

    fn copy(&self) -> Packed {
        // A copy, since an allocator may keep all of a block that is shrunk.
        let mut packed = Packed(self.bytes.as_slice().into());
        packed.set_len(self.count);
        packed
    }
}

/// One of `choices` strings for a test: integers of every width, and text up to `max_len` long.
#[cfg(test)]
pub fn any_text(rng: &mut fastrand::Rng, choices: u64, max_len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(rng.u64(..choices));
    if max_len == 0 || rng.bool() {
        (rng.i64(..) >> rng.u32(..64)).to_string().into_bytes()
    } else {
        (0..rng.usize(..=max_len)).map(|_| rng.u8(..)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_that_differ_in_one_byte_are_told_apart() {
        for len in 0..40 {
            let text = vec![7; len];
            assert!(is_same(&text, &text.clone()) && !is_same(&text, &[7; 40]));
            for at in 0..len {
                let mut other = text.clone();
                other[at] = 8;
                assert!(!is_same(&text, &other));
            }
        }
    }

    #[test]
    fn behaves_like_a_vector() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut packed, mut model) = (Packed::default(), Vec::new());
        for _ in 0..3000 {
            let (text, index) = (any_text(&mut rng, 300, 300), rng.usize(..=model.len()));
            let found = packed.find(Element::of(&text), 1).map(|(index, _)| index);
            assert_eq!(found, model.iter().position(|held| *held == text));

            let removed = rng.usize(..=model.len() / 20).min(model.len() - index);
            let at = packed.skip(Packed::START, index);
            packed.splice(at, removed, [Element::of(&text)]);
            model.splice(index..index + removed, [text]);
            assert_eq!(packed.len(), model.len());
            let copy: Packed = packed.iter().collect();
            assert!(copy.iter().map(|e| e.text().to_vec()).eq(model.clone()));
        }
    }
}
