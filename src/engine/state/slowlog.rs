//! The latest commands that took long, or had a large request or reply.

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
    /// Microseconds, or bytes.
    pub amount: i64,
    pub request: OwnedArgs,
    pub address: String,
    pub client_name: Vec<u8>,
}

/// What a log measures.
#[derive(Clone, Copy)]
pub enum Measure {
    Time,
    Request,
    Reply,
}

impl Measure {
    pub const ALL: [Self; 3] = [Self::Time, Self::Request, Self::Reply];

    /// The least amount that is logged.
    pub fn threshold(self, config: &Config) -> Option<i64> {
        let least = match self {
            Self::Time => config.slowlog_log_slower_than,
            Self::Request => config.commandlog_request_larger_than,
            Self::Reply => config.commandlog_reply_larger_than,
        };
        (least >= 0).then_some(least)
    }

    fn max_len(self, config: &Config) -> usize {
        match self {
            Self::Time => config.slowlog_max_len,
            Self::Request => config.commandlog_large_request_max_len,
            Self::Reply => config.commandlog_large_reply_max_len,
        }
    }
}

pub struct SlowLog {
    measure: Measure,
    /// The latest first.
    pub entries: VecDeque<Entry>,
    next_id: i64,
}

impl SlowLog {
    pub fn new(measure: Measure) -> Self {
        Self {
            measure,
            entries: VecDeque::new(),
            next_id: 0,
        }
    }

    /// Records a command, if its amount reaches the threshold.
    pub fn note(
        &mut self,
        config: &Config,
        now: Now,
        client: &Client,
        command: &Command,
        request: &Args,
        amount: i64,
    ) {
        if self
            .measure
            .threshold(config)
            .is_none_or(|threshold| amount < threshold)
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
            amount,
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
        self.entries.truncate(self.measure.max_len(config));
    }
}
