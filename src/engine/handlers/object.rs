//! `OBJECT`: how a key is stored and used. Asking does not count as a use.

use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, Parse, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::resp::{Args, Reply};
use crate::store::View;

const VARIES: &str = "nondeterministic_output";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("object", -2, "", |call, _, reply| {
            help(call, "object", reply)
        })
        .doc("", "Commands about how a key is stored."),
        row("object|encoding", 3, "readonly", |call, args, reply| {
            describe(call, args, reply, |view, reply| reply.bulk(view.encoding()))
        })
        .key(2, "RO")
        .tips(VARIES)
        .doc(
            "key",
            "Names the encoding of Redis that is nearest to the value's.",
        ),
        row("object|refcount", 3, "readonly", |call, args, reply| {
            describe(call, args, reply, |_, reply| reply.integer(1))
        })
        .key(2, "RO")
        .tips(VARIES)
        .doc("key", "Counts the owners of a value, which is always one."),
        row("object|idletime", 3, "readonly", |call, args, reply| {
            usage(call, args, reply, false)
        })
        .key(2, "RO")
        .tips(VARIES)
        .doc("key", "Tells for how many seconds a key has not been used."),
        row("object|freq", 3, "readonly", |call, args, reply| {
            usage(call, args, reply, true)
        })
        .key(2, "RO")
        .tips(VARIES)
        .doc("key", "Tells how often a key is used, under an LFU policy."),
        row("object|help", 2, "loading stale", |call, _, reply| {
            help(call, "object", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error(
    "ERR {0}. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust."
)]
struct Untracked(&'static str);

impl ReplyError for Untracked {}

fn describe(
    call: &mut Call,
    mut args: Args,
    reply: &mut Reply,
    write: fn(View, &mut Reply),
) -> Outcome {
    match call.db().peek(args.bytes()?) {
        Some(view) => write(view, reply),
        None => reply.null(),
    }
    Ok(())
}

/// `OBJECT FREQ key` if it `wants_count`, and else `OBJECT IDLETIME key`
fn usage(call: &mut Call, mut args: Args, reply: &mut Reply, wants_count: bool) -> Outcome {
    let (usage, now) = (call.engine.store.usage, call.engine.store.now);
    let stamp = call.db().peek(args.bytes()?).map(View::stamp);
    match (stamp, wants_count, usage.counting) {
        (None, ..) => reply.null(),
        (Some(stamp), true, Some(_)) => reply.integer(usage.frequency(stamp, now)),
        (Some(stamp), false, None) => reply.integer(usage.idle_seconds(stamp, now)),
        (_, true, None) => {
            return Err(Untracked(
                "An LFU maxmemory policy is not selected, access frequency not tracked",
            )
            .into());
        }
        (_, false, Some(_)) => {
            return Err(
                Untracked("An LFU maxmemory policy is selected, idle time not tracked").into(),
            );
        }
    }
    Ok(())
}
