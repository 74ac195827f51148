//! What an operator's commands do to the membership. Each checks everything before it changes anything.

use super::membership::{Handover, Membership};
use super::message::{Beat, Body};
use super::node::{Address, Flags, Key, ME, NodeId};
use super::slot_set::SlotSet;

/// The texts are Redis's, since its tools go by them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error("ERR Slot {0} is already busy")]
    Busy(u16),
    #[error("ERR Slot {0} is already unassigned")]
    Unassigned(u16),
    #[error("ERR Slot {0} specified multiple times")]
    Repeated(u16),
    #[error("ERR A replica cannot own slots")]
    SlotsOnReplica,
    #[error("ERR I'm not the owner of hash slot {0}")]
    NotOwner(u16),
    #[error("ERR I'm already the owner of hash slot {0}")]
    Owner(u16),
    #[error("ERR Target node is not a master")]
    TargetIsReplica,
    #[error(
        "ERR Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    HasKeys(u16),
    #[error("ERR I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("ERR Can't forget my master!")]
    ForgetPrimary,
    #[error("ERR Can't replicate myself")]
    ReplicateMyself,
    #[error("ERR I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("ERR To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("ERR You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("ERR I'm a replica but my master is unknown to me")]
    UnknownPrimary,
    #[error("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error(
        "ERR The user can assign a config epoch only when the node does not know any other node."
    )]
    NotAlone,
    #[error("ERR Node config epoch is already non-zero")]
    HasEpoch,
    #[error("ERR This node knows as many others as it can")]
    TooManyNodes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// The primary holds writes back until this replica has them all.
    Orderly,
    /// Without the primary.
    Force,
    /// Without an election either.
    Takeover,
}

#[derive(Clone, Copy)]
pub enum SlotChange {
    Migrating(Key),
    Importing(Key),
    Stable,
    Node(Key),
}

impl Membership {
    pub fn meet(&mut self, ip: String, port: u16, bus_port: u16) -> Result<(), AdminError> {
        let address = Address {
            ip,
            port,
            tls_port: 0,
            bus_port,
        }
        .for_bus(self.settings.is_tls);
        self.begin_handshake(address, Flags::MEET)
            .then_some(())
            .ok_or(AdminError::TooManyNodes)
    }

    /// Returns whether the node is known, or has just been forgotten.
    pub fn forget(&mut self, id: NodeId) -> Result<bool, AdminError> {
        match self.keys.get(&id) {
            None => return Ok(self.banned.contains_key(&id)),
            Some(&ME) => return Err(AdminError::ForgetMyself),
            Some(&key) if self.me().primary == Some(key) => return Err(AdminError::ForgetPrimary),
            Some(_) => self.ban(id, self.settings.blacklist_ttl),
        }
        self.conclude();
        Ok(true)
    }

    pub fn add_slots(&mut self, slots: impl Iterator<Item = u16>) -> Result<(), AdminError> {
        let slots = distinct(slots, |slot| {
            self.owner(slot).map(|_| AdminError::Busy(slot))
        })?;
        if self.me().is(Flags::REPLICA) {
            return Err(AdminError::SlotsOnReplica);
        }
        for slot in slots.iter() {
            self.importing.remove(&slot);
            self.assign(slot, Some(ME));
        }
        // Any of them may have had these slots.
        self.others(|_, node| node.is(Flags::PRIMARY))
            .into_iter()
            .for_each(|key| self.doubt(key, &slots));
        self.has_news = true;
        self.conclude();
        Ok(())
    }

    pub fn remove_slots(&mut self, slots: impl Iterator<Item = u16>) -> Result<(), AdminError> {
        for slot in distinct(slots, |slot| {
            self.owner(slot)
                .is_none()
                .then_some(AdminError::Unassigned(slot))
        })?
        .iter()
        {
            self.migrating.remove(&slot);
            self.importing.remove(&slot);
            self.assign(slot, None);
        }
        self.conclude();
        Ok(())
    }

    /// On a primary, which may have keys in the slot.
    pub fn change_slot(
        &mut self,
        slot: u16,
        change: SlotChange,
        has_keys: bool,
    ) -> Result<(), AdminError> {
        let owner = self.owner(slot);
        match change {
            SlotChange::Migrating(_) if owner != Some(ME) => {
                return Err(AdminError::NotOwner(slot));
            }
            SlotChange::Importing(_) if owner == Some(ME) => return Err(AdminError::Owner(slot)),
            SlotChange::Migrating(key) | SlotChange::Importing(key) | SlotChange::Node(key)
                if !self.nodes[key].is(Flags::PRIMARY) =>
            {
                return Err(AdminError::TargetIsReplica);
            }
            SlotChange::Node(key) if owner == Some(ME) && key != ME && has_keys => {
                return Err(AdminError::HasKeys(slot));
            }
            _ => {}
        }
        let (target, was_importing) = (self.migrating_to(slot), self.is_importing(slot));
        self.record_change(slot, change);
        let others = match change {
            SlotChange::Importing(source) => [Some(source), owner.filter(|&it| it != source)],
            SlotChange::Node(ME) => [target, owner],
            SlotChange::Stable => [target, None],
            SlotChange::Migrating(_) | SlotChange::Node(_) => [None; 2],
        };
        others
            .into_iter()
            .flatten()
            .for_each(|key| self.doubt(key, &SlotSet::from_iter([slot])));
        match change {
            SlotChange::Node(ME) if was_importing => _ = self.bump_epoch(),
            SlotChange::Node(heir)
                if owner == Some(ME)
                    && !self.me().is_voter()
                    && self.settings.allow_replica_migration =>
            {
                self.follow(heir)
            }
            _ => {}
        }
        self.assess();
        Ok(())
    }

    /// The same without checks, for a replica whose primary has made the change.
    pub fn record_change(&mut self, slot: u16, change: SlotChange) {
        let moves = |this: &Self| {
            [
                this.migrating.get(&slot).copied(),
                this.importing.get(&slot).copied(),
            ]
        };
        let before = moves(self);
        match change {
            SlotChange::Migrating(target) => _ = self.migrating.insert(slot, target),
            SlotChange::Importing(source) => _ = self.importing.insert(slot, source),
            SlotChange::Stable | SlotChange::Node(_) => {
                self.migrating.remove(&slot);
                self.importing.remove(&slot);
            }
        }
        if let SlotChange::Node(owner) = change
            && self.nodes[owner].is(Flags::PRIMARY)
        {
            self.assign(slot, Some(owner));
            self.has_news |= owner == ME;
        }
        self.revision += 1;
        if moves(self) != before {
            self.promise();
        }
    }

    /// The moves that are under way.
    pub fn moves(&self) -> impl Iterator<Item = (u16, SlotChange)> {
        let migrating = self
            .migrating
            .iter()
            .map(|(&slot, &key)| (slot, SlotChange::Migrating(key)));
        migrating.chain(
            self.importing
                .iter()
                .map(|(&slot, &key)| (slot, SlotChange::Importing(key))),
        )
    }

    /// A replica has missed part of its primary's stream, in which they may have ended.
    pub fn forget_moves(&mut self) {
        for (slot, _) in self.moves().collect::<Vec<_>>() {
            self.record_change(slot, SlotChange::Stable);
        }
    }

    /// The node has started with keys in these slots. None is dropped: an operator can sort them out.
    pub fn account_for(&mut self, slots: impl Iterator<Item = u16>) {
        let is_primary = self.me().is(Flags::PRIMARY);
        let strays: Vec<_> = slots
            .filter(|&slot| is_primary && self.owner(slot) != Some(ME) && !self.is_importing(slot))
            .collect();
        let (free, foreign): (Vec<u16>, Vec<u16>) = strays
            .into_iter()
            .partition(|&slot| self.owner(slot).is_none());
        if !free.is_empty() && self.add_slots(free.iter().copied()).is_ok() {
            tracing::warn!(
                "Taking {} slots that have no owner, since this node has keys in them",
                free.len()
            );
        }
        if !foreign.is_empty() {
            tracing::warn!(
                "This node has keys in {} slots of others, and marks those as being imported. `redis-cli --cluster fix` moves the keys.",
                foreign.len()
            );
            for slot in foreign {
                self.importing
                    .extend(self.owner(slot).map(|owner| (slot, owner)));
            }
            self.resume_moves();
            self.conclude();
        }
    }

    /// Takes the greatest epoch without an election. Returns false if this node has it already.
    pub fn bump_epoch(&mut self) -> bool {
        let is_due = self.me().epoch == 0 || self.me().epoch != self.current_epoch;
        if is_due {
            let epoch = self.next_epoch();
            self.set_epoch(ME, epoch);
            self.has_news = true;
        }
        is_due
    }

    pub fn set_first_epoch(&mut self, epoch: u64) -> Result<(), AdminError> {
        if self.nodes.len() > 1 {
            return Err(AdminError::NotAlone);
        } else if self.me().epoch != 0 {
            return Err(AdminError::HasEpoch);
        }
        self.set_epoch(ME, epoch);
        Ok(())
    }

    pub fn replicate(&mut self, primary: Key, has_keys: bool) -> Result<(), AdminError> {
        if primary == ME {
            return Err(AdminError::ReplicateMyself);
        } else if self.nodes[primary].is(Flags::REPLICA) {
            return Err(AdminError::ReplicateReplica);
        } else if self.me().is(Flags::PRIMARY) && (has_keys || self.me().is_voter()) {
            return Err(AdminError::NotEmpty);
        }
        self.follow(primary);
        self.conclude();
        Ok(())
    }

    pub fn fail_over(&mut self, manner: Failover) -> Result<(), AdminError> {
        if self.me().is(Flags::PRIMARY) {
            return Err(AdminError::FailoverOnPrimary);
        }
        let primary = self.me().primary.ok_or(AdminError::UnknownPrimary)?;
        let until = self
            .time()
            .plus_millis(self.settings.manual_failover_timeout);
        match manner {
            Failover::Orderly
                if self.nodes[primary].is(Flags::FAILED)
                    || self.nodes[primary].outbound.is_none() =>
            {
                return Err(AdminError::PrimaryDown);
            }
            Failover::Orderly => {
                self.handover = Some((Handover::Asking, until));
                // It heeds only its own replicas, and may not have heard yet that this is one.
                self.beat(primary, Beat::Pong);
                self.send_to([primary], &Body::Handover);
            }
            Failover::Force => {
                (self.handover, self.election) = (Some((Handover::Ready, until)), None)
            }
            Failover::Takeover => {
                tracing::warn!(
                    "Taking the place of node {} without an election",
                    self.nodes[primary]
                );
                let epoch = self.next_epoch();
                self.replace_primary(epoch);
            }
        }
        Ok(())
    }

    /// Makes this a primary that knows no other node. If it `is_hard`, that has a new id and no epoch.
    pub fn reset(&mut self, is_hard: bool) {
        let was_replica = self.me().is(Flags::REPLICA);
        self.drop_plans();
        self.make_primary(ME);
        self.release_slots(ME);
        self.all_but_me()
            .into_iter()
            .for_each(|key| self.remove_node(key));
        self.banned.clear();
        self.nodes[ME].flags -= Flags::WANTS_REPLICAS;
        if was_replica || is_hard {
            self.nodes[ME].shard = NodeId::random();
        }
        if is_hard {
            (self.current_epoch, self.last_vote, self.nodes[ME].epoch) = (0, 0, 0);
            self.rename(ME, NodeId::random());
        }
        (self.has_been_up, self.rejoins_at) = (false, self.time());
        self.conclude();
    }

    fn conclude(&mut self) {
        self.revision += 1;
        self.promise();
        self.assess();
    }
}

/// The slots as a set, unless one is there twice or has a fault.
fn distinct(
    slots: impl Iterator<Item = u16>,
    fault: impl Fn(u16) -> Option<AdminError>,
) -> Result<SlotSet, AdminError> {
    let mut set = SlotSet::default();
    for slot in slots {
        fault(slot).map_or(Ok(()), Err)?;
        set.insert(slot)
            .then_some(())
            .ok_or(AdminError::Repeated(slot))?;
    }
    Ok(set)
}
