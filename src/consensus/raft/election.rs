//! When to stand for election. openraft holds the election; its own timer is off.
//!
//! That timer would let a node that is cut off raise its term again and again, and unseat a sound
//! leader when it is back. So a node first asks whether a majority misses the leader too.

use std::time::{Duration, Instant};

use openraft::ServerState;
use tokio::time::sleep;

use super::links::Urgency;
use super::log::lock;
use super::node::Node;
use super::types::{Message, Metrics, Raft, Request};

/// How many tenths of the timeout a vote may take, and a follower refuses votes after a heartbeat.
pub const VOTE_TENTHS: u32 = 3;

/// Chance keeps two nodes from standing at once.
fn about(node: &Node, tenths: u32) -> Duration {
    node.tenths(tenths) + node.tenths(3).mul_f64(fastrand::f64())
}

pub async fn watch(node: &Node, raft: &Raft) {
    loop {
        let last_news = {
            let heard = lock(&node.heard);
            heard.leader.map(|(_, at)| at).max(heard.voted_at)
        };
        let left = last_news.and_then(|at| about(node, 10).checked_sub(at.elapsed()));
        sleep(left.unwrap_or(about(node, 1))).await;
        let is_silent = |node: &Node| {
            let voted_at = lock(&node.heard).voted_at;
            node.leader_within(10).is_none()
                && voted_at.is_none_or(|at| at.elapsed() > node.tenths(VOTE_TENTHS + 1))
        };
        if is_silent(node) && could_win(node, &node.metrics()).await && is_silent(node) {
            stand(node, raft).await;
        }
    }
}

async fn stand(node: &Node, raft: &Raft) {
    lock(&node.heard).voted_at = Some(Instant::now());
    let _ = raft.trigger().elect().await;
}

async fn could_win(node: &Node, metrics: &Metrics) -> bool {
    let membership = metrics.membership_config.membership();
    if metrics.state == ServerState::Leader
        || node.log.error().is_some()
        || !membership.voter_ids().any(|id| id == node.id)
    {
        return false;
    }
    let addresses: Vec<_> = membership
        .nodes()
        .map(|(_, address)| address.clone())
        .collect();
    let greetings = node.greet_all(&addresses, node.tenths(VOTE_TENTHS)).await;
    let own_log = node.log.segments().last_id();
    let backers: Vec<_> = (greetings.into_iter().flatten())
        .filter(|other| other.misses_a_leader && other.last_log <= own_log)
        .map(|other| other.id)
        .collect();
    (membership.get_joint_config().iter())
        .all(|voters| 2 * voters.iter().filter(|id| backers.contains(id)).count() > voters.len())
}

/// The leader's side of leaving: it falls silent, and asks the member that has the most to stand.
pub async fn hand_over(node: &Node, raft: &Raft) {
    let has_all = |metrics: &Metrics| {
        let mut others = metrics.replication.iter().flatten();
        let (&id, _) = others.find(|&(&id, matched)| {
            id != node.id
                && metrics
                    .membership_config
                    .voter_ids()
                    .any(|voter| voter == id)
                && matched.map(|it| it.index) == metrics.last_log_index
                && (metrics.membership_config.membership().get_node(&id)).is_some_and(|address| {
                    matches!(lock(&node.heard).greetings.get(address), Some(Ok(_)))
                })
        })?;
        Some((
            id,
            metrics
                .membership_config
                .membership()
                .get_node(&id)?
                .clone(),
        ))
    };
    let wait = raft.wait(Some(node.tenths(10)));
    let caught_up = wait.metrics(|it| has_all(it).is_some(), "").await;
    if let Some((id, address)) = caught_up.ok().and_then(|metrics| has_all(&metrics)) {
        raft.runtime_config().heartbeat(false);
        let _ = node
            .links
            .ask(
                &address,
                Request::To(id, Message::TakeOver),
                Urgency::Urgent,
            )
            .await;
        raft.runtime_config().heartbeat(true);
    }
}

/// The successor's side. Where the old leader's vote is not enough, the first try is too early.
pub async fn take_over(node: &Node, raft: &Raft) {
    for _ in 0..3 {
        stand(node, raft).await;
        let wait = raft.wait(Some(node.tenths(VOTE_TENTHS + 1)));
        if wait.state(ServerState::Leader, "").await.is_ok() {
            return;
        }
    }
}
