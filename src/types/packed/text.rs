//! A string that has been read out of a collection, without allocating.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

use arrayvec::ArrayString;

/// An element as a client sees it. One that is stored as an integer is spelled out.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    Stored(&'a [u8]),
    Digits(ArrayString<20>),
}

impl From<i64> for Text<'_> {
    #[inline]
    fn from(value: i64) -> Self {
        let mut digits = ArrayString::new();
        digits.push_str(itoa::Buffer::new().format(value));
        Self::Digits(digits)
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Digits(digits) => digits.as_bytes(),
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Text<'_> {}

impl Hash for Text<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}
