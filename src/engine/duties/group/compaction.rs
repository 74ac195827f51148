//! Replacing the Raft log with a snapshot, which is written as any other is.

use crate::consensus::{Order, Position, snapshot_path};
use crate::engine::Engine;
use crate::engine::context::{Errand, Host};
use crate::engine::duties::saving;
use crate::engine::state::group::Compaction;
use crate::engine::state::job::Purpose;

/// The data must be just as an entry left it: the last that was applied, or the leader's `appended`.
pub fn begin_if_due(engine: &mut Engine, appended: Option<Position>) {
    let (now, limit) = (engine.store.now, engine.config.consensus.log_size as u64);
    let is_free = engine.persistence.job.is_none()
        && !engine.store.is_capturing()
        && !engine.is_stopping
        && now.instant() >= engine.persistence.compactions.retry_at;
    let group = engine.group();
    if !is_free
        || !group.has_data()
        || group.compaction.is_some()
        || group.logged < limit.max(group.snapshot_size)
    {
        return;
    }
    let (name, position) = (fastrand::u64(..), appended.unwrap_or(group.position));
    let index = appended.is_none().then_some(group.applied.1);
    group.compaction = Some(Compaction {
        name,
        position,
        index,
        size: None,
        logged: group.logged,
    });
    engine.store.now = position.now();
    let path = snapshot_path(&engine.config.consensus.folder, name);
    saving::start_compaction(engine, path, now);
}

/// Tells the consensus thread of a snapshot that is on disk, and forgets one that was given up.
pub fn publish(engine: &mut Engine, host: &mut dyn Host) {
    let is_running = engine.persistence.is_doing(Purpose::Compaction);
    let group = engine.group();
    match group.compaction {
        Some(Compaction {
            name,
            position,
            index: Some(index),
            size: Some(size),
            logged,
        }) => {
            (group.logged, group.snapshot_size) = (group.logged.saturating_sub(logged), size);
            host.run_errand(Errand::Order(Order::Compacted {
                name,
                index,
                position,
            }));
        }
        Some(_) if is_running => return,
        _ => {}
    }
    group.compaction = None;
}
