//! Closing a client: every subsystem forgets it.

use super::derived;
use crate::engine::context::Engine;
use crate::engine::state::client::{ClientId, Hold, Role, Route};
use crate::engine::state::replica::Replica;

/// Runs no more of a client's commands. Its connection closes once its output is sent.
pub fn close(engine: &mut Engine, id: ClientId) {
    engine.watches.forget(id);
    engine.waiters.forget(id);
    if engine.clients[id].hold == Some(Hold::Pause) {
        engine.pause.forget(id);
    }
    engine.pubsub.forget(id);
    engine.tracking.forget(id, &mut engine.store);
    if engine.monitoring.stop_monitor(&mut engine.clients[id]) {
        derived::refresh(engine);
    }
    engine.locks.abandon(id);
    engine
        .replication
        .forget(&engine.clients[id], engine.store.now.instant());
    engine.clients[id].close();
    engine.clients.touch(id);
    if let Some(group) = &mut engine.group {
        group.forget(id);
        close_partner(engine, id);
    }
}

/// A relayed client and its link to the leader end together.
fn close_partner(engine: &mut Engine, id: ClientId) {
    let client = &mut engine.clients[id];
    let partner = match (client.role, std::mem::take(&mut client.route)) {
        (Role::Relay(served), _) => served,
        (_, Route::Leader(relay)) => relay.link,
        _ => return,
    };
    if engine.clients.get(partner).is_some() {
        close(engine, partner);
    }
}

/// Like `close`, without waiting for the output.
pub fn kill(engine: &mut Engine, id: ClientId) {
    close(engine, id);
    engine.clients[id].discard_output();
}

/// Forgets a client whose connection is gone.
pub fn disconnect(engine: &mut Engine, id: ClientId) {
    close(engine, id);
    engine.extensions.on_disconnect(id);
    engine.clients.remove(id);
}

pub fn kill_replicas_if(engine: &mut Engine, is_chosen: impl Fn(&Replica) -> bool) {
    let chosen: Vec<_> = engine
        .replication
        .replicas
        .iter()
        .filter(|replica| is_chosen(replica))
        .map(|replica| replica.client)
        .collect();
    chosen.into_iter().for_each(|id| kill(engine, id));
}
