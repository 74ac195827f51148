//! Hands the engine the snapshot, and then every committed entry, as fast as it takes them.

use std::io;
use std::mem;

use openraft::EntryPayload;
use tokio::sync::mpsc;

use super::log::{BATCH_BYTES, lock};
use super::node::Node;
use super::types::{OpenSnapshot, RaftEntry};
use crate::consensus::messages::{Committed, News, Restored};

pub async fn run(node: &Node, engine: mpsc::Sender<News>) -> io::Result<()> {
    let mut next = 0;
    while let Ok(room) = engine.reserve().await {
        let (needs_reload, end) = {
            let mut progress = lock(&node.machine.progress);
            (
                mem::take(&mut progress.needs_reload),
                progress.committed.map_or(0, |id| id.index + 1),
            )
        };
        let is_purged = node
            .log
            .segments()
            .state
            .purged
            .is_some_and(|id| id.index >= next);
        if (needs_reload || is_purged)
            && let Some(snapshot) = node.log.open_snapshot()?
        {
            let databases = node.setup.databases;
            let restored =
                tokio::task::spawn_blocking(move || restore(snapshot, databases)).await??;
            next = restored.index + 1;
            room.send(News::Restored(restored.into()));
        } else if next < end {
            let entries = node.log.segments().read(next..end, BATCH_BYTES)?;
            if entries
                .first()
                .is_none_or(|first| first.log_id.index != next)
            {
                return Err(io::Error::other("a committed entry is not in the Raft log"));
            }
            next += entries.len() as u64;
            room.send(News::Committed(
                entries.into_iter().map(committed).collect(),
            ));
        } else {
            node.machine.bell.notified().await;
            continue;
        }
        (node.setup.disk.wake)();
    }
    Ok(())
}

fn committed(RaftEntry { log_id, payload }: RaftEntry) -> Committed {
    Committed {
        index: log_id.index,
        term: log_id.leader_id.term,
        entry: match payload {
            EntryPayload::Normal(entry) => Some(entry),
            EntryPayload::Blank | EntryPayload::Membership(_) => None,
        },
    }
}

fn restore(OpenSnapshot { label, file }: OpenSnapshot, databases: usize) -> io::Result<Restored> {
    let place = (label.last().leader_id.term, label.last().index);
    Restored::load(file, place, label.position, databases)
        .map_err(|error| io::Error::other(format!("the snapshot cannot be loaded: {error}")))
}
