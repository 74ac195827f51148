//! The server's timeline.
//!
//! Deadlines live on a monotonic clock, so that setting the wall clock cannot end or stretch a
//! lease. Unix times are converted at the edges, with an offset that changes only when the wall
//! clock steps: what `PEXPIREAT` sets, `PEXPIRETIME` returns exactly.

/// A millisecond on the server's monotonic timeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(i64);

impl Instant {
    /// Earlier than any deadline. As the time, it makes nothing look expired.
    pub const DAWN: Self = Self(i64::MIN);
    /// Later than any deadline that can come due.
    pub const NEVER: Self = Self(i64::MAX);

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub const fn as_millis(self) -> i64 {
        self.0
    }

    pub const fn plus_millis(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    /// Negative if `earlier` is in fact later.
    pub const fn millis_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// One reading of the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Microseconds on the monotonic timeline.
    pub micros: i64,
    /// What to add to the timeline, in milliseconds, to get Unix time.
    pub unix_offset: i64,
}

impl Now {
    pub const fn instant(self) -> Instant {
        Instant(self.micros.div_euclid(1000))
    }

    /// As in Redis, a deadline's own millisecond still belongs to the lease.
    pub const fn is_past(self, deadline: Instant) -> bool {
        self.instant().0 > deadline.0
    }

    pub const fn unix_micros(self) -> i64 {
        self.micros + self.unix_offset * 1000
    }

    pub const fn unix_millis(self) -> i64 {
        self.unix_millis_of(self.instant())
    }

    pub const fn unix_millis_of(self, instant: Instant) -> i64 {
        instant.0.saturating_add(self.unix_offset)
    }

    pub const fn instant_of(self, unix_millis: i64) -> Instant {
        Instant(unix_millis.saturating_sub(self.unix_offset))
    }
}
