//! The latest commands that took long.

use std::collections::VecDeque;

use super::client::Client;
use crate::config::Config;
use crate::engine::registry::{Command, Flags};
use crate::resp::{Args, OwnedArgs};
use crate::time::Now;

const MAX_NAME_LEN: usize = 128;

pub struct Entry {
    pub id: i64,
    pub unix_seconds: i64,
    pub micros: i64,
    pub request: OwnedArgs,
    pub address: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The latest first.
    pub entries: VecDeque<Entry>,
    next_id: i64,
}

impl SlowLog {
    /// Records a command, if it was slow.
    pub fn note(
        &mut self,
        config: &Config,
        now: Now,
        client: &Client,
        command: &Command,
        request: &Args,
        micros: i64,
    ) {
        if threshold(config).is_none_or(|threshold| micros < threshold)
            || command.flags.contains(Flags::SKIP_SLOWLOG)
        {
            return;
        }
        let kept = if request.len() > config.slowlog_entry_max_argc {
            config.slowlog_entry_max_argc - 1
        } else {
            request.len()
        };
        let clip = |word: &[u8]| match word.split_at_checked(config.slowlog_entry_max_string_len) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.into(),
        };
        let mut words: OwnedArgs = command.spec.redact(request).take(kept).map(clip).collect();
        if kept < request.len() {
            words.push(format!("... ({} more arguments)", request.len() - kept).as_bytes());
        }
        self.entries.push_front(Entry {
            id: self.next_id,
            unix_seconds: now.unix_millis() / 1000,
            micros,
            request: words,
            address: client.peer.address.clone(),
            client_name: client
                .identity
                .name
                .iter()
                .copied()
                .take(MAX_NAME_LEN)
                .collect(),
        });
        self.next_id += 1;
        self.trim(config);
    }

    pub fn trim(&mut self, config: &Config) {
        self.entries.truncate(config.slowlog_max_len);
    }
}

/// In microseconds.
pub fn threshold(config: &Config) -> Option<i64> {
    Some(config.slowlog_log_slower_than).filter(|&micros| micros >= 0)
}
