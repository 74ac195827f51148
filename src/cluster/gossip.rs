//! What heartbeats tell of third nodes, and of the sender's names.

use super::membership::Membership;
use super::message::{Gossip, Header, Rumour};
use super::node::{Flags, Key, ME, NodeId};
use super::settings::MAX_MILLIS;
use crate::time::Instant;

const MIN_RUMOURS: usize = 3;
/// How far another node's clock may be ahead, for its account of a pong to be believed.
const MAX_SKEW_MILLIS: i64 = 500;
/// It keeps a heartbeat short, however many nodes are forgotten at once.
const MAX_FORGOTTEN: usize = 1024;

impl Membership {
    /// Tells of a few nodes at random, and of all that are suspected.
    pub(super) fn gossip_for(&mut self, receiver: Option<Key>, with_extensions: bool) -> Gossip {
        let (mut chosen, mut sound) = (Vec::new(), Vec::new());
        for (key, node) in &self.nodes {
            if node.is(Flags::MYSELF | Flags::HANDSHAKE) || Some(key) == receiver {
                continue;
            } else if node.is(Flags::SUSPECTED) {
                chosen.push(key);
            } else if !node.is(Flags::NO_ADDRESS) && (node.outbound.is_some() || node.is_voter()) {
                sound.push(key);
            }
        }
        let wanted = (self.nodes.len() * self.settings.message_gossip_perc / 100).max(MIN_RUMOURS);
        for _ in 0..wanted.min(sound.len()) {
            chosen.push(sound.swap_remove(self.rng.usize(..sound.len())));
        }
        let rumours = chosen.into_iter().map(|key| self.rumour_of(key)).collect();
        if !with_extensions {
            return Gossip {
                rumours,
                ..Gossip::default()
            };
        }
        let banned = self
            .banned
            .iter()
            .map(|(&id, &until)| (id, (-self.age(until) / 1000).max(0) as u64));
        Gossip {
            rumours,
            hostname: self.me().hostname.clone(),
            nickname: self.me().nickname.clone(),
            shard: Some(self.shard_of(ME)),
            forgotten: banned
                .filter(|&(_, seconds)| seconds > 0)
                .take(MAX_FORGOTTEN)
                .collect(),
        }
    }

    fn rumour_of(&self, key: Key) -> Rumour {
        let seconds = |time: Option<Instant>| {
            time.map_or(0, |it| (self.now.unix_millis_of(it) / 1000) as u32)
        };
        let node = &self.nodes[key];
        Rumour {
            id: node.id,
            address: node.address.clone().for_bus(self.settings.is_tls),
            flags: node.flags - Flags::TAKES_EXTENSIONS,
            pinged_at: seconds(node.pinged_at),
            ponged_at: seconds(node.ponged_at),
        }
    }

    pub(super) fn hear_gossip(&mut self, sender: Key, header: &Header, gossip: Gossip) {
        let (node, no_failover) = (
            &mut self.nodes[sender],
            header.flags.contains(Flags::NO_FAILOVER),
        );
        // A node leaves its names out until it knows that this one takes them, and its shard with them.
        let has_names = gossip.shard.is_some() || !gossip.hostname.is_empty();
        let shard = gossip.shard.unwrap_or(node.shard);
        if has_names
            && (&node.hostname, &node.nickname, node.shard)
                != (&gossip.hostname, &gossip.nickname, shard)
        {
            (node.hostname, node.nickname, node.shard) = (gossip.hostname, gossip.nickname, shard);
            self.note(sender);
        }
        if self.nodes[sender].is(Flags::NO_FAILOVER) != no_failover {
            self.nodes[sender].flags.toggle(Flags::NO_FAILOVER);
            self.note(sender);
        }
        gossip
            .rumours
            .into_iter()
            .for_each(|rumour| self.hear_rumour(sender, rumour));
        for (id, seconds) in gossip.forgotten {
            if self
                .find(&id)
                .is_some_and(|key| ![ME, self.head_of(ME), sender].contains(&key))
            {
                self.ban(id, seconds.min(MAX_MILLIS as u64 / 1000) as i64);
            }
        }
    }

    fn hear_rumour(&mut self, sender: Key, rumour: Rumour) {
        let address = rumour.address.for_bus(self.settings.is_tls);
        let is_reachable = !rumour
            .flags
            .intersects(Flags::NO_ADDRESS | Flags::HANDSHAKE)
            && !address.ip.is_empty();
        let Some(&key) = self.keys.get(&rumour.id) else {
            if is_reachable && !self.banned.contains_key(&rumour.id) {
                let role = if rumour.flags.contains(Flags::REPLICA) {
                    Flags::REPLICA
                } else {
                    Flags::PRIMARY
                };
                self.add_node(rumour.id, role, address);
            }
            return;
        };
        if key == sender || self.nodes[key].is(Flags::MYSELF | Flags::HANDSHAKE) {
            return;
        }
        let is_failing = rumour.flags.intersects(Flags::FAILING);
        self.hear_report(sender, key, is_failing);
        if is_failing {
            return;
        }
        // That spares this node a ping of its own, which is what lets a cluster be large. Only its own pong clears a failed node.
        let ponged_at = self.now.instant_of(i64::from(rumour.ponged_at) * 1000);
        let is_believed = rumour.ponged_at > 0 && self.age(ponged_at) >= -MAX_SKEW_MILLIS;
        let node = &mut self.nodes[key];
        if is_believed
            && node.pinged_at.is_none()
            && node.reports.is_empty()
            && !node.is(Flags::FAILED)
        {
            node.ponged_at = node.ponged_at.max(Some(ponged_at));
        }
        if is_reachable && node.is(Flags::FAILING) {
            self.move_node(key, address);
        }
    }

    /// Forgets a node, and for so long has the others forget it too.
    pub(super) fn ban(&mut self, id: NodeId, seconds: i64) {
        if let Some(&key) = self.keys.get(&id) {
            tracing::info!("Forgetting node {}", self.nodes[key]);
            self.remove_node(key);
            self.banned
                .insert(id, self.time().plus_millis(1000 * seconds));
        }
    }
}
