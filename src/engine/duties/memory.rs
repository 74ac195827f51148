//! Staying within memory: evicting keys, closing greedy clients, and giving free pages back.

use super::{compaction, eviction};
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::reactions::closing;
use crate::engine::state::compaction::Compaction;
use crate::engine::state::eviction::Eviction;

/// A lower `maxmemory-clients` would leave nobody who could raise it.
const MIN_CLIENT_MEMORY: usize = 128 * 1024;

/// Whether the loop should turn again without waiting.
pub fn has_work(eviction: &Eviction, compaction: &Compaction) -> bool {
    eviction.is_behind() || compaction.is_running()
}

/// Runs in every turn of the loop.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    eviction::tick(engine, host);
    compaction::tick(engine, host);
}

pub fn cron(engine: &mut Engine) {
    eviction::cron(engine);
    compaction::cron(engine);
}

/// Closes the clients that hold most, while all together are past `maxmemory-clients`.
pub fn limit_clients(engine: &mut Engine) {
    let Some(limit) = engine.config.maxmemory_clients.of(engine.config.maxmemory) else {
        return;
    };
    let limit = limit.max(MIN_CLIENT_MEMORY);
    if engine.clients.count_memory(false) <= limit || engine.scripts.is_running() {
        return;
    }
    let mut total = engine.clients.count_memory(true);
    if total <= limit {
        return;
    }
    let mut sizes: Vec<_> = engine
        .clients
        .connected()
        .map(|client| (client.counted_memory, client.id))
        .collect();
    sizes.sort_unstable();
    while total > limit
        && let Some((size, id)) = sizes.pop()
    {
        tracing::warn!(
            client = id.serial(),
            address = engine.clients[id].peer.address,
            size,
            "Closing a client, since all together are past maxmemory-clients"
        );
        total -= size;
        engine.stats.evicted_clients += 1;
        closing::kill(engine, id);
    }
}
