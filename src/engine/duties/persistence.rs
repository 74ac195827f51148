//! Keeping the data on disk: when to save and rewrite, and what happens when the disk fails.
//! `docs/persistence.md` is the user's side of it.

use super::saving::{self, save_now};
use super::{aof, loading};
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::state::job::Purpose;
use crate::engine::state::persistence::Persistence;
use crate::engine::state::propagation::Targets;
use crate::store::DbIndex;
use crate::store::Store;

/// One turn's share of loading, or of a snapshot.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.persistence.is_loading() {
        return loading::go_on(engine, host);
    } else if engine.group.as_ref().is_some_and(|it| !it.has_data()) {
        return;
    }
    aof::tick(engine, host);
    saving::go_on(engine, host, false);
    if std::mem::take(&mut engine.store.was_emptied) && !engine.config.save.is_empty() {
        // As in Redis, the old keys are off the disk before `FLUSHALL` is answered. A rewrite or a
        // full sync is not thrown away for that.
        engine.persistence.saves.is_due = true;
        if engine.group.is_none()
            && (engine.persistence.is_doing(Purpose::Save)
                || (engine.persistence.job.is_none() && !engine.store.is_capturing()))
        {
            save_now(engine, host);
        }
    }
    let (persistence, now) = (&engine.persistence, engine.store.now.instant());
    if persistence.job.is_none() && !engine.store.is_capturing() {
        if persistence.rewrites.is_due && now >= persistence.rewrites.retry_at {
            saving::start_rewrite(engine);
        } else if persistence.saves.is_due
            && now >= persistence.saves.retry_at
            && engine.group.as_ref().is_none_or(|it| it.is_worth_saving())
        {
            saving::start_save(engine);
        }
    }
}

/// Applies the `save` rules and those for rewriting.
pub fn cron(persistence: &mut Persistence, config: &Config, store: &Store) {
    if persistence.is_loading() || persistence.job.is_some() {
        return;
    }
    let (seconds, changes) = (
        store.now.instant().millis_since(persistence.saved_at) / 1000,
        store.changes - persistence.saved_changes,
    );
    // While writes are refused, no rule might ever be met again.
    persistence.saves.is_due |= config.save.iter().any(|rule| {
        persistence.saves.has_failed || (seconds >= rule.seconds && changes >= rule.changes.max(1))
    });
    persistence.rewrites.is_due |= config.appendonly && persistence.logging.wants_rewrite(config);
}

/// Puts on disk what the settings ask for, or the caller if it `saves`. False if that failed.
pub fn before_exit(engine: &mut Engine, host: &mut dyn Host, saves: Option<bool>) -> bool {
    if engine.persistence.is_loading() {
        return true;
    }
    // A script's writes so far must not be saved without the rest.
    let is_consistent = !engine.scripts.has_written();
    let mut is_safe = aof::sync_now(engine);
    if engine.config.appendonly && !engine.persistence.logging.is_sound() && is_consistent {
        is_safe = saving::rewrite_now(engine, host);
    }
    saving::cancel(engine);
    if engine.persistence.logging.is_sound()
        && let Some(position) = engine.replication.position(
            engine.propagation.replicas.offset(),
            &engine.clients,
            &engine.store,
        )
    {
        engine
            .propagation
            .send_note(Targets::LOG, DbIndex::default(), position.note().as_bytes());
        engine.propagation.end_unit();
        aof::sync_now(engine);
    }
    if saves.unwrap_or(!engine.config.save.is_empty()) {
        is_safe &= is_consistent && save_now(engine, host);
    }
    // A group's data is in its Raft log, so a save fails a stop only if it was asked for.
    is_safe || (engine.group.is_some() && saves != Some(true))
}
