//! The name of a script.

use sha1::{Digest, Sha1};

/// A script's name: its SHA-1 in lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = Sha1::digest(source);
        let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 0xf;
        Self(std::array::from_fn(|index| {
            b"0123456789abcdef"[usize::from(nibble(index))]
        }))
    }

    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        // Lowers the case of letters, without a branch.
        let text: [u8; 40] = text.try_into().ok()?;
        Some(Self(text.map(|byte| byte | (byte & 0x40) >> 1)))
    }
}

impl AsRef<[u8]> for Sha {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
