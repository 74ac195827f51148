//! Trading places with a replica. Writes wait until it has caught up and taken over.

use super::{role, timers};
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::reactions::pause;
use crate::engine::state::pause::Reason;

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.replication.failover.is_some() && timers::release_before_leaving(engine) {
        engine.replication.request_acknowledgements();
    }
    let Some(failover) = engine
        .replication
        .failover
        .as_ref()
        .filter(|_| !engine.replication.is_replica())
    else {
        return;
    };
    let caught_up = engine.replication.replicas.iter().filter(|replica| {
        replica.is_online() && replica.applied == engine.propagation.replicas.offset()
    });
    let mut addresses =
        caught_up.map(|replica| (replica.address().to_owned(), replica.greeting.port));
    let is_late = engine.store.now.is_past(failover.deadline);
    match addresses
        .find(|address| {
            failover
                .target
                .as_ref()
                .is_none_or(|target| target == address)
        })
        .or(failover
            .target
            .clone()
            .filter(|_| is_late && failover.is_forced))
    {
        Some(address) => role::follow(engine, host, address),
        None if is_late => abort(engine, host, "no replica caught up in time"),
        None => {}
    }
}

/// Stays the primary, if a failover is under way.
pub fn abort(engine: &mut Engine, host: &mut dyn Host, reason: &str) {
    if engine.replication.failover.is_some() {
        tracing::warn!("The failover is given up: {reason}");
        role::promote(engine, host);
        end(engine);
    }
}

pub fn end(engine: &mut Engine) {
    if engine.replication.failover.take().is_some() {
        pause::hold_writes(engine, Reason::Failover, false);
    }
}
