//! How lists and streams store a string: as a tag of one byte, and a body.
//!
//! | tag | body |
//! |---|---|
//! | 0 to 146 | that many bytes |
//! | 147 to 246 | none: the string is a number from 0 to 99 |
//! | 247 to 254 | an integer of 1 to 8 bytes |
//! | 255 | a length of 4 bytes, the string, and the length again |
//!
//! Given its tag, a body can be measured from either end. A string has only one encoding.

use crate::types::Text;
use crate::types::packed::{Element, is_same, read_integer};

const TINY_INTEGER: u8 = 147;
const INTEGER: u8 = 247;
const LONG: u8 = 255;
const LENGTH: usize = size_of::<u32>();

#[inline(always)]
pub(in crate::types) fn decode(tag: u8, body: &[u8]) -> Text<'_> {
    element(tag, body).text()
}

#[inline(always)]
pub(in crate::types) fn element(tag: u8, body: &[u8]) -> Element<'_> {
    match tag {
        ..TINY_INTEGER => Element::Bytes(body),
        TINY_INTEGER..INTEGER => Element::Integer((tag - TINY_INTEGER).into()),
        INTEGER..LONG => Element::Integer(read_integer(body)),
        LONG => Element::Bytes(&body[LENGTH..body.len() - LENGTH]),
    }
}

/// A string that is ready to be written.
#[derive(Clone, Copy)]
pub(in crate::types) struct Encoded<'a> {
    pub tag: u8,
    text: &'a [u8],
    integer: i64,
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        Self::of(Element::of(text))
    }

    #[inline]
    pub fn of(element: Element<'a>) -> Self {
        let (text, integer): (&[u8], _) = match element {
            Element::Integer(value) => (&[], Some(value)),
            Element::Bytes(text) => (text, None),
        };
        let tag = match integer {
            Some(tiny @ 0..100) => TINY_INTEGER + tiny as u8,
            Some(integer) => {
                let magnitude_bits = i64::BITS - (integer ^ (integer >> 63)).leading_zeros();
                INTEGER + (magnitude_bits / 8) as u8
            }
            None if text.len() < TINY_INTEGER.into() => text.len() as u8,
            None => LONG,
        };
        let integer = integer.unwrap_or(0);
        Self { tag, text, integer }
    }

    /// Bytes of the tag and the body.
    #[inline]
    pub fn size(self) -> usize {
        1 + body_len(self.tag, || (self.text.len() as u32).to_le_bytes())
    }

    /// Whether a stored string is this one.
    #[inline(always)]
    pub fn is(self, tag: u8, body: &[u8]) -> bool {
        tag == self.tag
            && match tag {
                ..TINY_INTEGER => is_same(body, self.text),
                TINY_INTEGER..INTEGER => true,
                INTEGER..LONG => read_integer(body) == self.integer,
                LONG => body[LENGTH..body.len() - LENGTH] == *self.text,
            }
    }

    #[inline(always)]
    pub fn append_body(self, bytes: &mut Vec<u8>) {
        let (start, len) = (bytes.len(), self.size() - 1);
        match self.tag {
            ..TINY_INTEGER => bytes.extend_from_slice(self.text),
            TINY_INTEGER..LONG => bytes.extend((0..len).map(|at| (self.integer >> (8 * at)) as u8)),
            LONG => {
                bytes.resize(start + len, 0);
                self.write_body(&mut bytes[start..]);
            }
        }
    }

    #[inline]
    pub fn write_body(self, body: &mut [u8]) {
        match self.tag {
            ..TINY_INTEGER => body.copy_from_slice(self.text),
            TINY_INTEGER..LONG => body.copy_from_slice(&self.integer.to_le_bytes()[..body.len()]),
            LONG => {
                let length = (self.text.len() as u32).to_le_bytes();
                let (head, rest) = body.split_at_mut(LENGTH);
                let (text, tail) = rest.split_at_mut(self.text.len());
                head.copy_from_slice(&length);
                text.copy_from_slice(self.text);
                tail.copy_from_slice(&length);
            }
        }
    }
}

/// The length of the body that `bytes` begins with.
#[inline]
pub(in crate::types) fn first_body_len(tag: u8, bytes: &[u8]) -> usize {
    body_len(tag, || bytes.first_chunk().copied().unwrap_or_default())
}

/// The length of the body that `bytes` ends with.
#[inline]
pub(super) fn last_body_len(tag: u8, bytes: &[u8]) -> usize {
    body_len(tag, || bytes.last_chunk().copied().unwrap_or_default())
}

#[inline]
fn body_len(tag: u8, length: impl FnOnce() -> [u8; LENGTH]) -> usize {
    if tag < TINY_INTEGER {
        tag.into()
    } else if tag == LONG {
        std::hint::cold_path();
        u32::from_le_bytes(length()) as usize + 2 * LENGTH
    } else {
        tag.saturating_sub(INTEGER - 1).into()
    }
}

/// Rounds a size up to one that allocators hand out anyway: four steps to each doubling. Growing
/// by these steps is geometric, yet wastes nothing that an exact size would not.
pub(in crate::types) fn size_class(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 8).clamp(16, 4096))
}
