//! `SLOWLOG`: the latest commands that took long.

use std::collections::VecDeque;

use super::redaction::redact;
use crate::commands::{Family, Outcome, ReplyError, integer};
use crate::config::Config;
use crate::engine::call::Call;
use crate::engine::introspection::{help, misuse};
use crate::engine::registry::{Command, Flags};
use crate::engine::{Handler, row};
use crate::resp::{Args, OwnedArgs, Reply};

const MAX_WORDS: usize = 32;
const MAX_WORD_LEN: usize = 128;
const ADMIN: &str = "admin loading stale";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("slowlog", -2, "", |_, _, reply| help("slowlog", reply))
            .doc("", "Commands about the slow log."),
        row("slowlog|get", -2, ADMIN, get)
            .tips("request_policy:all_nodes nondeterministic_output")
            .doc(
                "[count]",
                "Lists the latest slow commands: 10 of them, or all with -1.",
            ),
        row("slowlog|len", 2, ADMIN, len)
            .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
            .doc("", "Counts the entries of the slow log."),
        row("slowlog|reset", 2, ADMIN, reset)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("", "Empties the slow log."),
        row("slowlog|help", 2, "loading stale", |_, _, reply| {
            help("slowlog", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR count should be greater than or equal to -1")]
struct BadCount;

impl ReplyError for BadCount {}

struct Entry {
    id: i64,
    unix_seconds: i64,
    micros: i64,
    request: OwnedArgs,
    address: String,
    client_name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
}

impl SlowLog {
    pub fn trim(&mut self, config: &Config) {
        self.entries.truncate(config.slowlog_max_len);
    }
}

/// In microseconds.
pub fn threshold(config: &Config) -> Option<i64> {
    Some(config.slowlog_log_slower_than).filter(|&micros| micros >= 0)
}

pub fn note(call: &mut Call, command: &Command, request: &Args, micros: i64) {
    if threshold(&call.engine.config).is_none_or(|threshold| micros < threshold)
        || command.flags.contains(Flags::SKIP_SLOWLOG)
    {
        return;
    }
    let kept = if request.len() > MAX_WORDS {
        MAX_WORDS - 1
    } else {
        request.len()
    };
    let clip = |word: &[u8]| match word.split_at_checked(MAX_WORD_LEN) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.into(),
    };
    let mut words: OwnedArgs = redact(command, request).take(kept).map(clip).collect();
    if kept < request.len() {
        words.push(format!("... ({} more arguments)", request.len() - kept).as_bytes());
    }
    let (client, log) = (
        &call.engine.clients[call.id],
        &mut call.engine.monitoring.slowlog,
    );
    log.entries.push_front(Entry {
        id: log.next_id,
        unix_seconds: call.engine.store.now.unix_millis() / 1000,
        micros,
        request: words,
        address: client.peer.address.clone(),
        client_name: client.name.iter().copied().take(MAX_WORD_LEN).collect(),
    });
    log.next_id += 1;
    log.trim(&call.engine.config);
}

/// `SLOWLOG GET [count]`
fn get(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let count = match (args.next().map(integer), args.len()) {
        (_, 1..) => return Err(misuse("SLOWLOG", "get")),
        (None, _) => 10,
        (Some(Ok(-1)), _) => usize::MAX,
        (Some(Ok(count @ 0..)), _) => count as usize,
        _ => return Err(BadCount.into()),
    };
    let entries = call.engine.monitoring.slowlog.entries.iter().take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.micros);
        reply.bulks(entry.request.args());
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

/// `SLOWLOG LEN`
fn len(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(call.engine.monitoring.slowlog.entries.len());
    Ok(())
}

/// `SLOWLOG RESET`
fn reset(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    call.engine.monitoring.slowlog.entries.clear();
    reply.ok();
    Ok(())
}
