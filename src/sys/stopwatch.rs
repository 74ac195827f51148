//! A timer that is cheap enough to read for every command.
//!
//! Where the kernel itself trusts the processor's counter, it reads that directly, once it has seen
//! how fast that runs. Until then, and elsewhere, it asks the system's clock.

#![allow(unsafe_code)]

use std::time::{Duration, Instant};

const CALIBRATION: Duration = Duration::from_millis(50);
const CLOCK_SOURCE: &str = "/sys/devices/system/clocksource/clocksource0/current_clocksource";

pub struct Stopwatch {
    start: Instant,
    /// The counter at `start`, if it can be used.
    first_tick: Option<u64>,
    /// Nanoseconds a tick, times 2^32. It is 0 until it is known.
    scale: u64,
}

impl Stopwatch {
    pub fn new() -> Self {
        let is_trusted = std::fs::read(CLOCK_SOURCE).is_ok_and(|name| name == b"tsc\n");
        Self {
            start: Instant::now(),
            first_tick: ticks().filter(|_| is_trusted),
            scale: 0,
        }
    }

    pub fn calibrate(&mut self) {
        let (before, now, after) = (self.start.elapsed(), ticks(), self.start.elapsed());
        // A thread that was interrupted between these readings tries again later.
        if let (0, Some(first), Some(now)) = (self.scale, self.first_tick, now)
            && before > CALIBRATION
            && after - before < before / 1000
        {
            self.scale =
                ((before.as_nanos() << 32) / u128::from(now.wrapping_sub(first).max(1))) as u64;
        }
    }

    #[inline]
    pub fn nanos(&self) -> u64 {
        match (self.scale, self.first_tick, ticks()) {
            (scale @ 1.., Some(first), Some(now)) => {
                ((u128::from(now.wrapping_sub(first)) * u128::from(scale)) >> 32) as u64
            }
            _ => self.start.elapsed().as_nanos() as u64,
        }
    }
}

#[inline]
fn ticks() -> Option<u64> {
    // SAFETY: every x86-64 processor has this instruction, and it touches no memory.
    #[cfg(target_arch = "x86_64")]
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    return None;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_system_s_clock_once_it_is_calibrated() {
        let mut stopwatch = Stopwatch::new();
        std::thread::sleep(2 * CALIBRATION);
        stopwatch.calibrate();
        let clock = || stopwatch.start.elapsed().as_nanos() as u64;
        let (before, reading, after) = (clock(), stopwatch.nanos(), clock());
        assert!((before / 2..after * 2).contains(&reading));
    }
}
