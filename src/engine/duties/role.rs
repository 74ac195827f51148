//! Becoming a replica, or a primary.

use super::downstream;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::dispatch::wake;
use crate::engine::reactions::closing;
use crate::engine::reactions::derived::{self, update_role};
use crate::engine::state::propagation::Targets;
use crate::engine::state::upstream::Upstream;
use crate::psync::Backlog;
use crate::psync::random_id;
use crate::store::DbIndex;

/// Takes up the role that the settings give.
pub fn start(engine: &mut Engine) {
    engine.replication.upstream = engine.config.replicaof.clone().map(Upstream::new);
    derived::update_role(engine);
}

/// Ends the link or the attempt at one, and forgets the primary.
fn leave(engine: &mut Engine, host: &mut dyn Host) -> Option<DbIndex> {
    host.link(None);
    let upstream = engine.replication.upstream.take()?;
    let db = upstream.db(&engine.clients);
    upstream
        .client()
        .into_iter()
        .for_each(|id| closing::kill(engine, id));
    Some(db)
}

pub fn follow(engine: &mut Engine, host: &mut dyn Host, address: (String, u16)) {
    engine.propagation.end_unit();
    if !engine.replication.is_replica() {
        engine.replication.streamed_changes = engine.store.changes;
    }
    let db = leave(engine, host).unwrap_or_default();
    let upstream = engine.replication.upstream.insert(Upstream {
        db,
        ..Upstream::new(address)
    });
    tracing::info!("Now a replica of {}", upstream.name());
    wake::dismiss_all(
        engine,
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
    );
    engine.locks.untie_all();
    update_role(engine);
}

pub fn promote(engine: &mut Engine, host: &mut dyn Host) {
    if leave(engine, host).is_some() {
        // The replicas must learn the new id. They can go on from where they are.
        downstream::disconnect_all(engine);
        if engine.replication.has_own_writes(&engine.store) {
            engine.replication.forget_history();
        } else {
            let offset = engine.propagation.replicas.offset();
            engine.replication.branch(random_id(), offset);
        }
        engine.replication.had_replicas_at = engine.store.now.instant();
        engine.locks.tokens.take_over(engine.store.now);
        update_role(engine);
        let note = engine.locks.ceiling_note(engine.store.now);
        engine
            .propagation
            .send_note(Targets::all(), DbIndex::default(), note.as_bytes());
        engine.propagation.end_unit();
        tracing::info!("Now a primary");
    }
}

/// The files have been loaded. If they end at a known place in a primary's stream, a replica goes on from there.
pub fn resume(engine: &mut Engine) {
    let Engine {
        replication,
        store,
        propagation,
        ..
    } = engine;
    if let Some((position, changes)) = replication.loaded_position.take()
        && changes == store.changes
        && let (Some(upstream), Some(db)) = (&mut replication.upstream, store.index(position.db))
    {
        (upstream.db, replication.id, replication.streamed_changes) = (db, position.id, changes);
        replication.backlog = Some(Backlog::default());
        propagation.replicas.restart_at(position.offset);
    }
}
