//! What happens because time has passed.

use super::membership::{Handover, Local, Membership, Unsaved};
use super::message::Beat;
use super::node::{Flags, Key, LinkId};
use crate::time::{Instant, Now};

const TICK_MILLIS: i64 = 100;
/// Once a second, the longest silent of so many nodes is pinged, whether or not that is due.
const PROBE_CHOICES: usize = 5;
const MIN_HANDSHAKE_MILLIS: i64 = 1000;
/// Between attempts to reach a node that has failed, unless it calls first.
const REDIAL_MILLIS: i64 = 1000;
/// Of answers to a stranger.
const MAX_UNREAD: usize = 256 << 10;

impl Membership {
    /// Tells it the time, and how the server stands.
    pub fn observe(&mut self, now: Now, local: Local) {
        let old = std::mem::replace(&mut self.local, local);
        let elapsed = now
            .instant()
            .millis_since(std::mem::replace(&mut self.now, now).instant());
        if now.instant() > self.stalls_at {
            self.withdraw();
            self.assess();
        } else {
            self.stalls_at = self.stalls_at.plus_millis(elapsed.max(0));
        }
        // Clients are told of a replica only once it has data.
        self.has_news |= old.offset == 0 && local.offset > 0 && self.me().is(Flags::REPLICA);
        if let Some((Handover::Giving(replica), _)) = self.handover
            && local.is_paused
            && !old.is_paused
        {
            self.beat(replica, Beat::Ping);
        }
    }

    /// When `tick` next has something to do.
    pub fn next_tick(&self) -> Instant {
        self.next_tick
    }

    pub fn tick(&mut self) {
        let now = self.time();
        if self.handover.take_if(|(_, until)| now > *until).is_some() {
            tracing::warn!("The manual failover has timed out");
        } else if self.handover.is_some() {
            self.campaign();
        }
        if now < self.next_tick {
            return;
        }
        (self.next_tick, self.ticks) = (now.plus_millis(TICK_MILLIS), self.ticks + 1);
        self.banned.retain(|_, until| now < *until);
        self.prune_links();
        let keys = self.all_but_me();
        let is_second = self.ticks.is_multiple_of(1000 / TICK_MILLIS as u64);
        if is_second {
            self.probe(&keys);
        }
        keys.into_iter().for_each(|key| self.tend(key));
        self.skip_middleman();
        self.campaign();
        self.adopt_orphan();
        self.tend_tokens();
        self.assess();
        if self.unsaved
            >= if is_second {
                Unsaved::Hearsay
            } else {
                Unsaved::News
            }
        {
            self.promise();
        }
    }

    fn patience(&self) -> i64 {
        self.settings.node_timeout.max(MIN_HANDSHAKE_MILLIS)
    }

    /// Closes the links that are not read, and those of strangers that have fallen silent.
    fn prune_links(&mut self) {
        let limit = self.settings.link_sendbuf_limit;
        let verdicts = self.links.iter().filter_map(|(&id, link)| {
            let is_overfull =
                (limit > 0 && link.output.len() > limit) || link.output.has_overflowed();
            let is_unwanted = link.node.is_none()
                && (self.age(link.heard_at) > 2 * self.patience()
                    || link.output.len() > MAX_UNREAD);
            (is_overfull || is_unwanted).then_some((id, is_overfull))
        });
        for (id, is_overfull) in verdicts.collect::<Vec<(LinkId, bool)>>() {
            if is_overfull {
                tracing::warn!("Closing a link of the bus that is past cluster-link-sendbuf-limit");
                self.stats.overfull_links += 1;
            }
            self.close(id);
        }
    }

    fn probe(&mut self, keys: &[Key]) {
        let choices: Vec<Key> = (0..PROBE_CHOICES)
            .filter_map(|_| self.rng.choice(keys).copied())
            .collect();
        let is_idle =
            |&key: &Key| self.link_to(key).is_some() && self.nodes[key].pinged_at.is_none();
        if let Some(key) = choices
            .into_iter()
            .filter(is_idle)
            .min_by_key(|&key| self.nodes[key].ponged_at)
        {
            self.beat(key, Beat::Ping);
        }
    }

    /// Keeps a link to a node, and pings it when that is due.
    fn tend(&mut self, key: Key) {
        let (node, now, timeout) = (&self.nodes[key], self.time(), self.settings.node_timeout);
        let is_handshake = node.is(Flags::HANDSHAKE);
        if is_handshake && self.age(node.created_at) > self.patience() {
            return self.remove_node(key);
        }
        let interval = Some(self.settings.ping_interval)
            .filter(|&it| it > 0)
            .unwrap_or(timeout / 2);
        let is_taking_over = matches!(self.handover, Some((Handover::Giving(to), _)) if to == key);
        match (node.outbound, node.pinged_at) {
            (None, _) => {
                let is_due = now >= node.connect_at && !node.is(Flags::NO_ADDRESS);
                let node = &mut self.nodes[key];
                node.pinged_at.get_or_insert(now);
                if is_due {
                    node.connect_at = now.plus_millis(if node.is(Flags::FAILED) {
                        REDIAL_MILLIS
                    } else {
                        0
                    });
                    self.connect(key);
                }
            }
            // The fault may be the connection's, so another is tried before the node is suspected.
            (Some(link), Some(at))
                if self.age(at).min(self.age(node.heard_at)) > timeout / 2
                    && self.age(self.links[&link].created_at) > self.patience() =>
            {
                self.close(link)
            }
            (Some(_), None) if self.age(node.ponged_at) > interval => self.beat(key, Beat::Ping),
            (Some(_), _) if is_taking_over => self.beat(key, Beat::Ping),
            (Some(_), _) => {}
        }
        if !is_handshake {
            self.watch(key);
        }
    }
}
