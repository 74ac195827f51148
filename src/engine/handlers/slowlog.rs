//! `SLOWLOG`, and Valkey's `COMMANDLOG`, which also has the large requests and replies.

use super::help::help;
use super::row::{ALL_NODES, row};
use crate::commands::Parse;
use crate::commands::{Family, Outcome, ReplyError, integer, misuse};
use crate::engine::context::{Call, Handler};
use crate::engine::state::slowlog::Measure;
use crate::resp::{Args, Reply};

const ADMIN: &str = "admin loading stale per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("slowlog", -2, "", |call, _, reply| {
            help(call, "slowlog", reply)
        })
        .doc("", "Commands about the slow log."),
        row("slowlog|get", -2, ADMIN, slowlog_get)
            .tips("request_policy:all_nodes nondeterministic_output")
            .doc(
                "[count]",
                "Lists the latest slow commands: 10 of them, or all with -1.",
            ),
        row("slowlog|len", 2, ADMIN, |call, _, reply| {
            len(call, reply, Measure::Time)
        })
        .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .doc("", "Counts the entries of the slow log."),
        row("slowlog|reset", 2, ADMIN, |call, _, reply| {
            reset(call, reply, Measure::Time)
        })
        .tips(ALL_NODES)
        .doc("", "Empties the slow log."),
        row("slowlog|help", 2, "loading stale", |call, _, reply| {
            help(call, "slowlog", reply)
        })
        .doc("", "Lists these subcommands."),
        row("commandlog", -2, "", |call, _, reply| {
            help(call, "commandlog", reply)
        })
        .doc("", "Commands about the logs of slow and large commands."),
        row("commandlog|get", 4, ADMIN, |call, mut args, reply| {
            let count = count(args.bytes()?)?;
            get(call, reply, count, measure(args)?)
        })
        .tips("request_policy:all_nodes nondeterministic_output")
        .doc(
            "count (SLOW|LARGE-REQUEST|LARGE-REPLY)",
            "Lists the latest entries of a log, or all with -1.",
        ),
        row("commandlog|len", 3, ADMIN, |call, args, reply| {
            len(call, reply, measure(args)?)
        })
        .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .doc(
            "(SLOW|LARGE-REQUEST|LARGE-REPLY)",
            "Counts the entries of a log.",
        ),
        row("commandlog|reset", 3, ADMIN, |call, args, reply| {
            reset(call, reply, measure(args)?)
        })
        .tips(ALL_NODES)
        .doc("(SLOW|LARGE-REQUEST|LARGE-REPLY)", "Empties a log."),
        row("commandlog|help", 2, "loading stale", |call, _, reply| {
            help(call, "commandlog", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum LogError {
    #[error("ERR count should be greater than or equal to -1")]
    Count,
    #[error("ERR type should be one of the following: slow, large-request, large-reply")]
    Kind,
}

impl ReplyError for LogError {}

fn count(arg: &[u8]) -> Result<usize, LogError> {
    match integer(arg) {
        Ok(-1) => Ok(usize::MAX),
        Ok(count @ 0..) => Ok(count as usize),
        _ => Err(LogError::Count),
    }
}

fn measure(mut args: Args) -> Result<Measure, LogError> {
    match args.keyword().as_deref() {
        Some(b"SLOW") => Ok(Measure::Time),
        Some(b"LARGE-REQUEST") => Ok(Measure::Request),
        Some(b"LARGE-REPLY") => Ok(Measure::Reply),
        _ => Err(LogError::Kind),
    }
}

/// `SLOWLOG GET [count]`
fn slowlog_get(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 1 {
        return Err(misuse("SLOWLOG", "get"));
    }
    get(
        call,
        reply,
        args.next().map_or(Ok(10), count)?,
        Measure::Time,
    )
}

fn get(call: &Call, reply: &mut Reply, count: usize, measure: Measure) -> Outcome {
    let entries = call.engine.monitoring.logs[measure as usize]
        .entries
        .iter()
        .take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.amount);
        reply.bulks(entry.request.args());
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(call: &mut Call, reply: &mut Reply, measure: Measure) -> Outcome {
    reply.count(call.engine.monitoring.logs[measure as usize].entries.len());
    Ok(())
}

fn reset(call: &mut Call, reply: &mut Reply, measure: Measure) -> Outcome {
    call.engine.monitoring.logs[measure as usize]
        .entries
        .clear();
    reply.ok();
    Ok(())
}
