//! The ID of a stream entry.

use arrayvec::ArrayString;

/// A Unix time in milliseconds, and a number that orders the entries of that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

impl Id {
    /// No entry has this ID.
    pub const ZERO: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    pub fn next(self) -> Option<Self> {
        Some(match self.sequence.checked_add(1) {
            Some(sequence) => Self::new(self.millis, sequence),
            None => Self::new(self.millis.checked_add(1)?, 0),
        })
    }

    pub fn previous(self) -> Option<Self> {
        Some(match self.sequence.checked_sub(1) {
            Some(sequence) => Self::new(self.millis, sequence),
            None => Self::new(self.millis.checked_sub(1)?, u64::MAX),
        })
    }

    #[inline]
    pub fn text(self) -> ArrayString<41> {
        let (mut text, mut digits) = (ArrayString::new(), itoa::Buffer::new());
        text.push_str(digits.format(self.millis));
        text.push('-');
        text.push_str(digits.format(self.sequence));
        text
    }
}
