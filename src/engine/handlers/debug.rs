//! `DEBUG`: the few subcommands that tests of other programs use.

use std::time::Duration;

use super::row::row;
use crate::commands::{Error, Family, Keyword, Outcome, Parse, ReplyError, misuse};
use crate::engine::context::{Call, Handler};
use crate::engine::duties::{loading, saving};
use crate::engine::state::rejection::Rejection;
use crate::resp::{Args, Reply};
use crate::text::double;

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row("debug", -2, "admin noscript loading stale per_node", debug).doc(
        "(RELOAD|SLEEP seconds|HELP)",
        "Saves and loads the data again, or stalls the server. It needs `enable-debug-command`.",
    )],
};

#[derive(Debug, thiserror::Error)]
enum DebugError {
    #[error(
        "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local connection, otherwise you need to set this option in the configuration file, and then restart the server."
    )]
    NotAllowed,
    #[error("ERR Error trying to save the DB")]
    NotSaved,
    #[error("ERR Error trying to load the RDB dump, check server logs.")]
    NotLoaded,
    #[error("ERR DEBUG RELOAD takes no options in keylatch")]
    ReloadOption,
}

impl ReplyError for DebugError {}

fn debug(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !call
        .engine
        .config
        .enable_debug_command
        .allows(call.client().peer.is_local)
    {
        return Err(DebugError::NotAllowed.into());
    }
    let subcommand = args.bytes()?;
    match (&*Keyword::new(subcommand), args.len()) {
        (b"RELOAD", 0) if call.engine.group.is_some() => {
            return Err(Rejection::InGroup("debug reload").into());
        }
        (b"RELOAD", 0) => reload(call)?,
        (b"RELOAD", _) => return Err(DebugError::ReloadOption.into()),
        (b"SLEEP", 1) => std::thread::sleep(
            double::parse(args.bytes()?)
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                .ok_or(Error::NotFloat)?,
        ),
        (b"HELP", 0) => {
            let lines = [
                "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
                "RELOAD",
                "    Saves the data, and loads it again.",
                "SLEEP seconds",
                "    Stalls the server.",
            ];
            reply.array(lines.len());
            lines.iter().for_each(|line| reply.status(line));
            return Ok(());
        }
        _ => {
            return Err(misuse("DEBUG", &String::from_utf8_lossy(subcommand)));
        }
    }
    reply.ok();
    Ok(())
}

fn reload(call: &mut Call) -> Result<(), DebugError> {
    if call.engine.persistence.is_loading() || !saving::save_now(call.engine, call.host) {
        return Err(DebugError::NotSaved);
    }
    loading::reload(call.engine, call.host).map_err(|error| {
        // Going on would save what little was loaded over the file.
        (call.engine.persistence.failure, call.engine.is_stopping) = (Some(error), true);
        DebugError::NotLoaded
    })
}
