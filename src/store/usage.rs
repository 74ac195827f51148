//! How lately and how often each key is used, in the stamp of its record.
//!
//! A stamp is the time in steps of 16 ms, which wraps after 49 days. While uses are counted, its
//! low byte is the count instead, on Redis's logarithmic scale.

use crate::table::STAMP_BITS;
use crate::time::Now;

const MASK: u32 = (1 << STAMP_BITS) - 1;
const STEP_MICROS: i64 = 1 << 14;
const COUNT: u32 = 0xff;
/// A new key's count, which gives it time to be used.
const FIRST_COUNT: u32 = 5;

#[derive(Clone, Copy)]
pub struct Counting {
    pub log_factor: u32,
    pub decay_minutes: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub counting: Option<Counting>,
    /// Only a change is a use, and a lookup is not.
    pub is_by_change: bool,
}

#[inline]
fn clock(now: Now) -> u32 {
    (now.micros >> STEP_MICROS.ilog2()) as u32 & MASK
}

impl Usage {
    #[inline]
    pub(super) fn first(self, now: Now) -> u32 {
        self.stamp(now, FIRST_COUNT)
    }

    #[inline]
    fn stamp(self, now: Now, count: u32) -> u32 {
        match self.counting {
            None => clock(now),
            Some(_) => clock(now) & !COUNT | count,
        }
    }

    #[inline]
    pub(super) fn after_use(self, stamp: u32, now: Now) -> u32 {
        let Some(counting) = self.counting else {
            return clock(now);
        };
        let count = self.frequency(stamp, now);
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(counting.log_factor);
        self.stamp(
            now,
            count + u32::from(count < COUNT && fastrand::u64(..=odds) == 0),
        )
    }

    /// The stamp with what a file or `RESTORE` says of a key, as far as that is being kept.
    pub(super) fn told(self, now: Now, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        match (self.counting, idle_seconds, frequency) {
            (None, Some(seconds), _) => {
                let steps = seconds
                    .saturating_mul(1_000_000)
                    .div_ceil(STEP_MICROS as u64);
                clock(now).wrapping_sub(steps.min(u64::from(MASK / 2)) as u32) & MASK
            }
            (_, _, count) => self.stamp(now, count.map_or(FIRST_COUNT, u32::from)),
        }
    }

    #[inline]
    pub fn idle_micros(self, stamp: u32, now: Now) -> i64 {
        let unused = if self.counting.is_some() { COUNT } else { 0 };
        // A count that is read as a time may lie a little ahead.
        let steps = (clock(now) | COUNT).wrapping_sub(stamp & !unused) & MASK;
        i64::from(steps.saturating_sub(!clock(now) & COUNT)) * STEP_MICROS
    }

    /// A stamp is up to one step early or late, which must not make a whole second less.
    pub fn idle_seconds(self, stamp: u32, now: Now) -> i64 {
        (self.idle_micros(stamp, now) + STEP_MICROS) / 1_000_000
    }

    /// The count, less one for each period of decay that has ended since the last use.
    #[inline]
    pub fn frequency(self, stamp: u32, now: Now) -> u32 {
        let minutes = self.counting.map_or(0, |counting| counting.decay_minutes);
        // Counted stamps are too coarse to tell a short time.
        let coarse = |now: Now| now.micros & !(STEP_MICROS * 256 - 1);
        let idle = self.idle_micros(
            stamp,
            Now {
                micros: coarse(now),
                ..now
            },
        );
        if idle == 0 || minutes == 0 {
            return stamp & COUNT;
        }
        let period = |micros: i64| micros / 60_000_000;
        let ended = (period(coarse(now)) - period(coarse(now) - idle)) as u32 / minutes;
        (stamp & COUNT).saturating_sub(ended)
    }
}
