//! Giving up a snapshot. Saves, rewrites and full syncs share the store's one walk.

use crate::engine::context::Engine;
use crate::engine::reactions::closing;
use crate::engine::state::job;
use crate::engine::state::replica::State;

/// Gives up the snapshot under way. Its walk goes on for nobody, since the marks must all be flipped.
pub fn abandon(engine: &mut Engine) {
    abort_sync(engine);
    engine.store.abandon_snapshot();
    engine.is_snapshot_abandoned = engine.store.is_capturing();
}

/// Makes way for a new snapshot at once.
pub fn end(engine: &mut Engine) {
    abandon(engine);
    while engine.store.is_capturing() {
        step(engine);
    }
    engine.is_snapshot_abandoned = false;
}

/// Walks an abandoned snapshot a little further.
pub fn tick(engine: &mut Engine) {
    if engine.is_snapshot_abandoned {
        (0..10).for_each(|_| step(engine));
        engine.is_snapshot_abandoned = engine.store.is_capturing();
    }
}

fn step(engine: &mut Engine) {
    job::step(&mut engine.store, &mut engine.locks, |_, _| {});
}

/// The snapshot has been given up, so those who were receiving it must ask again.
pub fn abort_sync(engine: &mut Engine) {
    if engine.replication.sync.take().is_some() {
        closing::kill_replicas_if(engine, |replica| {
            matches!(replica.state, State::Receiving(_))
        });
    }
}
