//! The commands of cluster mode and of modules. Clients probe with them, and go by the answers.

use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::resp::{Args, Reply};

const REFUSED: &str = "Is refused: there is no cluster mode.";
const NO_MODULES: &str = "Is refused: C modules cannot be loaded.";
const LOADING: &str = "admin noscript no_async_loading";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("cluster", -2, "loading stale", no_cluster).doc("subcommand [arg ...]", REFUSED),
        row("clusterscan", -2, "readonly @keyspace", no_cluster).doc("cursor [arg ...]", REFUSED),
        row("trimslots", -5, "admin @keyspace", no_cluster)
            .doc("RANGES numranges (startslot endslot) ...", REFUSED),
        row("asking", 1, "fast @connection", no_cluster).doc("", REFUSED),
        row(
            "readonly",
            1,
            "loading stale fast @connection",
            |call, _, reply| read_here(call, reply, true),
        )
        .doc(
            "",
            "After `CLIENT CAPA redirect`, lets a replica answer reads. Otherwise it is refused.",
        ),
        row(
            "readwrite",
            1,
            "loading stale fast @connection",
            |call, _, reply| read_here(call, reply, false),
        )
        .doc("", "Takes READONLY back."),
        row("module", -2, "", |call, _, reply| {
            help(call, "module", reply)
        })
        .doc("", "Commands about modules."),
        row("module|list", 2, "admin noscript", |_, _, reply| {
            reply.array(0);
            Ok(())
        })
        .tips("nondeterministic_output_order")
        .doc("", "Lists the loaded modules, of which there are none."),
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
    #[error("ERR This instance has cluster support disabled")]
    Cluster,
    #[error("ERR MODULE command not allowed. keylatch cannot load C modules.")]
    Modules,
}

impl ReplyError for Absent {}

fn no_cluster(_: &mut Call, _: Args, _: &mut Reply) -> Outcome {
    Err(Absent::Cluster.into())
}

fn no_modules(_: &mut Call, _: Args, _: &mut Reply) -> Outcome {
    Err(Absent::Modules.into())
}

/// `READONLY` and `READWRITE`. Valkey has them outside cluster mode, for clients that take redirections.
fn read_here(call: &mut Call, reply: &mut Reply, reads_here: bool) -> Outcome {
    if !call.client().identity.takes_redirects {
        return Err(Absent::Cluster.into());
    }
    call.client_mut().modes.reads_from_replica = reads_here;
    reply.ok();
    Ok(())
}
