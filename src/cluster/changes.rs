//! The few steps by which nodes, roles and owners change. They keep this true:
//!
//! A slot has at most one owner, which is a primary, and whose `slots` has it. No `Key` is kept of a
//! node that has been forgotten.

use super::link::Order;
use super::membership::{Handover, Membership, Unsaved};
use super::node::{Address, Flags, Key, LinkId, ME, Node, NodeId};
use crate::text::slot::SLOTS;
use crate::time::Instant;

/// More could not each have a slot.
const MAX_NODES: usize = SLOTS;

impl Membership {
    /// Begins an epoch that no node is known to have used.
    pub(super) fn next_epoch(&mut self) -> u64 {
        self.current_epoch = self.current_epoch.saturating_add(1);
        self.promise();
        self.current_epoch
    }

    pub(super) fn set_epoch(&mut self, key: Key, epoch: u64) {
        self.nodes[key].epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.note_as(key, Unsaved::Hearsay);
    }

    /// The id must be new. `None` if there are too many nodes.
    pub(super) fn add_node(&mut self, id: NodeId, flags: Flags, address: Address) -> Option<Key> {
        let node =
            (self.nodes.len() < MAX_NODES).then(|| Node::new(id, flags, address, self.time()))?;
        let key = self.nodes.insert(node);
        self.keys.insert(id, key);
        self.note(key);
        Some(key)
    }

    pub(super) fn rename(&mut self, key: Key, id: NodeId) {
        self.keys
            .remove(&std::mem::replace(&mut self.nodes[key].id, id));
        self.keys.insert(id, key);
        self.note(key);
    }

    pub(super) fn remove_node(&mut self, key: Key) {
        self.release_slots(key);
        let Node {
            outbound,
            inbound,
            shard,
            ..
        } = self.nodes[key];
        [outbound, inbound]
            .into_iter()
            .flatten()
            .for_each(|link| self.close(link));
        self.keys.remove(&self.nodes.remove(key).id);
        for (_, node) in &mut self.nodes {
            node.reports.remove(&key);
            if node.primary.take_if(|primary| *primary == key).is_some() {
                node.shard = shard;
            }
        }
        let was_target = self.migrating.values().any(|&target| target == key);
        self.must_leap |= self.doubts.remove(&key).is_some() || was_target;
        self.migrating.retain(|_, target| *target != key);
        self.importing.retain(|_, source| *source != key);
        self.election
            .iter_mut()
            .for_each(|it| _ = it.votes.remove(&key));
        self.handover
            .take_if(|(it, _)| matches!(it, Handover::Giving(to) if *to == key));
        self.revision += 1;
        self.note(key);
    }

    pub(super) fn assign(&mut self, slot: u16, owner: Option<Key>) {
        self.disowned.remove(slot);
        let old = self.owner(slot);
        if old == owner {
            return;
        }
        if let Some(old) = old {
            self.nodes[old].slots.remove(slot);
            self.nodes[old].slot_count -= 1;
            self.note_as(old, Unsaved::Hearsay);
        }
        if let Some(new) = owner {
            if !self.nodes[new].is_voter() && self.nodes().any(|(_, node)| node.primary.is_some()) {
                self.nodes[new].flags |= Flags::WANTS_REPLICAS;
            }
            self.nodes[new].slots.insert(slot);
            self.nodes[new].slot_count += 1;
            self.note_as(new, Unsaved::Hearsay);
        }
        self.owners[usize::from(slot)] = owner.map(|key| key as u16);
        self.revision += 1;
    }

    pub(super) fn release_slots(&mut self, key: Key) {
        if self.nodes[key].is_voter() {
            self.nodes[key]
                .slots
                .clone()
                .iter()
                .for_each(|slot| self.assign(slot, None));
        }
    }

    pub(super) fn make_primary(&mut self, key: Key) {
        if !self.nodes[key].is(Flags::PRIMARY) {
            let (shard, had_primary) = (self.shard_of(key), self.nodes[key].primary.is_some());
            self.set_role(key, Flags::PRIMARY, None);
            self.nodes[key].shard = shard;
            self.nodes[key]
                .flags
                .set(Flags::WANTS_REPLICAS, had_primary);
        }
    }

    /// `primary` is another node, if it is known.
    pub(super) fn make_replica(&mut self, key: Key, primary: Option<Key>) {
        if !self.nodes[key].is(Flags::REPLICA) || self.nodes[key].primary != primary {
            self.release_slots(key);
            self.set_role(key, Flags::REPLICA, primary);
            self.nodes[key].flags -= Flags::WANTS_REPLICAS;
            if let Some(primary) = primary {
                self.nodes[primary].flags |= Flags::WANTS_REPLICAS;
                self.nodes[key].shard = self.nodes[primary].shard;
            }
        }
    }

    fn set_role(&mut self, key: Key, role: Flags, primary: Option<Key>) {
        let node = &mut self.nodes[key];
        node.flags = (node.flags - Flags::ROLE) | role;
        if let Some(left) = std::mem::replace(&mut node.primary, primary)
            && self.replicas_of(left).next().is_none()
        {
            self.nodes[left].flags -= Flags::WANTS_REPLICAS;
        }
        self.revision += 1;
        self.note(key);
    }

    /// Makes this node a replica of another.
    pub(super) fn follow(&mut self, primary: Key) {
        tracing::info!("Following node {}", self.nodes[primary]);
        self.make_replica(ME, Some(primary));
        self.drop_plans();
        self.has_news = true;
    }

    /// Ends whatever was under way in this node's last role.
    pub(super) fn drop_plans(&mut self) {
        (self.election, self.handover, self.paused_until) = (None, None, Instant::DAWN);
        self.migrating.clear();
        self.importing.clear();
        self.doubts.clear();
        self.lost.clear();
    }

    /// Forgets a link, whichever side has ended it.
    pub fn close(&mut self, id: LinkId) {
        let Some(link) = self.links.remove(&id) else {
            return;
        };
        if let Some(node) = link.node.map(|key| &mut self.nodes[key]) {
            node.outbound.take_if(|it| *it == id);
            node.inbound.take_if(|it| *it == id);
        }
        self.orders.push(Order::Close(id));
    }

    /// Panics unless the tables agree with each other.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn check(&self) {
        assert_eq!(self.keys.len(), self.nodes.len());
        for (key, node) in self.nodes() {
            assert_eq!(self.keys[&node.id], key);
            assert_eq!(node.is(Flags::MYSELF), key == ME);
            assert_eq!(
                node.slots
                    .iter()
                    .filter(|&slot| self.owner(slot) == Some(key))
                    .count(),
                node.slot_count
            );
            assert!(node.is(Flags::PRIMARY) || !node.is_voter());
            assert!(node.is(Flags::REPLICA) || node.primary.is_none());
            assert!(
                node.primary
                    .is_none_or(|it| it != key && self.nodes.contains(it))
            );
            assert!(node.epoch <= self.current_epoch);
            let links = [node.outbound, node.inbound].into_iter().flatten();
            links.for_each(|link| assert_eq!(self.links[&link].node, Some(key)));
        }
        let owned: usize = self.nodes().map(|(_, node)| node.slot_count).sum();
        assert_eq!(self.owners.iter().flatten().count(), owned);
        let named =
            (self.migrating.values().chain(self.importing.values())).chain(self.doubts.keys());
        named
            .chain(self.links().flat_map(|link| &link.node))
            .for_each(|&key| assert!(self.nodes.contains(key)));
    }
}
