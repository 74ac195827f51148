//! What is kept of the commands that have run, and who watches them run.

use super::client::{Client, ClientId};
use super::command_stats::CommandStats;
use super::latency::{self, Pauses};
use super::slowlog::{self, SlowLog};
use crate::config::Config;
use crate::engine::registry::Registry;

pub struct Monitoring {
    pub commands: CommandStats,

    /// No command that is quicker than this goes in any log.
    pub slow_nanos: u64,
    pub slowlog: SlowLog,
    pub pauses: Pauses,
    pub monitors: Vec<ClientId>,
}

impl Monitoring {
    pub fn new(registry: &'static Registry) -> Self {
        Self {
            commands: CommandStats::new(registry),
            slow_nanos: 0,
            slowlog: SlowLog::default(),
            pauses: Pauses::default(),
            monitors: Vec::new(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        let thresholds = [slowlog::threshold(config), latency::threshold(config)];
        let micros = thresholds.into_iter().flatten().min().unwrap_or(i64::MAX);
        self.slow_nanos = (micros as u64).saturating_mul(1000);
        self.slowlog.trim(config);
    }

    /// Returns whether the client was a monitor.
    pub fn stop_monitor(&mut self, client: &mut Client) -> bool {
        let was_one = std::mem::take(&mut client.modes.is_monitor);
        if was_one {
            self.monitors.retain(|&monitor| monitor != client.id);
        }
        was_one
    }

    #[inline]
    pub fn is_watched(&self) -> bool {
        !self.monitors.is_empty()
    }
}
