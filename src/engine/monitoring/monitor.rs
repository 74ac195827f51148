//! `MONITOR`: a line for each command, to the clients that ask.

use std::io::Write;

use super::redaction::redact;
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::call::{Call, Origin};
use crate::engine::client::Role;
use crate::engine::registry::{Command, Flags};
use crate::engine::{ClientId, Engine, Handler, row};
use crate::resp::{Args, Reply};

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row("monitor", 1, "admin noscript loading stale", monitor)
        .doc("", "Shows every command that the server runs from now on.")],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR MONITOR isn't allowed for DENY BLOCKING client")]
struct InTransaction;

impl ReplyError for InTransaction {}

/// `MONITOR`
fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if call.origin != Origin::Client {
        return Err(InTransaction.into());
    } else if !call.client().is_monitor && call.client().role == Role::Normal {
        call.client_mut().is_monitor = true;
        call.engine.monitoring.monitors.push(call.id);
        call.engine.update_restrictions();
        reply.ok();
    }
    Ok(())
}

pub fn stop(engine: &mut Engine, id: ClientId) {
    if std::mem::take(&mut engine.clients[id].is_monitor) {
        engine.monitoring.monitors.retain(|&monitor| monitor != id);
        engine.update_restrictions();
    }
}

#[cold]
pub fn show(call: &mut Call, command: &Command, request: &Args) {
    if command.flags.contains(Flags::ADMIN)
        || matches!(call.origin, Origin::Woken | Origin::TimedOut)
    {
        return;
    }
    let micros = call.engine.clock.now(call.host).unix_micros();
    let (client, mut line) = (call.client(), Vec::new());
    let source = match call.origin {
        Origin::Script => "lua".into(),
        _ if client.peer.is_unix => format!("unix:{}", client.peer.address.trim_end_matches(":0")),
        _ => client.peer.address.clone(),
    };
    let _ = write!(
        line,
        "{}.{:06} [{} {source}]",
        micros / 1_000_000,
        micros % 1_000_000,
        call.db
    );
    redact(command, request).for_each(|word| write_quoted(&mut line, word));
    for &id in &call.engine.monitoring.monitors {
        call.engine
            .clients
            .deliver(id, |output| output.status(&line));
    }
}

fn write_quoted(line: &mut Vec<u8>, word: &[u8]) {
    line.extend(b" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push(byte),
            7 => line.extend(b"\\a"),
            8 => line.extend(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}
