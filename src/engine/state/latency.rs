//! The loop's long pauses, by their cause.

use std::collections::{BTreeMap, VecDeque};

use crate::config::Config;
use crate::time::Now;

const MAX_SAMPLES: usize = 160;

/// The longest pause in one second.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub unix_seconds: i64,
    pub millis: i64,
}

#[derive(Default)]
pub struct Series {
    pub samples: VecDeque<Sample>,
    pub longest: i64,
}

#[derive(Default)]
pub struct Pauses {
    pub by_event: BTreeMap<&'static str, Series>,
}

impl Pauses {
    /// Records that the loop has spent so long on `event`, if that is long.
    pub fn note(&mut self, config: &Config, now: Now, event: &'static str, micros: i64) {
        if threshold(config).is_none_or(|threshold| micros < threshold) {
            return;
        }
        let (unix_seconds, millis) = (now.unix_millis() / 1000, micros / 1000);
        let Series { samples, longest } = self.by_event.entry(event).or_default();
        *longest = millis.max(*longest);
        match samples.back_mut() {
            Some(last) if last.unix_seconds == unix_seconds => {
                last.millis = last.millis.max(millis)
            }
            _ => samples.push_back(Sample {
                unix_seconds,
                millis,
            }),
        }
        if samples.len() > MAX_SAMPLES {
            samples.pop_front();
        }
    }

    pub fn get(&self, event: &[u8]) -> Option<&Series> {
        self.by_event.get(str::from_utf8(event).ok()?)
    }
}

/// In microseconds.
pub fn threshold(config: &Config) -> Option<i64> {
    Some(config.latency_monitor_threshold.saturating_mul(1000)).filter(|&micros| micros > 0)
}
