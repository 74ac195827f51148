//! The open AOF: how much of it is synced, whether it has failed, and which replies wait for it.

use std::ops::RangeInclusive;

use super::client::ClientId;
use crate::config::Config;
use crate::files::{AppendLog, LoadError, Task};
use crate::resp::Mark;
use crate::time::Instant;

/// The reply to a write that is not in the AOF yet.
pub struct Unlogged {
    pub client: ClientId,
    /// Where the write ends in the AOF's stream.
    pub offset: u64,
    /// Where the reply lies in the client's output, if that is known.
    pub place: Option<[Mark; 2]>,
    /// The tokens that its command has granted.
    pub tokens: RangeInclusive<i64>,
}

#[derive(Default)]
pub struct Logging {
    pub log: Option<AppendLog>,
    pub unlogged: Vec<Unlogged>,
    /// How much of the stream is on disk.
    pub synced: u64,
    /// A sync under way, and how much it covers.
    pub syncing: Option<(Task<()>, u64)>,
    pub sync_at: Instant,
    pub retry_at: Instant,
    /// The Unix second that the file's last timestamp gives.
    pub stamped: Option<i64>,
    pub write_error: Option<String>,
    pub sync_error: Option<String>,
    /// Whether the rewrite under way began after the sync that failed.
    pub is_mending: bool,
}

impl Logging {
    pub fn error(&self) -> Option<&str> {
        self.write_error.as_deref().or(self.sync_error.as_deref())
    }

    /// The error reply to a write, while the AOF has failed.
    pub fn refusal(&self) -> Option<String> {
        self.error()
            .map(|cause| format!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    pub fn has_failed(&self) -> bool {
        self.error().is_some()
    }

    /// Whether the files hold all the data.
    pub fn is_sound(&self) -> bool {
        self.log.as_ref().is_some_and(AppendLog::is_whole) && self.error().is_none()
    }

    pub fn has_synced(&self, offset: u64) -> bool {
        self.is_sound() && self.synced >= offset
    }

    pub fn wants_rewrite(&self, config: &Config) -> bool {
        let has_grown = |log: &AppendLog| {
            config.auto_aof_rewrite_percentage > 0
                && log.size > config.auto_aof_rewrite_min_size as u64
                && u128::from(log.size) * 100
                    >= u128::from(log.base_size)
                        * (100 + config.auto_aof_rewrite_percentage as u128)
        };
        self.log.as_ref().is_none_or(|log| {
            !log.is_whole()
                || self.sync_error.is_some()
                || (self.write_error.is_none() && has_grown(log))
        })
    }

    pub fn open(&mut self, config: &Config) -> Result<&mut AppendLog, LoadError> {
        Ok(match &mut self.log {
            Some(log) => log,
            none => none.insert(AppendLog::open(
                config.dir.join(&config.appenddirname),
                config.appendfilename.to_string_lossy().into(),
            )?),
        })
    }
}
