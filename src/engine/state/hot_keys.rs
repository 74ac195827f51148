//! Which keys take most time and most bytes, in a session of `HOTKEYS`.

use std::time::Duration;

use foldhash::HashMap;

use super::command_stats::request_len;
use crate::engine::registry::Command;
use crate::resp::Args;
use crate::sys::process;
use crate::time::{Instant, Now};

/// How many keys a tally holds before the lighter half is dropped.
const MAX_KEYS: usize = 4096;
/// A longer key is counted under its beginning.
const MAX_KEY_LEN: usize = 1024;

/// The heaviest keys, in bounded memory. One that is dropped starts again from nothing, so a weight
/// may be too low, by little for a key that stands out.
#[derive(Default)]
pub struct Tally(HashMap<Box<[u8]>, u64>);

impl Tally {
    fn add(&mut self, key: &[u8], weight: u64) {
        let key = &key[..key.len().min(MAX_KEY_LEN)];
        if let Some(total) = self.0.get_mut(key) {
            return *total += weight;
        } else if self.0.len() == MAX_KEYS {
            let mut weights: Vec<u64> = self.0.values().copied().collect();
            let median = *weights.select_nth_unstable(MAX_KEYS / 2).1;
            self.0.retain(|_, weight| *weight > median);
        }
        self.0.insert(key.into(), weight);
    }

    pub fn heaviest(&self, count: usize) -> Vec<(&[u8], u64)> {
        let mut keys: Vec<_> = self
            .0
            .iter()
            .map(|(key, &weight)| (&**key, weight))
            .collect();
        keys.sort_unstable_by_key(|&(key, weight)| (std::cmp::Reverse(weight), key));
        keys.truncate(count);
        keys
    }
}

pub struct HotKeys {
    /// In nanoseconds; and in bytes. Each is there if it was asked for.
    pub by_time: Option<Tally>,
    pub by_bytes: Option<Tally>,
    /// How many keys are reported.
    pub count: usize,
    /// One command in so many is counted for its keys.
    pub sample: u32,
    pub deadline: Instant,
    pub total_nanos: u64,
    pub total_bytes: u64,
    pub started: Reading,
    pub stopped: Option<Reading>,
}

/// The time, and the process's CPU time so far in the kernel and outside it.
#[derive(Clone, Copy)]
pub struct Reading {
    pub now: Now,
    pub cpu: (Duration, Duration),
}

impl Reading {
    pub fn at(now: Now) -> Self {
        Self {
            now,
            cpu: process::cpu_time().unwrap_or_default(),
        }
    }
}

impl HotKeys {
    pub fn new(now: Now) -> Self {
        Self {
            by_time: None,
            by_bytes: None,
            count: 10,
            sample: 1,
            deadline: Instant::NEVER,
            total_nanos: 0,
            total_bytes: 0,
            started: Reading::at(now),
            stopped: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.stopped.is_none()
    }

    /// A command's cost is shared among its keys.
    pub fn note(&mut self, command: &Command, request: &Args, nanos: u64, reply_len: usize) {
        let keys = command.spec.find_keys(request).unwrap_or_default();
        if keys.is_empty() || !self.is_active() {
            return;
        }
        let bytes = (request_len(request) + reply_len) as u64;
        self.total_nanos += nanos;
        self.total_bytes += bytes;
        if fastrand::u32(..self.sample) > 0 {
            return;
        }
        for (tally, weight) in [(&mut self.by_time, nanos), (&mut self.by_bytes, bytes)] {
            let Some(tally) = tally else { continue };
            for key in keys.iter().filter_map(|&(at, _)| request.get(at)) {
                tally.add(key, weight / keys.len() as u64);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_stands_out_is_found_among_many_in_bounded_memory() {
        let mut tally = Tally::default();
        for number in 0..100_000u32 {
            tally.add(&number.to_le_bytes(), 1);
            if number % 100 == 0 {
                tally.add(b"hot", 1);
            }
            assert!(tally.0.len() <= MAX_KEYS);
        }
        assert_eq!(tally.heaviest(1), [(&b"hot"[..], 1000)]);
    }
}
