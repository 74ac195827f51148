//! Seeing what commands do: their counts and times, the slow log, `MONITOR` and `LATENCY`.
//!
//! A command's time runs from the end of the one before it in its batch, so the stopwatch is read
//! once a command.

mod command_stats;
mod latency;
mod monitor;
mod redaction;
mod slowlog;
mod turns;

pub use command_stats::{report_calls, report_errors, report_percentiles};
pub use latency::{FAMILY as LATENCY, note_pause};
pub use monitor::{FAMILY as MONITOR, stop as stop_monitor};
pub use slowlog::FAMILY as SLOWLOG;
pub use turns::{Turns, report as report_turns};

use super::ClientId;
use super::call::{Call, Origin};
use super::client::Role;
use super::registry::{Command, Flags};
use crate::commands::{Outcome, Stop};
use crate::config::Config;
use crate::resp::Args;
use command_stats::CommandStats;

#[derive(Default)]
pub struct Monitoring {
    pub commands: CommandStats,

    /// No command that is quicker than this goes in any log.
    slow_nanos: u64,
    slowlog: slowlog::SlowLog,
    pauses: latency::Pauses,
    monitors: Vec<ClientId>,
}

impl Monitoring {
    pub fn configure(&mut self, config: &Config) {
        let thresholds = [slowlog::threshold(config), latency::threshold(config)];
        let micros = thresholds.into_iter().flatten().min().unwrap_or(i64::MAX);
        self.slow_nanos = (micros as u64).saturating_mul(1000);
        self.slowlog.trim(config);
    }

    #[inline]
    pub fn is_watched(&self) -> bool {
        !self.monitors.is_empty()
    }
}

/// Returns the stopwatch's reading at the command's start.
#[inline]
pub fn before_command(call: &mut Call, command: &Command, request: &Args) -> u64 {
    // A script is shown before the commands that it runs.
    if call.engine.monitoring.is_watched() && command.flags.contains(Flags::SKIP_MONITOR) {
        monitor::show(call, command, request);
    }
    match call.origin {
        Origin::Client => call.lap,
        _ => call.host.stopwatch(),
    }
}

#[inline]
pub fn after_command(
    call: &mut Call,
    command: &Command,
    request: &Args,
    started_at: u64,
    outcome: &Outcome,
) {
    if call.client().role == Role::Log {
        return;
    }
    let now = call.host.stopwatch();
    let nanos = now.saturating_sub(started_at);
    let is_done = !(matches!(outcome, Err(Stop::Wait(_))) && call.may_wait());
    let (monitoring, config) = (&mut call.engine.monitoring, &call.engine.config);
    call.lap = now;
    call.engine.stats.turns.in_commands += if call.origin == Origin::Client {
        nanos
    } else {
        0
    };
    if is_done {
        monitoring
            .commands
            .of(command)
            .count(nanos, config.latency_tracking);
        if nanos >= monitoring.slow_nanos {
            note_slow(call, command, request, (nanos / 1000) as i64);
        }
    }
    if call.engine.monitoring.is_watched() && !command.flags.contains(Flags::SKIP_MONITOR) {
        monitor::show(call, command, request);
    }
}

#[cold]
fn note_slow(call: &mut Call, command: &Command, request: &Args, micros: i64) {
    slowlog::note(call, command, request, micros);
    let is_fast = command.flags.contains(Flags::FAST);
    note_pause(
        call.engine,
        if is_fast { "fast-command" } else { "command" },
        micros,
    );
}

/// Counts an error reply. `ran` is the command, unless it was rejected.
pub fn count_error(call: &mut Call, ran: Option<&Command>, text: &[u8]) {
    if let Some(command) = ran {
        call.engine.monitoring.commands.of(command).failed += 1;
    }
    if !std::mem::take(&mut call.is_passing_error_on) {
        call.engine.stats.count_error(text);
    }
}
