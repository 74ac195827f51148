//! The state machine as openraft sees it. The real one is the engine, which `feed.rs` keeps up to date
//! from the Raft log. So this only notes how far that is committed, and who the members were on the way.

use std::sync::{Arc, Mutex};

use openraft::storage::RaftStateMachine;
use openraft::{AnyError, EntryPayload, RaftSnapshotBuilder, Snapshot, StorageIOError};
use tokio::sync::Notify;

use super::log::{Log, lock};
use super::types::{Label, LogId, Membership, Meta, OpenSnapshot, RaftEntry, StorageResult, Types};
use crate::consensus::messages::Position;

#[derive(Default)]
pub struct Progress {
    pub committed: Option<LogId>,
    /// The engine must begin again from the snapshot.
    pub needs_reload: bool,
    /// That of the snapshot at the start, and each since.
    memberships: Vec<Membership>,
}

#[derive(Clone)]
pub struct Machine {
    pub log: Log,
    pub progress: Arc<Mutex<Progress>>,
    /// Rings when `progress` has changed.
    pub bell: Arc<Notify>,
}

impl Machine {
    pub fn new(log: Log) -> Self {
        Self {
            log,
            progress: Arc::default(),
            bell: Arc::default(),
        }
    }

    /// Goes on from the Raft log's snapshot, if there is one.
    pub fn rewind(&self) {
        let Some(Label { meta, .. }) = self.log.segments().state.snapshot.clone() else {
            return;
        };
        *lock(&self.progress) = Progress {
            committed: meta.last_log_id,
            needs_reload: true,
            memberships: vec![meta.last_membership],
        };
        self.bell.notify_one();
    }

    pub fn reload(&self) {
        lock(&self.progress).needs_reload = true;
        self.bell.notify_one();
    }

    /// For the engine's snapshot at `index`. `None` if a later one has overtaken it.
    pub fn label(&self, name: u64, index: u64, position: Position) -> Option<Label> {
        let progress = lock(&self.progress);
        let was_in_force = |it: &&Membership| it.log_id().is_some_and(|id| id.index <= index);
        let meta = Meta {
            last_log_id: Some(self.log.segments().id_at(index)?),
            last_membership: progress.memberships.iter().rfind(was_in_force)?.clone(),
            snapshot_id: index.to_string(),
        };
        Some(Label {
            name,
            meta,
            position,
        })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> StorageResult<(Option<LogId>, Membership)> {
        let progress = lock(&self.progress);
        Ok((
            progress.committed,
            progress.memberships.last().cloned().unwrap_or_default(),
        ))
    }

    async fn apply<I>(&mut self, entries: I) -> StorageResult<Vec<()>>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let mut progress = lock(&self.progress);
        let note = |entry: RaftEntry| {
            progress.committed = Some(entry.log_id);
            if let EntryPayload::Membership(members) = entry.payload {
                progress
                    .memberships
                    .push(Membership::new(Some(entry.log_id), members));
            }
        };
        self.bell.notify_one();
        Ok(entries.into_iter().map(note).collect())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> StorageResult<Box<OpenSnapshot>> {
        let snapshot = self.log.new_snapshot();
        Ok(snapshot
            .map_err(|error| StorageIOError::write_snapshot(None, &error))?
            .into())
    }

    async fn install_snapshot(
        &mut self,
        _: &Meta,
        snapshot: Box<OpenSnapshot>,
    ) -> StorageResult<()> {
        self.log.adopt_snapshot(snapshot.label).await;
        self.rewind();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> StorageResult<Option<Snapshot<Types>>> {
        let snapshot = self.log.open_snapshot();
        Ok(snapshot
            .map_err(|error| StorageIOError::read_snapshot(None, &error))?
            .map(Into::into))
    }
}

/// openraft is asked to build a snapshot only when the engine has just written one.
impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> StorageResult<Snapshot<Types>> {
        let missing =
            || StorageIOError::read_snapshot(None, AnyError::error("there is none")).into();
        self.get_current_snapshot().await?.ok_or_else(missing)
    }
}
