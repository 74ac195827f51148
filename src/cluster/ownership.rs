//! Who owns each slot, and who replicates whom.
//!
//! A primary claims its slots in every heartbeat, and the claim with the greatest epoch wins. No two
//! primaries keep the same epoch, so all nodes come to agree.

use super::membership::Membership;
use super::message::{Body, Header};
use super::node::{Flags, Key, LinkId, ME, NodeId};
use super::slot_set::SlotSet;

/// How long a primary is without replicas before one moves to it.
const ORPHAN_MILLIS: i64 = 5000;

impl Membership {
    /// Two links lead from each node, so a heartbeat from before its promotion can come after one from since.
    pub(super) fn is_outdated(&self, sender: Key, header: &Header) -> bool {
        let (node, named) = (
            &self.nodes[sender],
            header.primary.and_then(|id| self.find(&id)),
        );
        let is_replaced =
            |old: Key| !self.nodes[old].is_voter() && self.shard_of(old) == self.shard_of(sender);
        node.is_voter() && header.epoch < node.epoch && named.is_some_and(is_replaced)
    }

    pub(super) fn hear_role(&mut self, sender: Key, header: &Header) {
        let Some(id) = header.primary else {
            match header.flags.contains(Flags::REPLICA) {
                true => self.make_replica(sender, None),
                false => self.promote(sender, header.epoch),
            }
            return;
        };
        let primary = self.find(&id).filter(|&key| key != sender);
        // The old primary may be the first to tell of a failover. Its slots are not to be without an owner meanwhile.
        if let Some(heir) = primary.filter(|&heir| self.nodes[heir].primary == Some(sender)) {
            self.hear_update(&self.nodes[heir].id.clone(), header.epoch, &header.slots);
        }
        self.make_replica(sender, primary);
        self.skip_middleman();
    }

    /// Another node is a primary, at this epoch or a later one.
    fn promote(&mut self, key: Key, epoch: u64) {
        if let Some(old) = self.nodes[key]
            .primary
            .filter(|&old| epoch > self.nodes[old].epoch)
        {
            let moving = self
                .migrating
                .values_mut()
                .chain(self.importing.values_mut());
            moving
                .filter(|other| **other == old)
                .for_each(|other| *other = key);
            self.doubt_imports(key);
        }
        self.make_primary(key);
        if epoch > self.nodes[key].epoch {
            self.set_epoch(key, epoch);
        }
    }

    /// A replica of a replica follows that one's primary.
    pub(super) fn skip_middleman(&mut self) {
        let above = self
            .me()
            .primary
            .and_then(|primary| self.nodes[primary].primary);
        if let Some(head) = above.filter(|&head| self.nodes[head].is(Flags::PRIMARY)) {
            self.follow(head);
        }
    }

    pub(super) fn hear_claim(&mut self, link: LinkId, sender: Key, header: &Header) {
        let head = self.head_of(sender);
        if header.slots != self.nodes[head].slots || self.nodes[head].disowns {
            if self.nodes[sender].is(Flags::PRIMARY) && header.epoch >= self.nodes[sender].epoch {
                self.take_claim(sender, header.epoch, &header.slots);
                let dropped = self.nodes[sender].slots.without(&header.slots);
                self.disowned = self
                    .disowned
                    .without(&header.slots.shared_with(&self.nodes[sender].slots));
                dropped
                    .iter()
                    .for_each(|slot| _ = self.disowned.insert(slot));
                self.nodes[sender].disowns = !dropped.is_empty();
            }
            let contested = header.slots.without(&self.nodes[sender].slots);
            if let Some(owner) = self.better_claim(header.epoch, &contested) {
                let node = &self.nodes[owner];
                self.send(
                    [link],
                    &Body::Update(node.id, node.epoch, node.slots.without(&self.disowned)),
                );
            }
        }
        let (me, node) = (self.me(), &self.nodes[sender]);
        if me.is(Flags::PRIMARY)
            && node.is(Flags::PRIMARY)
            && me.epoch == node.epoch
            && me.id < node.id
        {
            let epoch = self.next_epoch();
            self.set_epoch(ME, epoch);
            self.has_news |= self.me().is_voter();
        }
    }

    /// A node that claims one of these slots at a later epoch.
    pub(super) fn better_claim(&self, epoch: u64, slots: &SlotSet) -> Option<Key> {
        let claimed = slots.without(&self.disowned);
        let mut owners = claimed.iter().filter_map(|slot| self.owner(slot));
        owners.find(|&owner| self.nodes[owner].epoch > epoch)
    }

    pub(super) fn hear_update(&mut self, owner: &NodeId, epoch: u64, slots: &SlotSet) {
        if let Some(key) = self
            .find(owner)
            .filter(|&key| key != ME && epoch > self.nodes[key].epoch)
            && !slots.is_empty()
        {
            self.promote(key, epoch);
            self.take_claim(key, epoch, slots);
        }
    }

    /// Gives another primary each of these slots that nobody has a better claim to.
    fn take_claim(&mut self, claimant: Key, epoch: u64, slots: &SlotSet) {
        let (head, mut taken) = (self.head_of(ME), 0);
        for slot in slots.without(&self.nodes[claimant].slots).iter() {
            let owner = self.owner(slot);
            if owner.is_some_and(|it| self.nodes[it].epoch >= epoch)
                && !self.disowned.contains(slot)
            {
                continue;
            }
            self.assign(slot, Some(claimant));
            taken += usize::from(owner == Some(head));
            if owner == Some(ME) {
                self.migrating.remove(&slot);
                self.lost.push(slot);
            }
        }
        let is_failover = self.shard_of(claimant) == self.shard_of(ME)
            || taken == self.nodes[claimant].slot_count;
        if taken > 0
            && !self.nodes[head].is_voter()
            && (is_failover || self.settings.allow_replica_migration)
        {
            self.follow(claimant);
        }
    }

    /// Moves this replica to a primary that has lost all of its own, if it is the one best spared.
    pub(super) fn adopt_orphan(&mut self) {
        let Some(primary) = self.me().primary else {
            return;
        };
        let mut working = vec![0; self.nodes.capacity()];
        for (_, node) in self.nodes().filter(|(_, node)| !node.is(Flags::FAILING)) {
            node.primary.into_iter().for_each(|key| working[key] += 1);
        }
        let now = self.time();
        for (key, node) in &mut self.nodes {
            let is_orphan = node.is_voter()
                && node.is(Flags::WANTS_REPLICAS)
                && !node.is(Flags::FAILED)
                && working[key] == 0;
            node.orphaned_at = is_orphan.then(|| node.orphaned_at.unwrap_or(now));
        }
        let is_overdue = |at| self.age(at) > ORPHAN_MILLIS;
        let orphans = self
            .nodes()
            .filter(|(_, node)| node.orphaned_at.is_some_and(is_overdue));
        let Some((orphan, _)) = orphans.min_by_key(|(_, node)| node.id) else {
            return;
        };
        // Every replica picks the same one, so only one moves.
        let spare = (self.nodes().filter(|(_, node)| !node.is(Flags::FAILING)))
            .filter_map(|(key, node)| {
                Some((std::cmp::Reverse(working[node.primary?]), node.id, key))
            })
            .min();
        if self.is_up
            && self.settings.allow_replica_migration
            && working[primary] > self.settings.migration_barrier.max(1)
            && spare.is_some_and(|(.., key)| key == ME)
        {
            self.follow(orphan);
        }
    }
}
