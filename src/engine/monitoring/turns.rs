//! Where the loop's time goes.

use crate::engine::Engine;
use crate::engine::info::Report;

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Turns {
    pub count: u64,
    pub nanos: u64,
    pub in_commands: u64,
    pub in_log: u64,
    pub in_cron: u64,
    longest: u64,
    most_commands: u64,
    /// The count of commands when the last turn ended.
    commands_before: u64,
}

impl Turns {
    pub fn end_one(&mut self, nanos: u64, commands: u64) {
        self.count += 1;
        self.nanos += nanos;
        self.longest = self.longest.max(nanos);
        self.most_commands = self.most_commands.max(commands - self.commands_before);
        self.commands_before = commands;
    }
}

pub fn report(engine: &Engine, report: &mut Report) {
    let turns = &engine.stats.turns;
    report.field("eventloop_duration_aof_sum", turns.in_log / 1000);
    report.field("eventloop_duration_cron_sum", turns.in_cron / 1000);
    report.field("eventloop_duration_max", turns.longest / 1000);
    report.field("eventloop_cmd_per_cycle_max", turns.most_commands);
}
