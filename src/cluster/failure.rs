//! Telling that a node has failed, and whether the cluster still works.
//!
//! A node that does not answer in time is suspected. It has failed once most of the primaries with
//! slots suspect it, and whoever sees that first tells everyone.

use super::membership::Membership;
use super::message::Body;
use super::node::{Flags, Key, ME, Node, NodeId};
use crate::text::slot::SLOTS;
use crate::time::Instant;

/// In node timeouts: how long a report counts, and how long a failed primary's replicas have to replace it.
const GRACE: i64 = 2;
const REJOIN_MILLIS: [i64; 2] = [500, 5000];

impl Membership {
    pub(super) fn hear_pong(&mut self, key: Key) {
        let node = &self.nodes[key];
        let is_back = node.is(Flags::FAILED)
            && (!node.is_voter() || self.age(node.failed_at) > GRACE * self.settings.node_timeout);
        let is_news = is_back || node.is(Flags::SUSPECTED);
        let node = &mut self.nodes[key];
        (node.pinged_at, node.ponged_at) = (None, Some(self.now.instant()));
        node.has_tokens.get_or_insert(false);
        if is_news {
            tracing::info!("Node {node} answers again");
            node.flags -= Flags::FAILING;
            self.note(key);
            self.assess();
        }
    }

    /// Suspects a node that has been silent for too long.
    pub(super) fn watch(&mut self, key: Key) {
        let (node, timeout) = (&self.nodes[key], self.settings.node_timeout);
        // An answer can be stuck behind much else from the same node.
        let is_silent = node
            .pinged_at
            .is_some_and(|at| self.age(at).min(self.age(node.heard_at)) > timeout);
        if is_silent && !node.is(Flags::FAILING) {
            tracing::info!("Node {node} does not answer");
            self.nodes[key].flags |= Flags::SUSPECTED;
            self.judge(key);
        }
        if !self.nodes[key].reports.is_empty() {
            let since = self.time().plus_millis(-GRACE * timeout);
            self.nodes[key].reports.retain(|_, at| *at >= since);
        }
    }

    pub(super) fn hear_report(&mut self, sender: Key, key: Key, is_failing: bool) {
        if is_failing && self.nodes[sender].is_voter() {
            self.nodes[key].reports.insert(sender, self.now.instant());
            self.judge(key);
        } else {
            self.nodes[key].reports.remove(&sender);
        }
    }

    /// How many other primaries with slots have lately said that a node is failing.
    pub fn reports_on(&self, key: Key) -> usize {
        let counts = |&(&by, &at): &(&Key, &Instant)| {
            self.nodes[by].is_voter() && self.age(at) <= GRACE * self.settings.node_timeout
        };
        self.nodes[key].reports.iter().filter(counts).count()
    }

    fn judge(&mut self, key: Key) {
        if self.nodes[key].is(Flags::SUSPECTED)
            && self.reports_on(key) + usize::from(self.me().is_voter()) >= self.quorum()
        {
            tracing::warn!(
                "Node {} has failed: most primaries get no answer from it",
                self.nodes[key]
            );
            self.mark_failed(key);
            self.broadcast(&Body::Fail(self.nodes[key].id));
        }
    }

    pub(super) fn hear_failure(&mut self, sender: Key, failed: &NodeId) {
        if let Some(key) = self
            .find(failed)
            .filter(|&key| !self.nodes[key].is(Flags::MYSELF | Flags::FAILED))
        {
            tracing::warn!(
                "Node {} has failed, says {}",
                self.nodes[key],
                self.nodes[sender]
            );
            self.mark_failed(key);
        }
    }

    fn mark_failed(&mut self, key: Key) {
        let node = &mut self.nodes[key];
        (node.flags, node.failed_at) = (
            (node.flags - Flags::SUSPECTED) | Flags::FAILED,
            self.now.instant(),
        );
        self.note(key);
        self.assess();
    }

    /// This node may have been replaced. It serves no key until it has had time to hear of that.
    pub(super) fn withdraw(&mut self) {
        let delay = self
            .settings
            .node_timeout
            .clamp(REJOIN_MILLIS[0], REJOIN_MILLIS[1]);
        self.rejoins_at = self.time().plus_millis(delay);
    }

    /// Decides whether the cluster is up.
    pub(super) fn assess(&mut self) {
        let voters = || {
            self.nodes()
                .map(|(_, node)| node)
                .filter(|node| node.is_voter())
        };
        let covered: usize = voters()
            .filter(|node| !node.is(Flags::FAILED))
            .map(|node| node.slot_count)
            .sum();
        let is_in_touch = |node: &&Node| {
            node.is(Flags::MYSELF) || (node.heard_at.is_some() && !node.is(Flags::FAILING))
        };
        let is_cut_off = voters().filter(is_in_touch).count() < self.quorum();
        if is_cut_off && self.has_been_up && self.voters() > 0 {
            self.withdraw();
        }
        let is_covered = covered == SLOTS || !self.settings.require_full_coverage;
        let is_up = is_covered
            && !is_cut_off
            && (self.time() >= self.rejoins_at || self.me().is(Flags::REPLICA));
        if is_up != self.is_up {
            match () {
                () if is_up => tracing::info!("The cluster is up"),
                () if is_cut_off => {
                    tracing::warn!("The cluster is down: most primaries cannot be reached")
                }
                () if !is_covered => tracing::warn!(
                    "The cluster is down: {} slots have no working primary",
                    SLOTS - covered
                ),
                () => tracing::warn!(
                    "The cluster counts as down until this node has heard whether it was replaced"
                ),
            }
            self.is_up = is_up;
            self.revision += 1;
        }
        self.has_been_up |= is_up;
        let can_be_replaced = self.me().is_voter() && self.replicas_of(ME).next().is_some();
        let patience = self.settings.node_timeout.max(REJOIN_MILLIS[0]);
        self.stalls_at = if can_be_replaced {
            self.time().plus_millis(patience)
        } else {
            Instant::NEVER
        };
    }
}
