//! Passing a command's writes to the AOF and the replicas, and holding its reply until they are safe.

use crate::engine::Engine;
use crate::engine::context::{Call, Origin};
use crate::engine::registry::{Command, Flags};
use crate::engine::state::aof::Unlogged;
use crate::engine::state::client::{Activity, Replies};
use crate::engine::state::propagation::Targets;
use crate::resp::{Args, Mark};

/// Passes on what a command has done, before the journal is drained.
#[inline]
pub fn pass_on_writes(call: &mut Call, command: &Command, request: &Args, has_changed: bool) {
    let (db, targets) = (call.db, call.targets);
    let Engine {
        propagation,
        store,
        acl,
        cluster,
        ..
    } = &mut *call.engine;
    propagation.send_expiries(store, false);
    // The commands of a script or an extension have been passed on already.
    let is_write = command
        .flags
        .intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        && !command
            .flags
            .intersects(Flags::NO_MANDATORY_KEYS | Flags::COMPOSED);
    if std::mem::take(&mut store.replay.is_substituted) {
        store
            .replay
            .substitutes
            .drain(|db, words| propagation.send_to(targets, db, words));
    } else if is_write && has_changed && command.flags.contains(Flags::EFFECTS) {
        propagation.send_effects(targets, store, call.manner);
    } else if is_write && has_changed {
        propagation.send_request(targets, db, command, request, &acl.names);
    } else if is_write && command.flags.contains(Flags::PUBSUB) && cluster.is_none() {
        // In a cluster, the bus takes it to the replicas.
        let targets = targets & Targets::REPLICAS;
        propagation.send_request(targets, db, command, request, &acl.names);
    }
    if has_changed {
        call.client_mut().replica_offset = call.engine.propagation.replicas.offset();
    }
}

/// Keeps the reply between these marks from leaving before what it tells of is in the AOF.
/// `old_token` was the last token before the command.
#[inline]
pub fn hold_reply(
    call: &mut Call,
    command: &Command,
    has_changed: bool,
    place: [Mark; 2],
    old_token: i64,
) {
    let Engine {
        propagation,
        persistence,
        clients,
        locks,
        ..
    } = &mut *call.engine;
    let (log, client) = (&propagation.log, &mut clients[call.id]);
    // A write that changes nothing may still answer from one that is not in the AOF yet.
    let may_tell_of_a_write = || {
        log.offset() > log.taken()
            && command
                .flags
                .intersects(Flags::WRITE | Flags::MAY_REPLICATE | Flags::RUNS_QUEUE)
            && !persistence.logging.has_failed()
    };
    if !log.is_on
        || !matches!(call.origin, Origin::Client | Origin::Woken)
        || !(has_changed || may_tell_of_a_write())
    {
        return;
    }
    client.log_offset = log.offset();
    if client.modes.replies == Replies::On && !client.is_replaying() {
        client.delivery.held_from = Some(client.delivery.sent);
        let is_placed = call.origin == Origin::Client || client.activity != Activity::Running;
        persistence.logging.unlogged.push(Unlogged {
            client: call.id,
            offset: log.offset(),
            place: is_placed.then_some(place),
            tokens: old_token + 1..=locks.tokens.known(),
        });
    }
}
