//! What is done `hz` times a second.

use super::{memory, persistence, tokens};
use crate::engine::context::Engine;
use crate::engine::reactions::closing;
use crate::engine::reactions::derived;
use crate::engine::state::hot_keys::Reading;

pub fn keep_house(engine: &mut Engine) {
    engine.stats.sample(&engine.store);
    engine.clients.trim_buffer_pool();
    persistence::cron(&mut engine.persistence, &engine.config, &engine.store);
    memory::cron(engine);
    if let Some(session) = &mut engine.monitoring.hot_keys
        && session.is_active()
        && engine.store.now.is_past(session.deadline)
    {
        session.stopped = Some(Reading::at(engine.store.now));
        derived::refresh(engine);
    }

    // A replica hears of tokens, the clock may have been set back, and a full disk have room again.
    if !engine.persistence.is_loading() && engine.group.is_none() {
        let _ = tokens::secure(engine, engine.locks.tokens.known());
    }
    engine
        .clients
        .enforce_soft_limits(engine.store.now.instant());
    engine.tracking.shed(
        engine.config.tracking_table_max_keys,
        1000,
        &mut engine.clients,
    );
    if engine.config.timeout > 0 {
        let idle_since = engine
            .store
            .now
            .instant()
            .plus_millis(-1000 * engine.config.timeout);
        for id in engine.clients.idle_since(idle_since) {
            // Closing the holder of an ephemeral lock would take the lock from it.
            if engine.locks.is_tied_to(id) {
                continue;
            }
            tracing::debug!(client = id.serial(), "Closing an idle client");
            closing::kill(engine, id);
        }
    }
}
