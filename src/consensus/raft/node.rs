//! What the tasks of the consensus thread share.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use openraft::ServerState;
use tokio::sync::{Notify, mpsc};

use super::links::{Links, Urgency, unexpected};
use super::log::{Log, lock};
use super::machine::Machine;
use super::types::{Greeting, Metrics, Raft, Request, Response};
use crate::config::consensus::Address;
use crate::consensus::messages::News;
use crate::consensus::setup::Setup;

pub struct Node {
    pub id: u64,
    pub setup: Setup,
    /// As of the start, since all nodes must agree on which of them founds the group.
    has_seed: bool,
    pub log: Log,
    pub machine: Machine,
    pub links: Links,
    /// Empty until it is clear whether this node founds the group.
    pub raft: OnceLock<Raft>,
    pub heard: Mutex<Heard>,
    /// Rings when the status may have changed.
    pub bell: Notify,
    news: mpsc::UnboundedSender<News>,
}

#[derive(Default)]
pub struct Heard {
    /// The leader that this node last accepted a message from, and when.
    pub leader: Option<(u64, Instant)>,
    /// When this node last voted, for itself or another.
    pub voted_at: Option<Instant>,
    /// The last answer from each address, or why there was none.
    pub greetings: BTreeMap<Address, Result<Greeting, String>>,
    /// Why the group has not been founded yet.
    pub obstacle: Option<String>,
}

impl Node {
    pub fn new(setup: Setup, log: Log, news: mpsc::UnboundedSender<News>) -> Self {
        let id = log.segments().state.id;
        Self {
            id,
            links: Links::new(setup.dial.clone(), 4 * setup.timeout),
            machine: Machine::new(log.clone()),
            has_seed: setup.seed.exists(),
            setup,
            log,
            raft: OnceLock::new(),
            heard: Mutex::default(),
            bell: Notify::new(),
            news,
        }
    }

    /// So many tenths of `consensus-timeout`, from which every time here follows.
    pub fn tenths(&self, count: u32) -> Duration {
        self.setup.timeout * count / 10
    }

    /// The engine reads it in its next turn, which comes at once if it `is_urgent`.
    pub fn tell(&self, news: News, is_urgent: bool) {
        let _ = self.news.send(news);
        if is_urgent {
            (self.setup.disk.wake)();
        }
    }

    pub fn metrics(&self) -> Metrics {
        match self.raft.get() {
            Some(raft) => raft.metrics().borrow().clone(),
            None => Metrics::new_initial(self.id),
        }
    }

    /// A leader stays one to openraft until it hears of another, however long it is cut off.
    pub fn leads(&self, metrics: &Metrics) -> bool {
        let is_recent = |millis| Duration::from_millis(millis) < self.tenths(20);
        metrics.state == ServerState::Leader
            && metrics.millis_since_quorum_ack.is_some_and(is_recent)
            && self.log.error().is_none()
    }

    /// The leader that has been heard from within so many tenths.
    pub fn leader_within(&self, tenths: u32) -> Option<u64> {
        let (id, at) = lock(&self.heard).leader?;
        (at.elapsed() < self.tenths(tenths)).then_some(id)
    }

    pub fn greeting(&self) -> Greeting {
        let metrics = self.metrics();
        let (leads, last_log) = (self.leads(&metrics), self.log.segments().last_id());
        Greeting {
            id: self.id,
            last_log,
            founders: self.setup.founders.clone(),
            has_seed: self.has_seed,
            members: metrics
                .membership_config
                .nodes()
                .map(|(&id, _)| id)
                .collect(),
            leads,
            misses_a_leader: !leads
                && self.raft.get().is_some()
                && self.log.error().is_none()
                && self.leader_within(6).is_none(),
        }
    }

    pub async fn greet(&self, address: &Address, patience: Duration) -> io::Result<Greeting> {
        if *address == self.setup.own {
            return Ok(self.greeting());
        }
        let answer = self.links.ask(address, Request::Greet, Urgency::Routine);
        match tokio::time::timeout(patience, answer).await?? {
            Response::Greeting(greeting) => Ok(greeting),
            other => Err(unexpected(other)),
        }
    }

    /// The answers of all these addresses, in their order.
    pub async fn greet_all(
        &self,
        addresses: &[Address],
        patience: Duration,
    ) -> Vec<io::Result<Greeting>> {
        join_all(
            addresses
                .iter()
                .map(|address| self.greet(address, patience)),
        )
        .await
    }
}
