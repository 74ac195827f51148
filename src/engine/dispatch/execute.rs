//! Running an admitted command's handler, and telling everyone who follows what it did.

use super::{effects, observe, transaction};
use crate::commands::{Outcome, Stop, Wait};
use crate::engine::context::{Call, Origin};
use crate::engine::reactions::{closing, derived, listeners};
use crate::engine::registry::{Action, Command, Flags};
use crate::engine::state::rejection::Rejection;
use crate::resp::{Args, Reply};
use crate::text::Quoted;

/// Runs the handler and tells the listeners. If the command asks to wait, it has written nothing.
#[inline]
pub fn execute(
    call: &mut Call,
    command: &'static Command,
    request: Args,
    reply: &mut Reply,
) -> Option<Box<Wait>> {
    let (start, changes, mut args) = (reply.mark(), call.engine.store.changes, request.clone());
    args.split_off(command.name_words);
    let old_token = call.engine.locks.tokens.known();
    let started_at = observe::before_command(call, command, &request);
    let mut outcome = match command.action {
        Action::Data(handler) => handler(&mut call.db(), args, reply),
        Action::Server(number) => run_handler(call, command, number, args, reply),
        Action::Extension(number) => {
            (call.engine.extension_handler)(call, command, number, request.clone(), reply)
        }
    };
    if reply.has_overflowed() {
        outcome = Err(refuse_reply(call, reply));
    }
    observe::after_command(
        call,
        command,
        &request,
        started_at,
        &outcome,
        (reply, start),
    );
    if tracing::level_enabled!(tracing::Level::TRACE) {
        trace(call, command, &request, &outcome);
    }
    let wait = outcome.err().and_then(|stop| {
        reply.rewind(start);
        fail(call, Some(command), stop, reply)
    });
    call.engine.stats.commands +=
        u64::from(!matches!(call.origin, Origin::Woken | Origin::TimedOut));
    if call.engine.store.replay.is_on {
        let has_changed = call.engine.store.changes != changes;
        effects::pass_on_writes(call, command, &request, has_changed);
        if wait.is_none() {
            effects::hold_reply(call, command, has_changed, [start, reply.mark()], old_token);
        }
    }

    listeners::notify(call.engine, Some(call.id));
    if !call.engine.tracking.is_empty() {
        observe::track(call, command, &request);
    }
    wait
}

/// A client that has an output limit has run into it. Any other is only told.
#[cold]
fn refuse_reply(call: &mut Call, reply: &Reply) -> Stop {
    if reply.has_hit_limit {
        call.engine.clients.cut_off(call.id);
    }
    Rejection::ReplyTooLarge.into()
}

/// A handler need not say that it has changed what a derived flag follows from. The commands that
/// read or write keys never do, and are spared the work.
#[inline]
fn run_handler(
    call: &mut Call,
    command: &Command,
    number: u16,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let outcome = call.engine.handlers[usize::from(number)](call, args, reply);
    if !command
        .flags
        .intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
    {
        derived::refresh(call.engine);
    }
    outcome
}

/// Of the arguments only the first key is logged, since any other may be a secret.
#[cold]
fn trace(call: &Call, command: &Command, request: &Args, outcome: &Outcome) {
    let key = command
        .spec
        .find_keys(request)
        .and_then(|keys| request.get(keys.first()?.0));
    tracing::trace!(
        client = call.id.serial(),
        command = command.spec.name,
        key = key.map(|key| tracing::field::display(Quoted(key))),
        origin = ?call.origin,
        outcome = match outcome {
            Ok(()) => "ok",
            Err(Stop::Error(_)) => "error",
            Err(Stop::Wait(_)) => "waits",
        },
        "executed"
    );
}

#[cold]
pub fn reject(
    call: &mut Call,
    command: Option<&'static Command>,
    request: &Args,
    mut stop: Stop,
    reply: &mut Reply,
) {
    // A blank line gets no reply.
    let Some(name) = request.get(0) else { return };
    if call.origin == Origin::Client {
        if name.eq_ignore_ascii_case(b"POST") || name.eq_ignore_ascii_case(b"Host:") {
            return drop_http_client(call, reply);
        }
        stop = transaction::on_rejection(call, command, stop);
        if call.client().transaction.is_none() {
            call.engine.tracking.on_rejection(call.id);
        }
    }
    if let Some(command) = command {
        call.engine.monitoring.commands.of(command).rejected += 1;
    }
    fail(call, None, stop, reply);
}

/// Any web page can make a browser send a request to localhost, with commands in its body.
fn drop_http_client(call: &mut Call, reply: &mut Reply) {
    if call
        .engine
        .stats
        .http_warnings
        .admit(call.engine.store.now.instant())
        .is_some()
    {
        tracing::warn!(
            address = call.client().peer.address,
            "Dropped a connection that speaks HTTP. A web page may be trying to reach this server."
        );
    }
    reply.clear();
    closing::kill(call.engine, call.id);
}

/// Writes an error, or passes a wait on.
#[cold]
fn fail(
    call: &mut Call,
    ran: Option<&Command>,
    stop: Stop,
    reply: &mut Reply,
) -> Option<Box<Wait>> {
    match stop {
        Stop::Error(text) => {
            observe::count_error(call, ran, &text);
            call.client_mut().failures += 1;
            reply.error(text);
            None
        }
        Stop::Wait(wait) => Some(wait),
    }
}
