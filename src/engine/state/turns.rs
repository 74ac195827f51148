//! Where the loop's time goes.

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Turns {
    pub count: u64,
    pub nanos: u64,
    pub in_commands: u64,
    pub in_log: u64,
    pub in_cron: u64,
    pub longest: u64,
    pub most_commands: u64,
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
