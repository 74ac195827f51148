//! The system's clocks, as the server's timeline.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::time::Now;

/// A clock that nobody can set, and that keeps counting while the machine is suspended.
#[cfg(target_os = "linux")]
const MONOTONIC: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(target_os = "macos")]
const MONOTONIC: ClockId = ClockId::CLOCK_MONOTONIC;

/// Slewing moves both clocks alike, so they drift this far apart only when the wall clock is set.
const STEP_MICROS: i64 = 2000;

/// The timeline starts out equal to Unix time, and parts from it when the wall clock steps.
pub struct Clock {
    /// What to add to the monotonic clock to get the timeline.
    origin: i64,
    unix_offset: i64,
}

impl Clock {
    pub fn new() -> Self {
        Self {
            origin: wall_ahead_of_monotonic(),
            unix_offset: 0,
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        Now {
            micros: micros(MONOTONIC) + self.origin,
            unix_offset: self.unix_offset,
        }
    }

    /// Follows the wall clock if it has been set, and returns by how many milliseconds.
    pub fn follow_wall_clock(&mut self) -> Option<i64> {
        let expected = self.origin + self.unix_offset * 1000;
        let is_step = |ahead: &i64| (ahead - expected).abs() > STEP_MICROS;
        // The quick reading is wrong if this thread was interrupted between its two halves.
        Some(micros(ClockId::CLOCK_REALTIME) - micros(MONOTONIC)).filter(is_step)?;
        let step =
            (Some(wall_ahead_of_monotonic()).filter(is_step)? - expected + 500).div_euclid(1000);
        self.unix_offset += step;
        Some(step)
    }
}

/// The monotonic clock, which all processes share. Unlike `Instant`, it counts a suspend.
pub fn uptime() -> Duration {
    Duration::from_micros(micros(MONOTONIC).unsigned_abs())
}

/// The difference between the clocks, from the least interrupted of a few readings.
fn wall_ahead_of_monotonic() -> i64 {
    let reading = || {
        let (before, wall, after) = (
            micros(MONOTONIC),
            micros(ClockId::CLOCK_REALTIME),
            micros(MONOTONIC),
        );
        (after - before, wall - before)
    };
    reading().min(reading()).min(reading()).1
}

#[inline]
fn micros(clock: ClockId) -> i64 {
    let time = clock_gettime(clock).expect("every supported system has this clock");
    time.tv_sec() * 1_000_000 + time.tv_nsec() / 1000
}
