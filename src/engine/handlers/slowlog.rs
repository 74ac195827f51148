//! `SLOWLOG`: the latest commands that took long.

use super::help::{help, misuse};
use super::row::row;
use crate::commands::{Family, Outcome, ReplyError, integer};
use crate::engine::context::{Call, Handler};
use crate::resp::{Args, Reply};

const ADMIN: &str = "admin loading stale";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("slowlog", -2, "", |call, _, reply| {
            help(call, "slowlog", reply)
        })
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
        row("slowlog|help", 2, "loading stale", |call, _, reply| {
            help(call, "slowlog", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR count should be greater than or equal to -1")]
struct BadCount;

impl ReplyError for BadCount {}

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
