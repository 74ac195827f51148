//! Keeping the engine told of this node's role, and of the other members.

use std::collections::BTreeSet;
use std::io;

use tokio::time::{sleep, timeout};

use super::log::lock;
use super::node::Node;
use super::types::Metrics;
use crate::config::consensus::Address;
use crate::consensus::messages::{News, Seat, Status};
use crate::consensus::setup::REFUSED;

/// Ends only if openraft has.
pub async fn report(node: &Node) -> io::Error {
    let mut last = Status::default();
    loop {
        let metrics = node.metrics();
        if let Err(error) = &metrics.running_state {
            return io::Error::other(error.to_string());
        }
        let status = status(node, &metrics, &last);
        if let Some(trouble) = status
            .trouble
            .as_ref()
            .filter(|_| status.trouble != last.trouble)
            && node.log.error().is_none()
        {
            tracing::warn!("This node cannot take part in the group: {trouble}");
        }
        if status != last {
            let role = |it: &Status| (it.term, it.leads, it.leader.clone());
            node.tell(
                News::Status(status.clone().into()),
                role(&status) != role(&last),
            );
        }
        // Nothing rings when a new leader's first heartbeat is answered.
        let is_electing = status.leading_node().is_none() && !status.members.is_empty();
        last = status;
        let pause = node.tenths(1) / if is_electing { 10 } else { 1 };
        let role_changes = async {
            match node.raft.get() {
                Some(raft) => {
                    let mut roles = raft.server_metrics();
                    roles.mark_unchanged();
                    if roles.changed().await.is_err() {
                        sleep(pause).await;
                    }
                }
                None => sleep(pause).await,
            }
        };
        tokio::select! {
            _ = timeout(pause, node.bell.notified()) => {}
            () = role_changes => {}
        }
    }
}

fn status(node: &Node, metrics: &Metrics, last: &Status) -> Status {
    let (membership, leads) = (metrics.membership_config.membership(), node.leads(metrics));
    let followed = node
        .leader_within(20)
        .filter(|&id| Some(id) == metrics.current_leader);
    let (heard, segments) = (lock(&node.heard), node.log.segments());
    let greeting = |address| heard.greetings.get(address).and_then(|it| it.as_ref().ok());
    // A node that is no member, or whose disk is full, can still relay its clients.
    let is_outside =
        membership.get_node(&node.id).is_none() || node.log.error().is_some() || followed.is_none();
    let by_hearsay = (heard.greetings.keys()).find(|&address| {
        is_outside && *address != node.setup.own && greeting(address).is_some_and(|it| it.leads)
    });
    // A leader that removes itself leads until that is committed.
    let departing = last
        .leader
        .as_ref()
        .filter(|_| last.term == metrics.current_term);
    let leader = followed
        .and_then(|id| membership.get_node(&id).or(departing))
        .or(by_hearsay);
    let last_index = metrics.last_log_index.unwrap_or(0);
    let seat = |(&id, address)| Seat {
        id,
        address: Address::clone(address),
        votes: membership.voter_ids().any(|voter| voter == id),
        is_reachable: id == node.id || greeting(address).is_some_and(|it| it.id == id),
        lag: (metrics.replication.as_ref().and_then(|all| all.get(&id)))
            .map(|matched| last_index.saturating_sub(matched.map_or(0, |it| it.index))),
    };
    let mut members: Vec<_> = membership.nodes().map(seat).collect();
    members.sort_by(|a, b| a.address.cmp(&b.address));
    let is_left_out = leader
        .and_then(greeting)
        .is_some_and(|it| it.leads && !it.members.contains(&node.id));
    let left_out = || {
        let first = if members.is_empty() {
            ""
        } else {
            "stop it, delete its consensus folder, start it, and "
        };
        format!(
            "it is no member; to make it one, {first}send CONSENSUS.ADD {}",
            node.setup.own
        )
    };
    let refusal = (heard.greetings.iter())
        .filter(|_| leader.is_none() && !leads)
        .find_map(|(address, it)| {
            Some(format!(
                "{address}: {}",
                it.as_ref().err().filter(|it| it.starts_with(REFUSED))?
            ))
        });
    let trouble = node
        .log
        .error()
        .or(heard.obstacle.clone())
        .or(is_left_out.then(left_out))
        .or(refusal);
    Status {
        own: node.setup.own.clone(),
        id: node.id,
        term: metrics.current_term,
        leads,
        leader: leader.filter(|_| !leads).cloned(),
        members,
        last_index,
        committed_index: metrics.last_applied.map_or(0, |id| id.index),
        snapshot_index: segments
            .state
            .snapshot
            .as_ref()
            .map_or(0, |it| it.last().index),
        log_size: segments.size(),
        is_left_out,
        trouble,
    }
}

/// Greets every other node twice in each timeout.
pub async fn keep_in_touch(node: &Node) {
    loop {
        let members = node.metrics().membership_config;
        let mut known: BTreeSet<_> = members
            .nodes()
            .map(|(_, address)| address.clone())
            .collect();
        if known.is_empty() {
            known.extend(node.setup.founders.iter().cloned());
        }
        let addresses: Vec<_> = known.into_iter().collect();
        node.links.keep_only(&addresses);
        lock(&node.heard)
            .greetings
            .retain(|address, _| addresses.contains(address));
        futures_util::future::join_all(addresses.iter().map(|address| greet(node, address))).await;
        sleep(node.tenths(5)).await;
    }
}

async fn greet(node: &Node, address: &Address) {
    // Two at once keep a second link open.
    let patience = node.tenths(10);
    let (first, second) =
        tokio::join!(node.greet(address, patience), node.greet(address, patience));
    let answer = first.or(second).map_err(|error| error.to_string());
    let before = lock(&node.heard)
        .greetings
        .insert(address.clone(), answer.clone());
    match (before, answer) {
        (None | Some(Ok(_)), Err(cause)) if node.raft.get().is_some() => {
            tracing::warn!("The member {address} cannot be reached: {cause}")
        }
        (Some(Err(_)), Ok(_)) => tracing::info!("The member {address} answers"),
        _ => {}
    }
}
