//! In a group: whether a client's request runs here, goes to the leader, or waits for one.
//!
//! A follower relays a client over a connection of its own, and copies back whatever comes, without
//! reading it. So that its own answers to that client keep their place, it sends them round by the
//! leader too.

use super::execute::reject;
use super::run::run;
use crate::commands::Stop;
use crate::engine::context::Call;
use crate::engine::reactions::closing;
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::{ClientId, Hold, Relay, Route};
use crate::engine::state::clients::Clients;
use crate::engine::state::group::Seeker;
use crate::engine::state::rejection::Rejection;
use crate::resp::{Args, Reply};
use crate::time::Instant;

/// Where Sentinel tells of a new primary.
pub const SWITCH_CHANNEL: &[u8] = b"+switch-master";
/// The command that has the flag `passes`.
pub const PASS: &[u8] = b"CONSENSUS.PASS";
/// How many times `consensus-timeout` a command waits for a leader.
const PATIENCE: i64 = 6;

/// Returns false if the request must wait, and so has not been used.
#[inline(never)]
pub fn route(
    call: &mut Call,
    command: Option<&'static Command>,
    request: Args,
    reply: &mut Reply,
) -> bool {
    let flags = command.map_or(Flags::ANY_NODE, |command| command.flags);
    let (engine, client) = (&*call.engine, call.client());
    let is_serving = engine.shutdown.is_none()
        && (engine.group.as_ref())
            .is_some_and(|it| it.is_serving(engine.propagation.replicas.offset()));
    if let Route::Leader(relay) = client.route {
        send_to_leader(call, relay, command, request, reply);
    } else if client.identity.is_relayed && flags.contains(Flags::PASSES) {
        match (request.get(1), request.get(2)) {
            (Some(answer), None) => unheld(call, reply, |_, reply| reply.raw(answer)),
            // A filter on the client's own node has refused this command.
            (Some(error), Some(name)) => unheld(call, reply, |call, reply| {
                let refused = call.engine.registry.named(name);
                reject(call, refused, &request, Stop::Error(error.into()), reply)
            }),
            (None, _) => closing::close(call.engine, call.id),
        }
    } else if is_answered_here(call, flags, &request) || engine.scripts.is_running() {
        // Beside a script, a command is refused or touches no data.
        if engine.scripts.is_running() && !is_answered_here(call, flags, &request) {
            hold_from_here(call, reply);
        }
        unheld(call, reply, |call, reply| {
            run(call, command, request, reply)
        });
    } else if client.modes.is_subscriber && engine.group.as_ref().is_some_and(|it| !it.is_leading())
    {
        reject(
            call,
            command,
            &request,
            Rejection::SentinelListener.into(),
            reply,
        );
    } else if is_serving {
        hold_from_here(call, reply);
        run(call, command, request, reply);
    } else {
        return seek_leader(call, command, &request, reply);
    }
    true
}

/// Sentinel names its events so.
pub fn is_sentinel_channel(name: &[u8]) -> bool {
    matches!(name, [b'+' | b'-', ..])
}

fn is_answered_here(call: &Call, flags: Flags, request: &Args) -> bool {
    let client = call.client();
    // On the leader, other channels than Sentinel's would tell of writes that are not committed.
    let is_safe = || {
        let leads = call.engine.group.as_ref().is_some_and(|it| it.is_leading());
        !leads || request.clone().skip(1).all(is_sentinel_channel)
    };
    let listens_to_sentinel = || {
        client.delivery.held_from.is_none()
            && flags.contains(Flags::PUBSUB | Flags::WHILE_SUBSCRIBED)
            && (client.modes.is_subscriber
                || client.identity.takes_us_for_sentinel
                || request.clone().any(|word| word == SWITCH_CHANNEL))
            && is_safe()
    };
    flags.intersects(Flags::PER_NODE | Flags::ANY_NODE | Flags::LONE_SERVER | Flags::PASSES)
        || call.needs_auth()
        || listens_to_sentinel()
}

/// From now on this client sees the leader's data, so all its output waits for a round.
fn hold_from_here(call: &mut Call, reply: &Reply) {
    let delivery = &mut call.client_mut().delivery;
    delivery.held_from.get_or_insert(delivery.end_of(reply));
}

/// What `answer` writes does not depend on the data, and waits only if earlier output does.
fn unheld(call: &mut Call, reply: &mut Reply, answer: impl FnOnce(&mut Call, &mut Reply)) {
    let start = call.client().delivery.end_of(reply);
    answer(call, reply);
    let delivery = &mut call.client_mut().delivery;
    if delivery.held_from == Some(start) {
        delivery.held_from = Some(delivery.end_of(reply));
    }
}

fn seek_leader(
    call: &mut Call,
    command: Option<&'static Command>,
    request: &Args,
    reply: &mut Reply,
) -> bool {
    let now = call.host.now().instant();
    if let Route::Refused(until, error) = &call.client().route
        && now <= *until
    {
        reject(
            call,
            command,
            request,
            Stop::Error(error.as_bytes().into()),
            reply,
        );
        // What was meant for a transaction must not run outside one, if a leader turns up now.
        if command.is_some_and(|it| it.flags.contains(Flags::UNQUEUED)) {
            closing::close(call.engine, call.id);
        }
        return true;
    }
    let seeker = Seeker {
        give_up_at: now.plus_millis(PATIENCE * call.engine.config.consensus.timeout as i64),
        retry_at: now,
        attempt: None,
        failure: None,
    };
    call.client_mut().hold = Some(Hold::Group);
    if let Some(group) = &mut call.engine.group {
        group.seekers.insert(call.id, seeker);
        group.next_look_at_seekers = Instant::default();
    }
    false
}

fn send_to_leader(
    call: &mut Call,
    mut relay: Relay,
    command: Option<&'static Command>,
    request: Args,
    reply: &mut Reply,
) {
    let flags = command.map_or(Flags::empty(), |command| command.flags);
    let is_queued = relay.is_in_transaction && !flags.contains(Flags::UNQUEUED);
    let is_for_this_node = !is_queued && flags.intersects(Flags::PER_NODE | Flags::PASSES);
    if is_for_this_node || (!is_queued && flags.contains(Flags::SESSION)) {
        let mut answer = Reply::default();
        answer.protocol = reply.protocol;
        run(call, command, request.clone(), &mut answer);
        reply.protocol = answer.protocol;
        if is_for_this_node {
            return send(
                &mut call.engine.clients,
                relay.link,
                [PASS, answer.contiguous()].into_iter(),
            );
        }
    }
    // One with the wrong arguments is refused, and so does neither.
    if command.is_some_and(|it| it.spec.accepts(request.len())) {
        relay.is_in_transaction |= flags.contains(Flags::OPENS_QUEUE);
        relay.is_in_transaction &= !flags.contains(Flags::ENDS_QUEUE);
    }
    relay.may_block |= flags.contains(Flags::BLOCKING);
    if call.client().is_closing || request.is_empty() {
        return;
    }
    call.client_mut().route = Route::Leader(relay);
    send(&mut call.engine.clients, relay.link, request);
    if call.engine.clients[relay.link].output.len() > call.engine.config.client_query_buffer_limit {
        call.engine.stats.input_limit_disconnections += 1;
        closing::kill(call.engine, relay.link);
    }
}

/// A request is written as a reply of strings is.
pub fn send<'a>(
    clients: &mut Clients,
    link: ClientId,
    words: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    clients.output(link).bulks(words);
}
