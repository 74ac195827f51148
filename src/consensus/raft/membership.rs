//! Adding and removing members. The errors are for the operator who asked.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::ChangeMembers;

use super::node::Node;
use super::types::{Metrics, Raft};
use crate::config::consensus::{Address, MAX_MEMBERS};
use crate::consensus::messages::Change;

/// How long a change may take before the operator gets an answer.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn change(node: &Node, raft: &Raft, change: Change) -> Result<(), String> {
    let work = async {
        match change {
            Change::Add(address) => add(node, raft, address).await,
            Change::Remove(address) => remove(node, raft, &address).await,
        }
    };
    let late = "the change is not done yet; send the command again to go on with it";
    tokio::time::timeout(PATIENCE, work)
        .await
        .unwrap_or(Err(late.into()))
}

/// The members that have this address.
fn at(metrics: &Metrics, address: &Address) -> BTreeSet<u64> {
    let nodes = metrics.membership_config.nodes();
    nodes
        .filter(|(_, it)| *it == address)
        .map(|(&id, _)| id)
        .collect()
}

/// The node gets the data first, and only then a vote. It takes the place of any that had its address.
async fn add(node: &Node, raft: &Raft, address: Address) -> Result<(), String> {
    let greeting = node.greet(&address, node.tenths(40)).await;
    let greeting = greeting.map_err(|error| format!("{address} cannot be reached: {error}"))?;
    let (id, metrics) = (greeting.id, node.metrics());
    let mut replaced = at(&metrics, &address);
    if !replaced.remove(&id) {
        let is_known = metrics
            .membership_config
            .nodes()
            .any(|(&known, _)| known == id);
        if is_known {
            return Err(format!("{address} is a second name for a member"));
        } else if greeting.last_log.is_some() {
            return Err(format!(
                "{address} is in another group, or was removed from this one; only a node with no consensus folder can be added"
            ));
        } else if replaced.is_empty() && metrics.membership_config.nodes().count() >= MAX_MEMBERS {
            return Err(format!("a group has at most {MAX_MEMBERS} members"));
        }
        raft.add_learner(id, address, false)
            .await
            .map_err(|error| error.to_string())?;
    }
    let goal = node.metrics().last_log_index;
    let has_caught_up = |metrics: &Metrics| {
        // Without these figures this node no longer leads, which the next step reports.
        (metrics.replication.as_ref()).is_none_or(|all| {
            all.get(&id)
                .is_some_and(|matched| matched.map(|it| it.index) >= goal)
        })
    };
    raft.wait(None)
        .metrics(has_caught_up, "")
        .await
        .map_err(|error| error.to_string())?;
    replace_voters(node, raft, Some(id), replaced).await
}

async fn remove(node: &Node, raft: &Raft, address: &Address) -> Result<(), String> {
    match at(&node.metrics(), address) {
        leaving if leaving.is_empty() => Err(format!("{address} is not a member")),
        leaving => replace_voters(node, raft, None, leaving).await,
    }
}

async fn replace_voters(
    node: &Node,
    raft: &Raft,
    new: Option<u64>,
    mut leaving: BTreeSet<u64>,
) -> Result<(), String> {
    let members = node.metrics().membership_config;
    let voters: BTreeSet<_> = members
        .voter_ids()
        .chain(new)
        .filter(|id| !leaving.contains(id))
        .collect();
    let addresses: Vec<_> = members
        .nodes()
        .map(|(_, address)| address.clone())
        .collect();
    let greetings = node.greet_all(&addresses, node.tenths(20)).await;
    let alive: BTreeSet<_> = greetings.into_iter().flatten().map(|it| it.id).collect();
    if 2 * voters.intersection(&alive).count() <= voters.len() {
        return Err("the members that remain would have no majority that can be reached".into());
    }
    let done = raft.change_membership(voters, false).await;
    done.map_err(|error| error.to_string())?;
    // Those that never had a vote are not removed with the voters.
    leaving.retain(|&id| members.voter_ids().all(|voter| voter != id));
    if !leaving.is_empty() {
        let done = raft
            .change_membership(ChangeMembers::RemoveNodes(leaving), false)
            .await;
        done.map_err(|error| error.to_string())?;
    }
    Ok(())
}
