//! `EVAL` and `SCRIPT`.

use super::help::help;
use super::row::{ALL_NODES, row};
use super::script_run::{Job, ScriptError, kill, run_job, take_keys};
use crate::commands::{Family, Outcome, Parse, ReplyError, flush_mode};
use crate::engine::context::{Call, Handler};
use crate::engine::state::scripts::Kind;
use crate::lua::{Cache, Sha};
use crate::resp::{Args, Reply};

pub static FAMILY: Family<Handler> = Family {
    group: "scripting",
    category: "@scripting",
    rows: &[
        row(
            "eval",
            -3,
            "noscript stale skip_monitor no_mandatory_keys may_replicate runs_source",
            |call, args, reply| eval(call, args, reply, false),
        )
        .counted_keys(2, "RW access update")
        .doc(
            "script numkeys [key ...] [arg ...]",
            "Runs a Lua script, with no other command in between.",
        ),
        row(
            "eval_ro",
            -3,
            "readonly noscript stale skip_monitor no_mandatory_keys runs_source",
            |call, args, reply| eval(call, args, reply, true),
        )
        .counted_keys(2, "RO access")
        .doc(
            "script numkeys [key ...] [arg ...]",
            "Runs a Lua script that may not write.",
        ),
        row(
            "evalsha",
            -3,
            "noscript stale skip_monitor no_mandatory_keys may_replicate runs_sha",
            |call, args, reply| evalsha(call, args, reply, false),
        )
        .counted_keys(2, "RW access update")
        .doc("sha1 numkeys [key ...] [arg ...]", "Runs a cached script."),
        row(
            "evalsha_ro",
            -3,
            "readonly noscript stale skip_monitor no_mandatory_keys runs_sha",
            |call, args, reply| evalsha(call, args, reply, true),
        )
        .counted_keys(2, "RO access")
        .doc(
            "sha1 numkeys [key ...] [arg ...]",
            "Runs a cached script that may not write.",
        ),
        row("script", -2, "", |call, _, reply| {
            help(call, "script", reply)
        })
        .doc("", "Commands about scripts."),
        row("script|load", 3, "noscript stale", load)
            .tips(ALL_NODES)
            .doc("script", "Caches a script, and tells its SHA-1."),
        row("script|exists", -3, "noscript", exists)
            .tips("request_policy:all_shards response_policy:agg_logical_and")
            .doc("sha1 ...", "Tells which scripts are cached."),
        row("script|show", 3, "noscript stale", show)
            .doc("sha1", "Tells the source of a cached script."),
        row("script|flush", -2, "noscript", flush)
            .tips(ALL_NODES)
            .doc("[ASYNC|SYNC]", "Forgets all cached scripts."),
        row("script|kill", 2, "noscript allow_busy", |call, _, reply| {
            kill(call, reply, Kind::Script)
        })
        .tips("request_policy:all_shards response_policy:one_succeeded")
        .doc("", "Stops the running script, if it has not written."),
        row("script|debug", 3, "noscript", debug)
            .doc("NO", "Accepts that there is no Lua debugger."),
        row("script|help", 2, "loading stale", |call, _, reply| {
            help(call, "script", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum EvalError {
    #[error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")]
    FlushMode,
    #[error("ERR Use SCRIPT DEBUG YES/SYNC/NO")]
    DebugMode,
    #[error("ERR keylatch has no Lua debugger")]
    NoDebugger,
    #[error("NOSCRIPT No matching script.")]
    Unknown,
}

impl ReplyError for EvalError {}

/// `EVAL script numkeys [key ...] [arg ...]`
fn eval(call: &mut Call, request: Args, reply: &mut Reply, is_read_only: bool) -> Outcome {
    // `redis-cli --ldb` overlooks the refusal, and its user does not mean the script to have effects.
    if std::mem::take(&mut call.client_mut().modes.expects_debugger) {
        return Err(EvalError::NoDebugger.into());
    }
    let mut args = request.clone();
    let (source, _) = (args.bytes()?, take_keys(&mut args)?);
    let (sha, evicted) = call.engine.scripts.cache.load(source, false)?;
    call.engine.stats.evicted_scripts += evicted as u64;
    run_cached(call, &sha, request, reply, is_read_only)
}

/// `EVALSHA sha1 numkeys [key ...] [arg ...]`
fn evalsha(call: &mut Call, request: Args, reply: &mut Reply, is_read_only: bool) -> Outcome {
    let sha = request
        .get(0)
        .and_then(Sha::parse)
        .ok_or(ScriptError::NotCached)?;
    run_cached(call, &sha, request, reply, is_read_only)
}

fn run_cached(
    call: &mut Call,
    sha: &Sha,
    request: Args,
    reply: &mut Reply,
    is_read_only: bool,
) -> Outcome {
    let mut args = request.clone();
    let (_, keys) = (args.next(), take_keys(&mut args)?);
    let (chunk, declared) = call
        .engine
        .scripts
        .cache
        .use_script(sha)
        .ok_or(ScriptError::NotCached)?;
    let job = Job {
        kind: Kind::Script,
        name: sha.as_ref(),
        chunk,
        declared,
        is_read_only,
        request,
    };
    run_job(call, &job, [keys, args], reply)
}

/// `SCRIPT LOAD script`
fn load(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(call.engine.scripts.cache.load(args.bytes()?, true)?.0);
    Ok(())
}

/// `SCRIPT EXISTS sha1 [sha1 ...]`
fn exists(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len());
    args.for_each(|sha| {
        reply.integer(
            Sha::parse(sha)
                .and_then(|sha| call.engine.scripts.cache.flags(&sha))
                .is_some(),
        )
    });
    Ok(())
}

/// `SCRIPT SHOW sha1`
fn show(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let source = Sha::parse(args.bytes()?).and_then(|sha| call.engine.scripts.cache.source(&sha));
    reply.bulk(source.ok_or(EvalError::Unknown)?);
    Ok(())
}

/// `SCRIPT FLUSH [ASYNC|SYNC]`
fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    flush_mode(args).map_err(|_| EvalError::FlushMode)?;
    call.engine.scripts.cache = Cache::default();
    reply.ok();
    Ok(())
}

/// `SCRIPT DEBUG NO`
fn debug(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    match args.keyword().as_deref() {
        Some(b"NO") => {
            call.client_mut().modes.expects_debugger = false;
            reply.ok();
        }
        Some(b"YES" | b"SYNC") => {
            call.client_mut().modes.expects_debugger = true;
            return Err(EvalError::NoDebugger.into());
        }
        _ => return Err(EvalError::DebugMode.into()),
    }
    Ok(())
}
