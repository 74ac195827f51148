//! Passes the store's journal on to every subsystem that follows changes to keys.

use super::{derived, notifications};
use crate::engine::Engine;
use crate::engine::state::client::ClientId;

/// Runs after each command, and after each step of expiry. `actor` sent the command.
#[inline(always)]
pub fn notify(engine: &mut Engine, actor: Option<ClientId>) {
    if !engine.store.journal.is_empty() {
        drain(engine, actor);
    }
}

#[inline(never)]
fn drain(engine: &mut Engine, actor: Option<ClientId>) {
    let mut changes = std::mem::take(&mut engine.changes);
    engine.store.journal.hand_over(&mut changes);
    if engine.locks.is_listening() {
        changes
            .iter()
            .for_each(|change| engine.locks.on_change(change, &mut engine.store));
    }
    if !engine.watches.is_empty() {
        changes
            .iter()
            .for_each(|change| engine.watches.on_change(change, &mut engine.store));
    }
    if !engine.waiters.is_empty() {
        changes
            .iter()
            .for_each(|change| engine.waiters.on_change(change));
    }
    if !engine.tracking.is_empty() {
        engine
            .tracking
            .on_changes(&changes, actor, &mut engine.clients, &mut engine.store);
    }
    if engine.extensions.hears_keys {
        engine.extensions.on_changes(&changes, actor);
    }
    if derived::is_announcing(&engine.config, &engine.pubsub) {
        let wanted = engine.config.notify_keyspace_events;
        notifications::announce(&mut engine.pubsub, &mut engine.clients, wanted, &changes);
    }
    changes.clear();
    engine.changes = changes;
    // With an AOF, the journal stays on whoever else stops listening.
    if !engine.store.replay.is_on {
        derived::refresh_journal(engine);
    }
}
