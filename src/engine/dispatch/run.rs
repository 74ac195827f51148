//! The one way that a command runs, whoever asks for it: admit, execute, then wake whoever it has served.

use super::admission::{self, flags_of};
use super::execute::{execute, reject};
use super::wake;
use crate::engine::context::{Call, Origin};
use crate::engine::registry::{Command, Flags};
use crate::resp::{Args, Reply};

/// Checks a request, then queues or runs it, and writes its reply. `command` is what
/// `resolve` made of it.
#[inline]
pub fn run(call: &mut Call, command: Option<&'static Command>, request: Args, reply: &mut Reply) {
    if call.origin == Origin::Client && !request.is_empty() {
        debug_assert_eq!(call.db, call.client().db);
        call.client_mut().last_command = command;
    }
    let command = match admission::admit(call, command, &request) {
        Ok(command) => command,
        Err(stop) => return reject(call, command, &request, stop, reply),
    };
    if call.origin == Origin::Client
        && call.client().transaction.is_some()
        && !command.flags.contains(Flags::UNQUEUED)
    {
        let flags = flags_of(call, command, &request);
        call.client_mut()
            .transaction
            .get_or_insert_default()
            .queue(command, flags, request);
        return reply.status("QUEUED");
    }

    if call.origin == Origin::Script && command.flags.contains(Flags::WRITE) {
        call.engine.scripts.note_write();
    }
    match execute(call, command, request.clone(), reply) {
        None => {}
        Some(wait) if call.may_wait() => wake::park(call, command, request, wait),
        Some(wait) => (wait.at_once)(reply),
    }
    let is_outermost =
        |call: &Call| call.origin == Origin::Client && !call.engine.scripts.is_running();
    if call.engine.waiters.has_news() {
        let with_data = is_outermost(call);
        wake::serve(call.engine, call.host, with_data);
        call.lap = call.host.stopwatch();
    }
    if call.engine.locks.has_backdated() && is_outermost(call) {
        wake::restart_leases(call.engine, call.host);
    }
    if call.engine.store.replay.is_on && is_outermost(call) {
        call.engine.propagation.end_unit();
    }
}
