//! The `HELP` of a command that has subcommands.

use crate::commands::Outcome;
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
