//! Hash values, and the order that they put keys in.

use std::hash::{BuildHasher, Hasher as _};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

/// Positions have 48 bits, so that a `SCAN` cursor is exact in JavaScript and Lua.
const POSITION_BITS: u32 = 48;
/// The bits of a position, after those that choose the segment, that choose the bucket.
const BUCKET_BITS: u32 = 24;
pub const MAX_DEPTH: u32 = POSITION_BITS - BUCKET_BITS;
pub const END: u64 = 1 << POSITION_BITS;

/// Each table has its own seed. With a shared one, copying a table in hash order would crowd
/// every key into one end of the other.
#[derive(Clone)]
pub struct Hasher(SeedableRandomState);

impl Hasher {
    pub fn new() -> Self {
        // In tests the thread's generator decides everything, so that a seed replays a failure.
        let shared = if cfg!(test) {
            SharedSeed::global_fixed()
        } else {
            SharedSeed::global_random()
        };
        Self(SeedableRandomState::with_seed(fastrand::u64(..), shared))
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        let mut hasher = self.0.build_hasher();
        hasher.write(key);
        Hash(hasher.finish())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hash(u64);

impl Hash {
    /// The key's place in hash order, which no resizing changes.
    #[inline]
    pub fn position(self) -> u64 {
        self.0 >> (u64::BITS - POSITION_BITS)
    }

    /// Never 0, which marks an empty slot.
    #[inline]
    pub fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }
}

/// The first `depth` bits of a position.
#[inline]
pub fn prefix(position: u64, depth: u32) -> usize {
    (position >> (POSITION_BITS - depth)) as usize
}

/// The positions that share their first `depth` bits with `start`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    pub start: u64,
    pub depth: u32,
}

impl Range {
    pub const ALL: Self = Self { start: 0, depth: 0 };

    fn width(self) -> u64 {
        END >> self.depth
    }

    pub fn end(self) -> u64 {
        self.start + self.width()
    }

    pub fn halves(self) -> [Self; 2] {
        let low = Self {
            depth: self.depth + 1,
            ..self
        };
        [
            low,
            Self {
                start: low.end(),
                ..low
            },
        ]
    }

    /// The range that this is a half of, and the other half.
    pub fn parent_and_sibling(self) -> Option<(Self, Self)> {
        let parent = Self {
            start: self.start & !self.width(),
            depth: self.depth.checked_sub(1)?,
        };
        Some((
            parent,
            Self {
                start: self.start ^ self.width(),
                ..self
            },
        ))
    }

    /// Which of `parts` equal parts of this range holds `position`.
    #[inline]
    pub fn part_of(self, position: u64, parts: usize) -> usize {
        let fraction = (position - self.start) >> (MAX_DEPTH - self.depth);
        ((fraction * parts as u64) >> BUCKET_BITS) as usize
    }

    /// The first position past that part.
    pub fn end_of_part(self, part: usize, parts: usize) -> u64 {
        let fraction = ((part as u64 + 1) << BUCKET_BITS).div_ceil(parts as u64);
        self.start + (fraction << (MAX_DEPTH - self.depth))
    }
}
