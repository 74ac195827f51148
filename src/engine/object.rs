//! `OBJECT` and `MEMORY`: how a key is stored. Neither counts as a use of the key.

use super::call::Call;
use super::introspection::help;
use super::{Handler, row};
use crate::commands::{Error, Family, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::store::View;

const VARIES: &str = "nondeterministic_output";

pub static OBJECT: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("object", -2, "", |_, _, reply| help("object", reply))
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
        row("object|freq", 3, "readonly", freq)
            .key(2, "RO")
            .tips(VARIES)
            .doc("key", "Tells how often a key is used, under an LFU policy."),
        row("object|help", 2, "loading stale", |_, _, reply| {
            help("object", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

pub static MEMORY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("memory", -2, "", |_, _, reply| help("memory", reply))
            .doc("", "Commands about memory."),
        row("memory|usage", -3, "readonly", usage).key(2, "RO").doc(
            "key [SAMPLES count]",
            "Counts the bytes of a key and its value, with no sampling.",
        ),
        row("memory|help", 2, "loading stale", |_, _, reply| {
            help("memory", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error(
    "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust."
)]
struct NotLfu;

impl ReplyError for NotLfu {}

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

/// `OBJECT FREQ key`
fn freq(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if call.db().peek(args.bytes()?).is_some() {
        return Err(NotLfu.into());
    }
    reply.null();
    Ok(())
}

/// `MEMORY USAGE key [SAMPLES count]`
fn usage(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.split_off(1).unwrap_or_default();
    while let Some(option) = args.keyword() {
        if *option != *b"SAMPLES" || args.integer()? < 0 {
            return Err(Error::Syntax.into());
        }
    }
    // The key's slot in its bucket counts too.
    describe(call, key, reply, |view, reply| {
        reply.count(view.size() + size_of::<usize>())
    })
}
