//! What is being written to disk, and how saves and rewrites have gone.

use super::aof::Logging;
use super::job::{Job, Purpose};
use super::load::Load;
use crate::config::Config;
use crate::files::{Disk, LoadError};
use crate::time::Instant;

/// How saves, or rewrites, have gone.
#[derive(Default)]
pub struct History {
    pub is_due: bool,
    pub has_failed: bool,
    pub retry_at: Instant,
    pub count: u64,
    pub last_millis: Option<i64>,
}

#[derive(Default)]
pub struct Persistence {
    pub disk: Disk,
    pub logging: Logging,
    pub load: Option<Load>,
    /// What stopped the start.
    pub failure: Option<LoadError>,
    pub job: Option<Job>,
    pub saves: History,
    pub rewrites: History,
    /// Of a group's Raft log.
    pub compactions: History,
    pub saved_at: Instant,
    /// The store's count of changes, as of the last save.
    pub saved_changes: u64,
    pub loaded_keys: u64,
    /// Why the last save or rewrite failed.
    pub job_error: Option<String>,
    /// Ctrl-C has not stopped the server, and nothing has been saved since.
    pub has_refused_interrupt: bool,
}

impl Persistence {
    pub fn is_loading(&self) -> bool {
        self.load.is_some()
    }

    pub fn is_doing(&self, purpose: Purpose) -> bool {
        self.job.as_ref().is_some_and(|job| job.purpose == purpose)
    }

    /// Whether the loop should turn again without waiting.
    pub fn has_work(&self) -> bool {
        self.is_loading() || self.job.as_ref().is_some_and(Job::has_work)
    }

    pub fn last_error(&self) -> Option<&str> {
        self.job_error.as_deref().or(self.logging.error())
    }

    /// Why writes are refused, if they are.
    pub fn refusal(&self, config: &Config) -> Option<String> {
        if let Some(refusal) = self.logging.refusal() {
            return Some(refusal);
        }
        (self.saves.has_failed && config.stop_writes_on_bgsave_error && !config.save.is_empty()).then(|| {
        "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that may modify \
         the data set are disabled, because this instance is configured to report errors during writes if RDB snapshotting fails \
         (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error."
            .into()
    })
    }

    pub fn history(&mut self, purpose: Purpose) -> &mut History {
        match purpose {
            Purpose::Save => &mut self.saves,
            Purpose::Rewrite => &mut self.rewrites,
            Purpose::Compaction => &mut self.compactions,
        }
    }

    /// The engine's clock has been moved by so much, though no time has passed.
    pub fn shift_times(&mut self, millis: i64) {
        let times = [
            &mut self.saved_at,
            &mut self.saves.retry_at,
            &mut self.compactions.retry_at,
        ];
        for time in times
            .into_iter()
            .chain(self.job.as_mut().map(|job| &mut job.started_at))
        {
            *time = time.plus_millis(millis);
        }
    }

    pub fn request_save(&mut self) {
        self.saves.is_due = true;
    }
}
