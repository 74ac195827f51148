//! What is kept of the commands that have run, and who watches them run.

use super::client::{Client, ClientId};
use super::command_stats::CommandStats;
use super::hot_keys::HotKeys;
use super::latency::{self, Pauses};
use super::slot_stats::SlotStats;
use super::slowlog::Measure;
use super::slowlog::SlowLog;
use crate::config::Config;
use crate::engine::registry::Registry;

pub struct Monitoring {
    pub commands: CommandStats,

    /// No command that is quicker than this goes in any log.
    pub slow_nanos: u64,
    /// No command whose request and reply together are smaller goes in any log.
    pub large_bytes: usize,
    /// For each `Measure`.
    pub logs: [SlowLog; 3],
    pub hot_keys: Option<HotKeys>,
    pub slot_stats: Option<SlotStats>,
    /// Whether there is a monitor, or hot keys or slots are being counted.
    pub is_observed: bool,
    pub pauses: Pauses,
    pub monitors: Vec<ClientId>,
}

impl Monitoring {
    pub fn new(registry: &'static Registry) -> Self {
        Self {
            commands: CommandStats::new(registry),
            slow_nanos: 0,
            large_bytes: 0,
            logs: Measure::ALL.map(SlowLog::new),
            hot_keys: None,
            slot_stats: None,
            is_observed: false,
            pauses: Pauses::default(),
            monitors: Vec::new(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        let thresholds = [Measure::Time.threshold(config), latency::threshold(config)];
        let micros = thresholds.into_iter().flatten().min().unwrap_or(i64::MAX);
        self.slow_nanos = (micros as u64).saturating_mul(1000);
        let bytes = [Measure::Request, Measure::Reply]
            .map(|it| it.threshold(config))
            .into_iter()
            .flatten()
            .min();
        self.large_bytes = bytes.map_or(usize::MAX, |bytes| bytes as usize);
        self.logs.iter_mut().for_each(|log| log.trim(config));
        let counts_slots = config.cluster.counts("cpu") || config.cluster.counts("net");
        self.slot_stats = counts_slots.then(|| self.slot_stats.take().unwrap_or_default());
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
