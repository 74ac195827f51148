//! The bytes of a chunk. The first few lie in the list itself, so a tiny list allocates nothing.

use std::ops::{Deref, DerefMut};

use super::element::size_class;

/// What fits beside the tag, in the room that the other variant needs anyway.
const INLINE: usize = 23;

#[derive(Clone)]
pub enum Buffer {
    Inline([u8; INLINE]),
    Heap(Box<[u8]>),
}

impl Default for Buffer {
    fn default() -> Self {
        Self::Inline([0; INLINE])
    }
}

impl Buffer {
    /// Begins with `bytes`, and is at least `len` long.
    pub fn new(bytes: &[u8], len: usize) -> Self {
        let mut buffer = match len {
            ..=INLINE => Self::default(),
            _ => Self::Heap(vec![0; size_class(len)].into()),
        };
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        match self {
            Self::Inline(_) => 0,
            Self::Heap(bytes) => bytes.len(),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Heap(bytes) => bytes,
        }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Heap(bytes) => bytes,
        }
    }
}
