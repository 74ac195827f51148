//! Replication's share of each turn of the loop.

use super::{downstream, failover, upstream};
use crate::engine::Engine;
use crate::engine::context::Host;

/// Whether the loop should turn again without waiting.
pub fn has_work(engine: &Engine) -> bool {
    engine.replication.sync.is_some() && downstream::has_room(&engine.replication, &engine.clients)
}

/// Runs in every turn of the loop.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.persistence.is_loading()
        || (engine.replication.backlog.is_none() && !engine.replication.is_replica())
    {
        return;
    }
    upstream::tick(engine, host);
    downstream::tick(engine, host);
    failover::tick(engine, host);
    let now = engine.store.now.instant();
    if now >= engine.replication.next_heartbeat {
        engine.replication.next_heartbeat = now.plus_millis(1000);
        upstream::heartbeat(engine);
        downstream::heartbeat(engine);
    }
}
