//! `MONITOR`: a line for each command, to the clients that ask.

use super::row::row;
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::state::client::Role;
use crate::resp::{Args, Reply};

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row("monitor", 1, "admin noscript loading stale", monitor)
        .doc("", "Shows every command that the server runs from now on.")],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR MONITOR isn't allowed for DENY BLOCKING client")]
pub struct InTransaction;

impl ReplyError for InTransaction {}

/// `MONITOR`
fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if call.origin != Origin::Client {
        return Err(InTransaction.into());
    } else if !call.client().modes.is_monitor && call.client().role == Role::Normal {
        call.client_mut().modes.is_monitor = true;
        call.engine.monitoring.monitors.push(call.id);

        reply.ok();
    }
    Ok(())
}
