//! The counters behind `INFO`.

use std::collections::{BTreeMap, VecDeque};

use super::turns::Turns;
use crate::store::Store;
use crate::time::{Instant, Now};

/// Rates are averaged over this many runs of the cron.
const SAMPLES: usize = 16;
/// Scripts can make up error codes without end.
const MAX_ERROR_CODES: usize = 128;

/// Lets a recurring warning into the log at most once in ten seconds.
#[derive(Default)]
pub struct RateLimit {
    quiet_until: Option<Instant>,
    held_back: u64,
}

impl RateLimit {
    /// If the warning may be logged, how many were held back since the last one.
    pub fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.quiet_until.is_some_and(|until| now < until) {
            self.held_back += 1;
            return None;
        }
        self.quiet_until = Some(now.plus_millis(10_000));
        Some(std::mem::take(&mut self.held_back))
    }
}

#[derive(Default)]
pub struct Stats {
    pub started_at: Instant,
    /// Tells one run of the server from another.
    pub run_id: String,
    /// What the process took before it had any data, apart from its code.
    pub bare_memory: usize,
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_limit_disconnections: u64,
    pub commands: u64,
    pub error_replies: u64,
    /// By their first word.
    pub errors: BTreeMap<Vec<u8>, u64>,
    pub evicted_clients: u64,
    pub evicted_scripts: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub peak_memory: usize,
    pub turns: Turns,
    pub http_warnings: RateLimit,
    /// Past values of what `rates` tells of.
    samples: VecDeque<(Instant, [u64; 5])>,
}

impl Stats {
    pub fn new(now: Now) -> Self {
        Self {
            started_at: now.instant(),
            run_id: crate::psync::random_id(),
            ..Self::default()
        }
    }

    pub fn reset(&mut self) {
        *self = Self {
            started_at: self.started_at,
            run_id: std::mem::take(&mut self.run_id),
            bare_memory: self.bare_memory,
            ..Self::default()
        };
    }

    /// The engine's clock has been moved by so much, though no time has passed.
    pub fn shift_times(&mut self, millis: i64) {
        self.started_at = self.started_at.plus_millis(millis);
        self.samples.clear();
    }

    pub fn count_error(&mut self, text: &[u8]) {
        self.error_replies += 1;
        let end = text.iter().take(32).position(|&byte| byte == b' ');
        let code = end.map_or(&b"ERR"[..], |end| &text[..end]);
        if let Some(count) = self.errors.get_mut(code) {
            *count += 1;
        } else if self.errors.len() < MAX_ERROR_CODES {
            self.errors.insert(code.into(), 1);
        }
    }

    pub fn sample(&mut self, store: &Store) {
        self.peak_memory = self.peak_memory.max(store.used_memory());
        if self.samples.len() > SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((
            store.now.instant(),
            [
                self.commands,
                self.input_bytes,
                self.output_bytes,
                self.turns.count,
                self.turns.nanos,
            ],
        ));
    }

    /// Commands, input bytes, output bytes, turns and their nanoseconds per second, of late.
    pub fn rates(&self) -> [f64; 5] {
        let (Some((start, old)), Some((end, new))) = (self.samples.front(), self.samples.back())
        else {
            return [0.0; 5];
        };
        let seconds = end.millis_since(*start).max(1) as f64 / 1000.0;
        std::array::from_fn(|index| (new[index] - old[index]) as f64 / seconds)
    }
}

/// How many durations have been no longer than each of a few bounds.
#[derive(Clone, Copy, Default)]
pub struct Durations {
    /// The last is for those past every bound.
    pub counts: [u64; Self::BOUNDS.len() + 1],
    pub total_millis: i64,
}

impl Durations {
    /// In milliseconds.
    pub const BOUNDS: [i64; 12] = [
        1, 5, 25, 100, 250, 1000, 2500, 10_000, 30_000, 60_000, 300_000, 3_600_000,
    ];

    #[inline]
    pub fn add(&mut self, millis: i64) {
        self.counts[Self::BOUNDS
            .iter()
            .take_while(|&&bound| bound < millis)
            .count()] += 1;
        self.total_millis = self.total_millis.saturating_add(millis);
    }
}
