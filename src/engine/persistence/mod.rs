//! Keeping the data on disk: when to save and rewrite, and what happens when the disk fails.
//! `docs/persistence.md` is the user's side of it.

mod commands;
mod image;
mod job;
mod loading;
mod logging;
mod replay;
mod report;

pub use commands::FAMILY;
pub use image::{Image, LOCK_AUX, load_functions, load_locks};
pub use job::save_now;
pub use loading::{open, reload};
pub use logging::{Logging, commit, note_write, restart_log, set_logging};
pub use report::report;

use super::{Engine, Host};
use crate::persist::{Disk, LoadError};
use crate::time::Instant;
use job::{Job, Purpose};
use loading::Load;

/// How long after a failure a save or a rewrite is tried again.
const RETRY_MILLIS: i64 = 5000;

/// How saves, or rewrites, have gone.
#[derive(Default)]
struct History {
    is_due: bool,
    has_failed: bool,
    retry_at: Instant,
    count: u64,
    last_millis: Option<i64>,
}

#[derive(Default)]
pub struct Persistence {
    pub disk: Disk,
    pub logging: Logging,
    load: Option<Load>,
    /// What stopped the start.
    pub failure: Option<LoadError>,
    job: Option<Job>,
    saves: History,
    rewrites: History,
    saved_at: Instant,
    /// The store's count of changes, as of the last save.
    saved_changes: u64,
    loaded_keys: u64,
    /// Why the last save or rewrite failed.
    job_error: Option<String>,
    /// Ctrl-C has not stopped the server, and nothing has been saved since.
    pub has_refused_interrupt: bool,
}

impl Persistence {
    pub fn is_loading(&self) -> bool {
        self.load.is_some()
    }

    fn is_doing(&self, purpose: Purpose) -> bool {
        self.job.as_ref().is_some_and(|job| job.purpose == purpose)
    }

    /// Whether the loop should turn again without waiting.
    pub fn has_work(&self) -> bool {
        self.is_loading() || self.job.as_ref().is_some_and(Job::has_work)
    }

    pub fn last_error(&self) -> Option<&str> {
        self.job_error.as_deref().or(self.logging.error())
    }

    pub fn request_save(&mut self) {
        self.saves.is_due = true;
    }
}

/// Why writes are refused, if they are.
pub fn refusal(engine: &Engine) -> Option<String> {
    let (config, persistence) = (&engine.config, &engine.persistence);
    if let Some(cause) = persistence.logging.error() {
        return Some(format!("MISCONF Errors writing to the AOF file: {cause}"));
    }
    (persistence.saves.has_failed && config.stop_writes_on_bgsave_error && !config.save.is_empty()).then(|| {
        "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that may modify \
         the data set are disabled, because this instance is configured to report errors during writes if RDB snapshotting fails \
         (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error."
            .into()
    })
}

/// One turn's share of loading, or of a snapshot.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.persistence.is_loading() {
        return loading::go_on(engine, host);
    }
    logging::tick(engine, host);
    job::go_on(engine, host, false);
    if std::mem::take(&mut engine.store.was_emptied) && !engine.config.save.is_empty() {
        // As in Redis, the old keys are off the disk before `FLUSHALL` is answered. A rewrite or a
        // full sync is not thrown away for that.
        engine.persistence.saves.is_due = true;
        if engine.persistence.is_doing(Purpose::Save)
            || (engine.persistence.job.is_none() && !engine.store.is_capturing())
        {
            save_now(engine, host);
        }
    }
    let (persistence, now) = (&engine.persistence, engine.store.now.instant());
    if persistence.job.is_none() && !engine.store.is_capturing() {
        if persistence.rewrites.is_due && now >= persistence.rewrites.retry_at {
            job::start_rewrite(engine);
        } else if persistence.saves.is_due && now >= persistence.saves.retry_at {
            job::start_save(engine);
        }
    }
}

/// Applies the `save` rules and those for rewriting.
pub fn cron(engine: &mut Engine) {
    let Engine {
        persistence,
        config,
        store,
        ..
    } = engine;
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
    let mut is_safe = logging::sync_now(engine);
    if engine.config.appendonly && !engine.persistence.logging.is_sound() && is_consistent {
        is_safe = job::rewrite_now(engine, host);
    }
    job::cancel(engine);
    if saves.unwrap_or(!engine.config.save.is_empty()) {
        is_safe &= is_consistent && save_now(engine, host);
    }
    is_safe
}
