//! The engine's clock, which a test may put ahead of the host's, and a group sets to its own timeline.

use crate::time::{Instant, Now};

/// The host's clock, plus however far it has been advanced.
#[derive(Default)]
pub struct Clock {
    pub skew_millis: i64,
    /// In a group, what gives Unix time. It changes only between two entries.
    pub unix_offset: Option<i64>,
}

impl Clock {
    /// The engine's time, given the host's.
    #[inline]
    pub fn at(&self, now: Now) -> Now {
        Now {
            micros: now.micros + self.skew_millis * 1000,
            unix_offset: self.unix_offset.unwrap_or(now.unix_offset),
        }
    }

    /// What the host's clock reads at `instant`.
    pub fn on_host(&self, instant: Instant) -> Instant {
        instant.plus_millis(-self.skew_millis)
    }
}
