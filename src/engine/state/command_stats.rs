//! Each command's counts and times.

use hdrhistogram::Histogram;

use crate::engine::registry::{Command, Registry};
use crate::resp::Args;

/// A longer time is recorded as this.
const MAX_NANOS: u64 = 60_000_000_000;

/// How many bytes a request takes in the protocol.
pub fn request_len(request: &Args) -> usize {
    let header = |len: usize| 4 + len.checked_ilog10().unwrap_or(0) as usize;
    let words: usize = request
        .clone()
        .map(|word| header(word.len()) + word.len() + 2)
        .sum();
    header(request.len()) + words
}

#[derive(Default)]
pub struct Stat {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds.
    pub times: Option<Box<Histogram<u64>>>,
}

impl Stat {
    #[inline]
    pub fn count(&mut self, nanos: u64, keeps_times: bool) {
        self.calls += 1;
        self.nanos += nanos;
        if keeps_times {
            let new =
                || Box::new(Histogram::new_with_max(MAX_NANOS, 2).expect("the bounds are valid"));
            self.times.get_or_insert_with(new).saturating_record(nanos);
        }
    }
}

pub struct CommandStats {
    registry: &'static Registry,
    /// By `Command::index`.
    stats: Box<[Stat]>,
}

impl CommandStats {
    pub fn new(registry: &'static Registry) -> Self {
        Self {
            registry,
            stats: registry.every().map(|_| Stat::default()).collect(),
        }
    }

    #[inline]
    pub fn of(&mut self, command: &Command) -> &mut Stat {
        &mut self.stats[command.index]
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static Command, &Stat)> {
        self.registry.every().zip(&self.stats)
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.registry);
    }
}
