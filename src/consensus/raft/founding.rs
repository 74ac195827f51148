//! How a node with an empty Raft log becomes a member.
//!
//! A group is founded only when every address of `consensus-members` answers, and none has ever
//! been a member. A mere majority would not do: it may be nodes that have lost their folders. One node
//! founds it, by writing a snapshot that names the members by their ids. The others get that from it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use openraft::{CommittedLeaderId, EntryPayload};

use super::log::lock;
use super::node::Node;
use super::segments::Segments;
use super::types::{Greeting, Label, LogId, Membership, Meta, RaftEntry, Record, State, Vote};
use crate::config::consensus::Address;
use crate::consensus::messages::{Entry, Position, Restored};
use crate::consensus::setup::snapshot_path;
use crate::time::Now;

/// Returns once there is a group, whether or not this node is in it.
pub async fn find_or_found(node: &Node) -> io::Result<()> {
    let founders = &node.setup.founders;
    loop {
        let greetings = node.greet_all(founders, node.tenths(20)).await;
        if greetings.iter().flatten().any(|it| it.last_log.is_some()) {
            if node.greeting().has_seed {
                tracing::warn!(
                    "The group's data comes from another node, so this one does not read {:?}",
                    node.setup.seed
                );
            }
            break;
        }
        match agreement(founders, greetings) {
            // The node that has a dump.rdb founds the group.
            Ok(all) if all.iter().find(|it| it.has_seed).unwrap_or(&all[0]).id == node.id => {
                found(
                    node,
                    all.iter()
                        .map(|it| it.id)
                        .zip(founders.iter().cloned())
                        .collect(),
                )
                .await?;
                break;
            }
            Ok(_) => {}
            Err(obstacle) => lock(&node.heard).obstacle = Some(obstacle),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    lock(&node.heard).obstacle = None;
    Ok(())
}

fn agreement(
    founders: &[Address],
    greetings: Vec<io::Result<Greeting>>,
) -> Result<Vec<Greeting>, String> {
    let mut ids = BTreeSet::new();
    let check = |(address, greeting): (&Address, io::Result<Greeting>)| match greeting {
        Err(error) => Err(format!(
            "a new group needs every member, and {address} cannot be reached: {error}"
        )),
        Ok(it) if it.founders != founders => Err(format!(
            "{address} has other consensus-members than this node"
        )),
        Ok(it) if !ids.insert(it.id) => {
            Err(format!("{address} is a second name for another member"))
        }
        Ok(it) => Ok(it),
    };
    founders.iter().zip(greetings).map(check).collect()
}

async fn found(node: &Node, members: BTreeMap<u64, Address>) -> io::Result<()> {
    let (setup, name) = (&node.setup, fastrand::u64(..));
    let now = Now {
        micros: SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_micros() as i64,
        unix_offset: 0,
    };
    let (seed, databases, disk) = (setup.seed.clone(), setup.databases, setup.disk.clone());
    let (path, position) = (snapshot_path(&setup.folder, name), Position::new(0, 0, now));
    let copy = move || {
        disk.replace(&path.with_added_extension("temp"), &path, |mut file| {
            if seed.exists() {
                tracing::info!("The group starts from {seed:?}");
                Restored::load(File::open(&seed)?, (0, 0), position, databases)
                    .map_err(|error| io::Error::other(format!("cannot load {seed:?}: {error}")))?;
                io::copy(&mut File::open(&seed)?, &mut file)?;
            }
            Ok(())
        })
    };
    tokio::task::spawn_blocking(copy).await??;

    let first = Some(LogId::new(CommittedLeaderId::new(0, node.id), 0));
    let voters = vec![members.keys().copied().collect()];
    let meta = Meta {
        last_log_id: first,
        last_membership: Membership::new(first, openraft::Membership::new(voters, members)),
        snapshot_id: "0".into(),
    };
    (node.log.update(|state| {
        (state.vote, state.purged) = (Some(Vote::new(1, node.id)), first);
        state.snapshot = Some(Label {
            name,
            meta: meta.clone(),
            position,
        });
    }))
    .await;
    tracing::info!("Founded the group");
    Ok(())
}

/// Makes a survivor the only member of its group, with all that its Raft log holds. It gets a new id,
/// so that the old members cannot reach it, and so that this happens only once.
pub fn recover(log: &mut Segments, own: &Address) -> io::Result<()> {
    let Some(last) = log.last_id() else {
        return Err(io::Error::other("it holds nothing to recover"));
    };
    let (id, term) = (
        fastrand::u64(1..),
        log.state
            .vote
            .unwrap_or_default()
            .leader_id
            .term
            .max(last.leader_id.term)
            + 1,
    );
    let members = openraft::Membership::new(vec![[id].into()], BTreeMap::from([(id, own.clone())]));
    // With no reign, the next leader begins as a group's first does: well past any token that was lost.
    let recent = log.read(last.index.saturating_sub(10)..u64::MAX, u64::MAX)?;
    let positions = recent.iter().filter_map(|entry| match &entry.payload {
        EntryPayload::Normal(entry) => Some(entry.position),
        _ => None,
    });
    let known = log
        .state
        .snapshot
        .iter()
        .map(|it| it.position)
        .chain(positions)
        .last();
    let position = Position::new(0, 0, known.unwrap_or_default().now());
    let entry = |step, payload| {
        let log_id = LogId::new(CommittedLeaderId::new(term, id), last.index + step);
        Record::Entry(RaftEntry { log_id, payload })
    };
    let fresh_start = EntryPayload::Normal(Entry {
        term,
        position,
        effects: Bytes::new(),
    });
    let state = State {
        id,
        vote: Some(Vote::new(term + 1, id)),
        ..log.state.clone()
    };
    log.write(&[
        entry(1, EntryPayload::Membership(members)),
        entry(2, fresh_start),
        Record::State(state),
    ])?;
    tracing::warn!(
        "This node now goes on alone, as consensus-recover asks. The old members must never be started with their folders"
    );
    Ok(())
}
