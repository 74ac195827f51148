//! The script commands, and the way from a script back into the engine.

use super::call::{Call, Origin};
use super::introspection::help;
use super::registry;
use super::{Handler, SLICE_MICROS, row};
use crate::commands::{Family, Outcome, Parse, ReplyError, Stop, flush_mode};
use crate::resp::{Args, Reply};
use crate::script::{self, Interpreter, Sha};

const EVAL: &str = "noscript stale skip_monitor no_mandatory_keys may_replicate";
const ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

pub static FAMILY: Family<Handler> = Family {
    group: "scripting",
    category: "@scripting",
    rows: &[
        row("eval", -3, EVAL, eval)
            .counted_keys(2, "RW access update")
            .doc(
                "script numkeys [key ...] [arg ...]",
                "Runs a Lua script, with no other command in between.",
            ),
        row("evalsha", -3, EVAL, evalsha)
            .counted_keys(2, "RW access update")
            .doc("sha1 numkeys [key ...] [arg ...]", "Runs a cached script."),
        row("script", -2, "", |_, _, reply| help("script", reply))
            .doc("", "Commands about scripts."),
        row("script|load", 3, "noscript stale", load)
            .tips(ALL_NODES)
            .doc("script", "Caches a script, and tells its SHA-1."),
        row("script|exists", -3, "noscript", exists)
            .tips("request_policy:all_shards response_policy:agg_logical_and")
            .doc("sha1 ...", "Tells which scripts are cached."),
        row("script|flush", -2, "noscript", flush)
            .tips(ALL_NODES)
            .doc("[ASYNC|SYNC]", "Forgets all cached scripts."),
        row("script|kill", 2, "noscript allow_busy", kill)
            .tips("request_policy:all_shards response_policy:one_succeeded")
            .doc("", "Stops the running script, if it has not written."),
        row("script|help", 2, "loading stale", |_, _, reply| {
            help("script", reply)
        })
        .doc("", "Lists these subcommands."),
        row("function", -2, "", |_, _, reply| help("function", reply))
            .doc("", "Commands about function libraries."),
        row("function|flush", -2, "write noscript", function_flush)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc(
                "[ASYNC|SYNC]",
                "Deletes all function libraries. keylatch loads none.",
            ),
        row("function|help", 2, "loading stale", |_, _, reply| {
            help("function", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ScriptError {
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NotCached,
    #[error("ERR Number of keys can't be greater than number of args")]
    TooManyKeys,
    #[error("ERR Number of keys can't be negative")]
    NegativeKeys,
    #[error("ERR {0} FLUSH only {1} SYNC|ASYNC option")]
    FlushMode(&'static str, &'static str),
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
         either wait the script termination or kill the server in a hard way using the SHUTDOWN \
         NOSAVE command."
    )]
    Unkillable,
}

impl ReplyError for ScriptError {}

impl From<script::Failure> for Stop {
    fn from(failure: script::Failure) -> Self {
        Self::Error(failure.0)
    }
}

#[derive(Default)]
pub struct Scripts {
    /// Made when it is first needed, and taken out while a script runs.
    interpreter: Option<Box<Interpreter>>,
    running: Option<Running>,
}

#[derive(Default)]
struct Running {
    has_written: bool,
    is_killed: bool,
}

impl Scripts {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn has_written(&self) -> bool {
        self.running
            .as_ref()
            .is_some_and(|running| running.has_written)
    }

    pub fn note_write(&mut self) {
        self.running
            .iter_mut()
            .for_each(|running| running.has_written = true);
    }

    pub fn len(&self) -> usize {
        self.interpreter
            .as_ref()
            .map_or(0, |interpreter| interpreter.len())
    }

    pub fn memory(&self) -> usize {
        self.interpreter
            .as_ref()
            .map_or(0, |interpreter| interpreter.memory())
    }

    fn load(&mut self, source: &[u8]) -> Outcome<Sha> {
        let interpreter = match &mut self.interpreter {
            Some(interpreter) => interpreter,
            none => none.insert(Box::new(Interpreter::new()?)),
        };
        Ok(interpreter.load(source)?)
    }

    fn contains(&self, sha: &Sha) -> bool {
        self.interpreter
            .as_ref()
            .is_some_and(|interpreter| interpreter.contains(sha))
    }
}

/// The engine, as a running script sees it.
struct Caller<'a> {
    call: Call<'a>,
    /// When the other clients next get a turn.
    serve_others_at: i64,
    has_warned: bool,
}

impl script::Host for Caller<'_> {
    fn call(&mut self, request: Args, reply: &mut Reply) {
        self.call.run(registry::resolve(&request), request, reply);
    }

    fn must_stop(&mut self) -> bool {
        let Call { engine, host, .. } = &mut self.call;
        if engine.clock.now(*host).micros >= self.serve_others_at {
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!(
                    "A script has run past busy-reply-threshold. SCRIPT KILL stops it, unless it has written."
                );
            }
            host.serve_others(engine);
            self.serve_others_at = engine.clock.now(*host).micros + SLICE_MICROS;
        }
        engine.is_stopping
            || engine
                .scripts
                .running
                .as_ref()
                .is_some_and(|running| running.is_killed)
    }
}

/// Takes `numkeys` and that many keys.
fn take_keys<'a>(args: &mut Args<'a>) -> Outcome<Args<'a>> {
    let count = usize::try_from(args.integer()?).map_err(|_| ScriptError::NegativeKeys)?;
    Ok(args.split_off(count).ok_or(ScriptError::TooManyKeys)?)
}

/// `EVAL script numkeys [key ...] [arg ...]`
fn eval(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (source, keys) = (args.bytes()?, take_keys(&mut args)?);
    let sha = call.engine.scripts.load(source)?;
    run(call, &sha, keys, args, reply)
}

/// `EVALSHA sha1 numkeys [key ...] [arg ...]`
fn evalsha(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let sha = Sha::parse(args.bytes()?).ok_or(ScriptError::NotCached)?;
    run(call, &sha, take_keys(&mut args)?, args, reply)
}

fn run(call: &mut Call, sha: &Sha, keys: Args, args: Args, reply: &mut Reply) -> Outcome {
    let mut interpreter = call
        .engine
        .scripts
        .interpreter
        .take()
        .ok_or(ScriptError::NotCached)?;
    call.engine.scripts.running = Some(Running::default());
    let db = call.client().db;
    let serve_others_at = match call.engine.config.busy_reply_threshold {
        0 => i64::MAX,
        millis => call
            .engine
            .store
            .now
            .micros
            .saturating_add(millis.saturating_mul(1000)),
    };

    let mut caller = Caller {
        call: call.nested(Origin::Script),
        serve_others_at,
        has_warned: false,
    };
    let result = interpreter.run(sha, keys, args, &mut caller, reply);

    // A script's `SELECT` lasts only as long as the script.
    call.client_mut().db = db;
    call.engine.scripts = Scripts {
        interpreter: Some(interpreter),
        running: None,
    };
    Ok(result.ok_or(ScriptError::NotCached)??)
}

/// `SCRIPT LOAD script`
fn load(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(call.engine.scripts.load(args.bytes()?)?);
    Ok(())
}

/// `SCRIPT EXISTS sha1 [sha1 ...]`
fn exists(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len());
    args.for_each(|sha| {
        reply.integer(Sha::parse(sha).is_some_and(|sha| call.engine.scripts.contains(&sha)))
    });
    Ok(())
}

/// `SCRIPT FLUSH [ASYNC|SYNC]`
fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    flush_mode(args).map_err(|_| ScriptError::FlushMode("SCRIPT", "support"))?;
    call.engine.scripts.interpreter = None;
    reply.ok();
    Ok(())
}

/// `FUNCTION FLUSH [ASYNC|SYNC]`, which test fixtures send to clean up.
fn function_flush(_: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    flush_mode(args).map_err(|_| ScriptError::FlushMode("FUNCTION", "supports"))?;
    reply.ok();
    Ok(())
}

/// `SCRIPT KILL`
fn kill(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let running = call
        .engine
        .scripts
        .running
        .as_mut()
        .ok_or(ScriptError::NotBusy)?;
    if running.has_written {
        return Err(ScriptError::Unkillable.into());
    }
    running.is_killed = true;
    reply.ok();
    Ok(())
}
