//! `FCALL` and `FUNCTION`.

use super::help::help;
use super::row::row;
use super::script_run::{Job, kill, run_job, take_keys};
use crate::commands::{
    Family, Keyword, Outcome, Parse, ReplyError, RestoreError, Stop, flush_mode, misuse,
};
use crate::engine::context::{Call, Handler, Host};
use crate::engine::duties::libraries;
use crate::engine::state::scripts::Kind;
use crate::lua::Functions;
use crate::rdb::{self, Reader};
use crate::resp::{Args, Reply};
use crate::text::glob;

const ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";

pub static FAMILY: Family<Handler> = Family {
    group: "scripting",
    category: "@scripting",
    rows: &[
        row(
            "fcall",
            -3,
            "noscript stale skip_monitor no_mandatory_keys may_replicate runs_function",
            |call, args, reply| fcall(call, args, reply, false),
        )
        .counted_keys(2, "RW access update")
        .doc(
            "function numkeys [key ...] [arg ...]",
            "Calls a function, with no other command in between.",
        ),
        row(
            "fcall_ro",
            -3,
            "readonly noscript stale skip_monitor no_mandatory_keys runs_function",
            |call, args, reply| fcall(call, args, reply, true),
        )
        .counted_keys(2, "RO access")
        .doc(
            "function numkeys [key ...] [arg ...]",
            "Calls a function that is flagged no-writes.",
        ),
        row("function", -2, "", |call, _, reply| {
            help(call, "function", reply)
        })
        .doc("", "Commands about function libraries."),
        row("function|load", -3, "write denyoom noscript", load)
            .tips(ALL_SHARDS)
            .doc(
                "[REPLACE] function-code",
                "Adds a library, and tells its name.",
            ),
        row("function|list", -2, "noscript", list)
            .tips("nondeterministic_output_order")
            .doc(
                "[LIBRARYNAME library-name-pattern] [WITHCODE]",
                "Describes libraries and their functions.",
            ),
        row("function|delete", 3, "write noscript", delete)
            .tips(ALL_SHARDS)
            .doc("library-name", "Deletes a library."),
        row("function|flush", -2, "write noscript", flush)
            .tips(ALL_SHARDS)
            .doc("[ASYNC|SYNC]", "Deletes all libraries."),
        row("function|dump", 2, "noscript", dump)
            .doc("", "Encodes all libraries for FUNCTION RESTORE."),
        row("function|restore", -3, "write denyoom noscript", restore)
            .tips(ALL_SHARDS)
            .doc(
                "serialized-value [FLUSH|APPEND|REPLACE]",
                "Adds the libraries that FUNCTION DUMP gave.",
            ),
        row(
            "function|kill",
            2,
            "noscript allow_busy",
            |call, _, reply| kill(call, reply, Kind::Function),
        )
        .tips("request_policy:all_shards response_policy:one_succeeded")
        .doc("", "Stops the running function, if it has not written."),
        row("function|stats", 2, "noscript allow_busy", stats)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("", "Describes the running function, and counts them all."),
        row("function|help", 2, "loading stale", |call, _, reply| {
            help(call, "function", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum FunctionError {
    #[error("ERR Function not found")]
    NoFunction,
    #[error("ERR Library not found")]
    NoLibrary,
    #[error("ERR Bad number of keys provided")]
    BadKeyCount,
    #[error("ERR library name argument was not given")]
    NoPattern,
    #[error("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")]
    FlushMode,
    #[error("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")]
    Policy,
    #[error("ERR given type is not a function")]
    NotFunctions,
}

impl ReplyError for FunctionError {}

/// `FCALL function numkeys [key ...] [arg ...]`
fn fcall(call: &mut Call, request: Args, reply: &mut Reply, is_read_only: bool) -> Outcome {
    let mut args = request.clone();
    let asked = args.bytes()?;
    let (registered, chunk, flags) = call
        .engine
        .scripts
        .functions
        .find(asked)
        .ok_or(FunctionError::NoFunction)?;
    let respelled = (registered != asked).then(|| registered.to_vec());
    args.clone()
        .integer()
        .map_err(|_| FunctionError::BadKeyCount)?;
    let job = Job {
        kind: Kind::Function,
        name: respelled.as_deref().unwrap_or(asked),
        chunk,
        declared: Some(flags),
        is_read_only,
        request,
    };
    run_job(call, &job, [take_keys(&mut args)?, args], reply)
}

/// `FUNCTION LOAD [REPLACE] function-code`
fn load(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let options = args.split_off(args.len() - 1).unwrap_or_default();
    if let Some(unknown) = options
        .clone()
        .find(|option| !option.eq_ignore_ascii_case(b"REPLACE"))
    {
        return Err(Stop::quoting("ERR Unknown option given: {}", &[unknown]));
    }
    reply.bulk(libraries::load_library(
        &mut call.engine.scripts.functions,
        args.bytes()?,
        !options.is_empty(),
        call.host,
    )?);
    call.engine.store.changes += 1;
    Ok(())
}

/// `FUNCTION LIST [LIBRARYNAME pattern] [WITHCODE]`
fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (mut pattern, mut with_code) = (None, false);
    while let Some(option) = args.next() {
        match &*Keyword::new(option) {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(args.next().ok_or(FunctionError::NoPattern)?)
            }
            _ => return Err(Stop::quoting("ERR Unknown argument {}", &[option])),
        }
    }
    let pattern = pattern.unwrap_or(b"*").to_ascii_lowercase();
    let libraries = call
        .engine
        .scripts
        .functions
        .libraries
        .iter()
        .filter(|(name, _)| glob::matches(&pattern, &name.to_ascii_lowercase()));
    reply.array(libraries.clone().count());
    for (name, library) in libraries {
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(library.functions.len());
        for function in &library.functions {
            reply.map(3);
            reply.field("name").bulk(&function.name);
            reply
                .field("description")
                .bulk_or_null(function.description.as_ref());
            reply.field("flags").set(function.flags.names().count());
            function.flags.names().for_each(|flag| reply.status(flag));
        }
        if with_code {
            reply.field("library_code").bulk(&library.code);
        }
    }
    Ok(())
}

/// `FUNCTION DELETE library-name`
fn delete(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !call.engine.scripts.functions.delete(args.bytes()?) {
        return Err(FunctionError::NoLibrary.into());
    }
    call.engine.store.changes += 1;
    reply.ok();
    Ok(())
}

/// `FUNCTION FLUSH [ASYNC|SYNC]`
fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 1 {
        return Err(misuse("FUNCTION", "flush"));
    }
    flush_mode(args).map_err(|_| FunctionError::FlushMode)?;
    call.engine.scripts.functions = Functions::default();
    call.engine.store.changes += 1;
    reply.ok();
    Ok(())
}

/// `FUNCTION DUMP`
fn dump(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let mut payload = Vec::new();
    call.engine
        .scripts
        .functions
        .libraries
        .values()
        .for_each(|library| rdb::write_function(&mut payload, &library.code));
    rdb::seal_payload(&mut payload, rdb::Version::Streams);
    reply.bulk(payload);
    Ok(())
}

/// `FUNCTION RESTORE serialized-value [FLUSH|APPEND|REPLACE]`
fn restore(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let payload = args.bytes()?;
    let (keeps_old, replaces) = match (args.keyword().as_deref(), args.len()) {
        (_, 1..) => return Err(misuse("FUNCTION", "restore")),
        (None | Some(b"APPEND"), _) => (true, false),
        (Some(b"REPLACE"), _) => (true, true),
        (Some(b"FLUSH"), _) => (false, false),
        _ => return Err(FunctionError::Policy.into()),
    };
    let payload = rdb::open_payload(payload).ok_or(RestoreError::Unsealed)?;
    let (old, mut restored) = (&mut call.engine.scripts.functions, Functions::default());
    // Making a Lua state takes longer than all the rest, so the old one is lent.
    restored.vm = old.vm.take_if(|_| keeps_old);
    let kept = Some(&*old).filter(|_| keeps_old);
    if let Err(error) = load_all(&mut restored, payload, kept, replaces, call.host) {
        old.vm = old.vm.take().or(restored.vm.filter(|_| keeps_old));
        return Err(error);
    }
    *old = restored;
    call.engine.store.changes += 1;
    reply.ok();
    Ok(())
}

/// Loads the libraries of a payload, and then those of `old` that they do not replace.
fn load_all(
    restored: &mut Functions,
    payload: &[u8],
    old: Option<&Functions>,
    replaces: bool,
    host: &mut dyn Host,
) -> Outcome {
    let mut reader = Reader::of(payload);
    while let Ok(opcode) = reader.byte() {
        let code = reader
            .string()
            .ok()
            .filter(|_| opcode == rdb::opcode::FUNCTION)
            .ok_or(FunctionError::NotFunctions)?;
        libraries::load_library(restored, code, false, host)?;
    }
    // The old libraries join the new ones, so that a clash leaves everything as it was.
    let new_names: Vec<_> = restored.libraries.keys().cloned().collect();
    for (name, library) in old.iter().flat_map(|old| &old.libraries) {
        if !new_names.contains(name) {
            libraries::load_library(restored, &library.code, false, host)?;
        } else if !replaces {
            return Err(Stop::quoting("ERR Library {} already exists", &[name]));
        }
    }
    Ok(())
}

/// `FUNCTION STATS`
fn stats(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let engine = &*call.engine;
    reply.map(2);
    reply.field("running_script");
    match &engine.scripts.running {
        None => reply.null(),
        Some(running) if running.kind == Kind::Script => return Err(engine.scripts.busy().into()),
        Some(running) => {
            let mut description = running.description.args();
            reply.map(3);
            reply.field("name").bulk_or_null(description.next());
            reply.field("command").bulks(description);
            reply.field("duration_ms").integer(
                (engine.clock.at(call.host.now()).micros - engine.store.now.micros) / 1000,
            );
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply
        .field("libraries_count")
        .count(engine.scripts.functions.libraries.len());
    reply
        .field("functions_count")
        .count(engine.scripts.functions.len());
    Ok(())
}
