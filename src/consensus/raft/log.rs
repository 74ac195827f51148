//! The Raft log as openraft sees it.
//!
//! To openraft a failed write is the end of the node. So a write here is tried until it works:
//! meanwhile the node acknowledges nothing, and the others go on without it.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader, StorageIOError};

use super::segments::Segments;
use super::types::{
    Label, LogId, OpenSnapshot, RaftEntry, Record, State, StorageResult, Types, Vote,
};
use crate::consensus::setup::snapshot_path;

const RETRY: Duration = Duration::from_millis(200);
/// How much of the Raft log goes to another member, or to the engine, at a time.
pub const BATCH_BYTES: u64 = 512 * 1024;

/// The locks are for openraft's bounds: only one thread ever takes them.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone)]
pub struct Log {
    segments: Arc<Mutex<Segments>>,
    error: Arc<Mutex<Option<String>>>,
    /// Files are deleted in order, so that a crash leaves no gap among them.
    deleting: Arc<tokio::sync::Mutex<()>>,
}

impl Log {
    pub fn new(segments: Segments) -> Self {
        Self {
            segments: Arc::new(segments.into()),
            error: Arc::default(),
            deleting: Arc::default(),
        }
    }

    pub fn segments(&self) -> MutexGuard<'_, Segments> {
        lock(&self.segments)
    }

    /// Why it cannot be written, while that lasts.
    pub fn error(&self) -> Option<String> {
        lock(&self.error).clone()
    }

    async fn insist(&self, mut write: impl FnMut(&mut Segments) -> io::Result<()>) {
        loop {
            let outcome = write(&mut self.segments());
            let Err(error) = outcome else { break };
            let text = format!("the consensus log cannot be written: {error}");
            if lock(&self.error).replace(text.clone()).is_none() {
                tracing::warn!("This node stands aside while {text}");
            }
            tokio::time::sleep(RETRY).await;
        }
        if lock(&self.error).take().is_some() {
            tracing::warn!("The Raft log can be written again");
        }
    }

    pub async fn update(&self, mut change: impl FnMut(&mut State)) {
        self.insist(|segments| {
            let mut state = segments.state.clone();
            change(&mut state);
            segments.write(&[Record::State(state)])
        })
        .await;
    }

    /// Makes this the snapshot, unless there is a later one. The other one's file is deleted.
    pub async fn adopt_snapshot(&self, label: Label) {
        let mut loser = None;
        self.update(|state| {
            loser = match &state.snapshot {
                Some(current) if current.last().index > label.last().index => Some(label.clone()),
                _ => state.snapshot.replace(label.clone()),
            }
        })
        .await;
        loser
            .into_iter()
            .for_each(|it| self.discard_snapshot(it.name));
    }

    /// Deletes a snapshot's file, unless it is the one that counts.
    pub fn discard_snapshot(&self, name: u64) {
        let segments = self.segments();
        if segments
            .state
            .snapshot
            .as_ref()
            .is_none_or(|it| it.name != name)
        {
            self.delete(vec![snapshot_path(&segments.folder, name)]);
        }
    }

    fn delete(&self, paths: Vec<PathBuf>) {
        let deleting = Arc::clone(&self.deleting);
        tokio::spawn(async move {
            let _turn = deleting.lock().await;
            tokio::task::spawn_blocking(move || paths.iter().try_for_each(fs::remove_file)).await
        });
    }

    /// An empty file under a new name, for a snapshot that is about to arrive.
    pub fn new_snapshot(&self) -> io::Result<OpenSnapshot> {
        let label = Label {
            name: fastrand::u64(..),
            ..Label::default()
        };
        let file = File::create(snapshot_path(&self.segments().folder, label.name))?;
        Ok(OpenSnapshot { label, file })
    }

    pub fn open_snapshot(&self) -> io::Result<Option<OpenSnapshot>> {
        let segments = self.segments();
        let open = |label: Label| {
            File::open(snapshot_path(&segments.folder, label.name))
                .map(|file| OpenSnapshot { label, file })
        };
        segments.state.snapshot.clone().map(open).transpose()
    }

    #[expect(clippy::result_large_err, reason = "it is openraft's")]
    fn read(&self, start: u64, end: u64, max_bytes: u64) -> StorageResult<Vec<RaftEntry>> {
        let entries = self.segments().read(start..end, max_bytes);
        entries.map_err(|error| StorageIOError::read_logs(&error).into())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> StorageResult<Vec<RaftEntry>> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start, end, u64::MAX)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> StorageResult<Vec<RaftEntry>> {
        self.read(start, end, BATCH_BYTES)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> StorageResult<LogState<Types>> {
        let segments = self.segments();
        Ok(LogState {
            last_purged_log_id: segments.state.purged,
            last_log_id: segments.last_id(),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> StorageResult<()> {
        self.update(|state| state.vote = Some(*vote)).await;
        Ok(())
    }

    async fn read_vote(&mut self) -> StorageResult<Option<Vote>> {
        Ok(self.segments().state.vote)
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> StorageResult<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let records: Vec<_> = entries.into_iter().map(Record::Entry).collect();
        self.insist(|segments| segments.write(&records)).await;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> StorageResult<()> {
        self.insist(|segments| segments.write(&[Record::Cut(first.index)]))
            .await;
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> StorageResult<()> {
        self.update(|state| state.purged = Some(last)).await;
        let obsolete = self.segments().take_obsolete();
        self.delete(obsolete);
        Ok(())
    }
}
