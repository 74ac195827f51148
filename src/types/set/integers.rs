//! A sorted array of distinct integers, each as wide as the widest that it has held needs.

use crate::types::packed::{read_integer, resize_gap, width_of};

/// Redis's default `set-max-intset-entries`.
pub const MAX_LEN: usize = 512;
const MAX_INLINE: usize = 21;

#[derive(Clone)]
pub enum Integers {
    /// A few need no allocation of their own.
    Inline {
        width: u8,
        used: u8,
        bytes: [u8; MAX_INLINE],
    },
    Apart {
        width: u8,
        bytes: Box<[u8]>,
    },
}

impl Default for Integers {
    fn default() -> Self {
        Self::new(1, &[])
    }
}

impl Integers {
    #[inline]
    fn new(width: usize, encoded: &[u8]) -> Self {
        let (width, mut bytes) = (width as u8, [0; MAX_INLINE]);
        let Some(room) = bytes.get_mut(..encoded.len()) else {
            let bytes = encoded.into();
            return Self::Apart { width, bytes };
        };
        room.copy_from_slice(encoded);
        let used = encoded.len() as u8;
        Self::Inline { width, used, bytes }
    }

    /// `values` are distinct and ascending.
    pub fn of(values: &[i64]) -> Self {
        let width = values.iter().copied().map(width_of).max().unwrap_or(1);
        let mut encoded = Vec::with_capacity(width * values.len() + 8);
        for value in values {
            encoded.extend_from_slice(&value.to_le_bytes());
            encoded.truncate(encoded.len() - 8 + width);
        }
        Self::new(width, &encoded)
    }

    /// The width of an integer, and the bytes of them all.
    #[inline]
    fn parts(&self) -> (usize, &[u8]) {
        match self {
            Self::Inline { width, used, bytes } => ((*width).into(), &bytes[..(*used).into()]),
            Self::Apart { width, bytes } => ((*width).into(), bytes),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        let (width, bytes) = self.parts();
        bytes.len() / width
    }

    #[inline]
    pub fn block(&self) -> &[u8] {
        match self {
            Self::Inline { .. } => &[],
            Self::Apart { bytes, .. } => bytes,
        }
    }

    pub fn heap_size(&self) -> usize {
        match self {
            Self::Inline { .. } => 0,
            Self::Apart { bytes, .. } => bytes.len(),
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let (width, bytes) = self.parts();
        read_integer(&bytes[index * width..][..width])
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        let (width, bytes) = self.parts();
        bytes.chunks_exact(width).map(read_integer)
    }

    /// The index of `value`, or else the index to insert it at.
    #[inline]
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        fn search<const WIDTH: usize>(bytes: &[u8], value: i64) -> Result<usize, usize> {
            let (all, _) = bytes.as_chunks::<WIDTH>();
            all.binary_search_by(|held| read_integer(held).cmp(&value))
        }
        match self.parts() {
            (1, bytes) => search::<1>(bytes, value),
            (2, bytes) => search::<2>(bytes, value),
            (3, bytes) => search::<3>(bytes, value),
            (4, bytes) => search::<4>(bytes, value),
            (5, bytes) => search::<5>(bytes, value),
            (6, bytes) => search::<6>(bytes, value),
            (7, bytes) => search::<7>(bytes, value),
            (_, bytes) => search::<8>(bytes, value),
        }
    }

    /// Whether it has `value`. That is quick if the value is just past `index`, which moves there.
    #[inline]
    pub fn has_from(&self, index: &mut usize, value: i64) -> bool {
        let (width, bytes) = self.parts();
        let get = |index: usize| {
            bytes
                .get(index * width..(index + 1) * width)
                .map(read_integer)
        };
        if index
            .checked_sub(1)
            .and_then(get)
            .is_none_or(|before| before < value)
        {
            for _ in 0..4 {
                match get(*index) {
                    Some(held) if held < value => *index += 1,
                    held => return held == Some(value),
                }
            }
        }
        let found = self.search(value);
        *index = found.unwrap_or_else(|index| index);
        found.is_ok()
    }

    #[inline]
    pub fn insert_at(&mut self, index: usize, value: i64) {
        let width = self.parts().0.max(width_of(value));
        if width > self.parts().0 {
            self.widen(width);
        }
        self.splice(index * width, 0, &value.to_le_bytes()[..width]);
    }

    pub fn remove_at(&mut self, index: usize) {
        let (width, _) = self.parts();
        self.splice(index * width, width, &[]);
    }

    fn widen(&mut self, width: usize) {
        let encode = |value: i64| value.to_le_bytes().into_iter().take(width);
        *self = Self::new(width, &self.iter().flat_map(encode).collect::<Vec<_>>());
    }

    #[inline]
    fn splice(&mut self, at: usize, removed: usize, added: &[u8]) {
        if let Self::Apart { bytes, .. } = self {
            return resize_gap(bytes, at..at + removed, added.len()).copy_from_slice(added);
        }
        let (width, old) = self.parts();
        let (mut new, mut len) = ([0; MAX_INLINE + 8], 0);
        for part in [&old[..at], added, &old[at + removed..]] {
            new[len..][..part.len()].copy_from_slice(part);
            len += part.len();
        }
        *self = Self::new(width, &new[..len]);
    }
}
