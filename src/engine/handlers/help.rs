//! The `HELP` of a command that has subcommands, and the error that points to it.

use crate::commands::{Outcome, Stop};
use crate::engine::context::Call;
use crate::engine::registry::Command;
use crate::resp::Reply;

/// The `HELP` of the command `name`.
pub fn help(call: &Call, name: &str, reply: &mut Reply) -> Outcome {
    let subcommands = call
        .engine
        .registry
        .find(name.as_bytes())
        .map_or(&[][..], |command| &command.subcommands);
    reply.array(1 + 2 * subcommands.len());
    reply.status(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        name.to_uppercase()
    ));
    for Command { spec, .. } in subcommands {
        reply.status(
            format!(
                "{} {}",
                spec.name[name.len() + 1..].to_uppercase(),
                spec.syntax
            )
            .trim_end(),
        );
        reply.status(format!("    {}", spec.summary));
    }
    Ok(())
}

/// For a subcommand that has been given too many arguments.
pub fn misuse(command: &str, subcommand: &str) -> Stop {
    Stop::quoting(
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
        &[subcommand.as_bytes(), command.as_bytes()],
    )
}
