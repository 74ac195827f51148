//! A replica taking its primary's place: when that has failed, or when an operator asks.
//!
//! It needs the votes of most primaries with slots, for a new epoch. Each votes once an epoch, and
//! has that on disk before the vote leaves, so no epoch has two winners.

use std::collections::BTreeSet;

use super::membership::{Election, Handover, Membership};
use super::message::{Beat, Body, Header};
use super::node::{Flags, Key, LinkId, ME};

/// Time for the news of a failure to reach the voters. As much again is added at random.
const DELAY_MILLIS: i64 = 500;
/// For each replica that has more of the data.
const RANK_MILLIS: i64 = 1000;
const MIN_ELECTION_MILLIS: i64 = 2000;

impl Membership {
    /// Takes the next step, if this node is a replica with a reason to stand.
    pub(super) fn campaign(&mut self) {
        if let Some((step @ Handover::CatchingUp(_), _)) = &mut self.handover
            && matches!(*step, Handover::CatchingUp(offset) if self.local.offset >= offset)
            && self.local.data_age.is_some()
        {
            (*step, self.election) = (Handover::Ready, None);
        }
        let is_manual = matches!(self.handover, Some((Handover::Ready, _)));
        let Some(primary) = self
            .me()
            .primary
            .filter(|&it| self.may_stand(it, is_manual))
        else {
            return;
        };
        let (now, length) = (
            self.time(),
            (2 * self.settings.node_timeout).max(MIN_ELECTION_MILLIS),
        );
        let rank = if is_manual { 0 } else { self.rank(primary) };
        if self
            .election
            .as_ref()
            .is_none_or(|it| self.age(it.starts_at) > 2 * length)
        {
            let delay = if is_manual {
                0
            } else {
                self.delay(primary) + rank * RANK_MILLIS
            };
            tracing::info!(
                "Asking for votes in {delay} ms, to replace node {}",
                self.nodes[primary]
            );
            self.election = Some(Election {
                starts_at: now.plus_millis(delay),
                rank,
                epoch: None,
                votes: BTreeSet::new(),
            });
            // The other replicas work out their rank from this one's offset.
            let siblings = self.others(|_, node| node.primary == Some(primary));
            siblings
                .into_iter()
                .for_each(|key| self.beat(key, Beat::Pong));
        }
        let Some(mut election) = self.election.take() else {
            return;
        };
        if election.epoch.is_none() && rank > election.rank {
            election.starts_at = election
                .starts_at
                .plus_millis((rank - election.rank) * RANK_MILLIS);
            election.rank = rank;
        }
        match election.epoch {
            _ if !(0..=length).contains(&self.age(election.starts_at)) => {}
            None => {
                election.epoch = Some(self.next_epoch());
                // A voter must know whose replica this is, which gossip does not tell.
                for voter in self.others(|_, node| node.is_voter()) {
                    self.beat(voter, Beat::Pong);
                }
                self.broadcast(&Body::VoteRequest);
            }
            Some(epoch) if election.votes.len() >= self.quorum() => {
                tracing::info!("Won the election of epoch {epoch}");
                return self.replace_primary(epoch);
            }
            Some(_) => {}
        }
        self.election = Some(election);
    }

    fn may_stand(&self, primary: Key, is_manual: bool) -> bool {
        let (node, settings) = (&self.nodes[primary], &self.settings);
        let max_age = (settings.node_timeout)
            .saturating_mul(settings.replica_validity_factor + 1)
            .saturating_add(settings.replica_ping_millis);
        let is_fresh = settings.replica_validity_factor == 0
            || self.local.data_age.is_some_and(|age| age <= max_age);
        node.is_voter()
            && !self.local.is_loading
            && (is_manual || (node.is(Flags::FAILED) && is_fresh && !settings.replica_no_failover))
    }

    fn rank(&self, primary: Key) -> i64 {
        let rivals = self
            .replicas_of(primary)
            .filter(|(_, node)| !node.is(Flags::MYSELF | Flags::NO_FAILOVER | Flags::FAILED));
        rivals
            .filter(|(_, node)| node.offset > self.local.offset)
            .count() as i64
    }

    /// Shards that have failed together take turns, or their replicas would split the votes of one epoch.
    fn delay(&mut self, primary: Key) -> i64 {
        let id = self.nodes[primary].id;
        let before =
            self.others(|_, node| node.is_voter() && node.is(Flags::FAILED) && node.id < id);
        DELAY_MILLIS * (1 + before.len() as i64) + self.rng.i64(0..DELAY_MILLIS)
    }

    pub(super) fn consider_vote(&mut self, link: LinkId, candidate: Key, header: &Header) {
        let Some(primary) = self.nodes[candidate]
            .primary
            .filter(|_| self.me().is_voter())
        else {
            return;
        };
        let node = &self.nodes[primary];
        let refusal = if header.current_epoch < self.current_epoch {
            "its epoch is over"
        } else if self.last_vote >= self.current_epoch {
            "this node has voted in that epoch"
        } else if !header.is_forced && !node.is(Flags::FAILED) {
            "its primary has not failed"
        } else if !header.is_forced && self.age(node.voted_at) < 2 * self.settings.node_timeout {
            "another replica of its primary has just had a vote"
        } else if self.better_claim(header.epoch, &header.slots).is_some() {
            "some of its slots have a newer owner"
        } else {
            tracing::info!(
                "Voting for node {} in epoch {}",
                self.nodes[candidate],
                self.current_epoch
            );
            (self.last_vote, self.nodes[primary].voted_at) = (self.current_epoch, self.time());
            self.promise();
            return self.send([link], &Body::Vote);
        };
        tracing::info!("Not voting for node {}: {refusal}", self.nodes[candidate]);
    }

    pub(super) fn count_vote(&mut self, voter: Key, epoch: u64) {
        if let Some(election) = &mut self.election
            && election.epoch.is_some_and(|own| epoch >= own)
            && self.nodes[voter].is_voter()
        {
            election.votes.insert(voter);
            self.campaign();
        }
    }

    pub(super) fn replace_primary(&mut self, epoch: u64) {
        let Some(old) = self.me().primary else { return };
        let slots = self.nodes[old].slots.without(&self.disowned);
        self.make_primary(ME);
        slots.iter().for_each(|slot| self.assign(slot, Some(ME)));
        self.set_epoch(ME, epoch.max(self.me().epoch));
        (self.election, self.handover, self.has_news) = (None, None, true);
        self.rejoins_at = self.time();
        self.resume_moves();
        self.assess();
    }

    /// A replica has asked for this primary's place.
    pub(super) fn begin_giving(&mut self, replica: Key) {
        if self.nodes[replica].primary == Some(ME) && self.me().is(Flags::PRIMARY) {
            tracing::info!(
                "Holding writes back, so that node {} can take over",
                self.nodes[replica]
            );
            let (now, timeout) = (self.time(), self.settings.manual_failover_timeout);
            self.handover = Some((Handover::Giving(replica), now.plus_millis(timeout)));
            // The replica may win at its last moment, and the news of that takes time.
            self.paused_until = now.plus_millis(2 * timeout);
            self.beat(replica, Beat::Ping);
        }
    }

    /// Whether the server is to hold writes back.
    pub fn holds_writes(&self) -> bool {
        self.time() < self.paused_until
    }

    pub(super) fn hear_last_offset(&mut self, offset: u64) {
        if let Some((step @ Handover::Asking, _)) = &mut self.handover {
            *step = Handover::CatchingUp(offset);
        }
    }
}
