//! The commands of modules. Clients probe with them, and go by the answers.

use super::extensions;
use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::resp::{Args, Reply};

const NO_MODULES: &str = "Is refused: C modules cannot be loaded.";
const LOADING: &str = "admin noscript no_async_loading";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("module", -2, "", |call, _, reply| {
            help(call, "module", reply)
        })
        .doc("", "Commands about modules."),
        row("module|list", 2, "admin noscript", |call, _, reply| {
            extensions::list(call.engine, reply);
            Ok(())
        })
        .tips("nondeterministic_output_order")
        .doc("", "Lists the extensions that are built into this program."),
        row("module|load", -3, LOADING, no_modules).doc("path [arg ...]", NO_MODULES),
        row("module|loadex", -3, LOADING, no_modules).doc("path [arg ...]", NO_MODULES),
        row("module|unload", 3, LOADING, no_modules).doc("name", NO_MODULES),
        row("module|help", 2, "loading stale", |call, _, reply| {
            help(call, "module", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum Absent {
    #[error("ERR MODULE command not allowed. keylatch cannot load C modules.")]
    Modules,
}

impl ReplyError for Absent {}

fn no_modules(_: &mut Call, _: Args, _: &mut Reply) -> Outcome {
    Err(Absent::Modules.into())
}
