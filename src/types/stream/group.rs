//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.
//!
//! An ID that is pending in the group is either pending for the one consumer that owns it, or in
//! the queue of those that were released. Times are Unix milliseconds, as clients and snapshots
//! see them.

use std::collections::{BTreeMap, BTreeSet};

use super::delivery::Holder;
use super::group_walk::GroupWalk;
use super::part::{Activity, Part, Progress};
use super::{Consumer, Delivery, Id, Log, Name, name_size, one_more, tree_size};
use crate::types::walk::{Ticket, Walking};

#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<Id, Delivery>,
    consumers: BTreeMap<Name, Consumer>,
    name_bytes: usize,
    /// The pending IDs that have no owner, by their turns.
    released: BTreeMap<u64, Id>,
    /// The others, by the times of their deliveries. It is kept only once it has been asked for.
    by_time: Option<BTreeSet<(i64, Id)>>,
    /// While it is there, the IDs whose deliveries change are added to it.
    pub touched: Option<Vec<Id>>,
    walk: Walking<GroupWalk>,
}

impl Group {
    pub fn new(last_delivered: Id, entries_read: Option<u64>) -> Self {
        Self {
            last_delivered,
            entries_read,
            ..Self::default()
        }
    }

    pub fn pending(&self) -> &BTreeMap<Id, Delivery> {
        &self.pending
    }

    /// The pending IDs that have no owner, in the order of their release.
    pub fn released(&self) -> impl ExactSizeIterator<Item = Id> {
        self.released.values().copied()
    }

    /// The pending IDs: those that were released, and then the others from the longest idle on.
    pub fn by_idleness(&mut self) -> impl Iterator<Item = (Id, &Delivery)> {
        let by_time = self.by_time.get_or_insert_with(|| {
            let owned = self.pending.iter().filter(|(_, it)| it.owner().is_some());
            owned.map(|(&id, delivery)| (delivery.time(), id)).collect()
        });
        let ids = (self.released.values()).chain(by_time.iter().map(|(_, id)| id));
        ids.map(|id| (*id, &self.pending[id]))
    }

    /// Whether it has yet to read or to acknowledge this ID.
    pub(super) fn awaits(&self, id: Id) -> bool {
        id > self.last_delivered || self.pending.contains_key(&id)
    }

    pub fn consumers(&self) -> &BTreeMap<Name, Consumer> {
        &self.consumers
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    pub(super) fn heap_size(&self) -> usize {
        tree_size::<(Id, Delivery)>(self.pending.len())
            + tree_size::<Id>(self.pending.len() - self.released.len())
            + tree_size::<(u64, Id)>(self.released.len())
            + tree_size::<(i64, Id)>(self.by_time.as_ref().map_or(0, BTreeSet::len))
            + tree_size::<(Name, Consumer)>(self.consumers.len())
            + self.name_bytes
    }

    /// Returns whether it is new.
    pub fn add_consumer(&mut self, name: &[u8], now: i64) -> bool {
        let is_new = !self.consumers.contains_key(name);
        if is_new {
            self.consumers.entry(name.into()).or_default().seen_time = now;
            self.name_bytes += name_size(name);
        }
        is_new
    }

    /// Returns how many entries were pending for it, and now are for nobody.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name_size(name);
        for &id in &consumer.pending {
            self.acknowledge(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for `owner` and for no other. Does nothing if there is no such consumer.
    pub fn assign(&mut self, id: Id, owner: &[u8], time: i64, count: u64) {
        let Some((owner, _)) = self.consumers.get_key_value(owner) else {
            return;
        };
        let owner = Name::clone(owner);
        self.acknowledge(id);
        if let Some(consumer) = self.consumers.get_mut(&owner) {
            consumer.pending.insert(id);
        }
        if let Some(by_time) = &mut self.by_time {
            by_time.insert((time, id));
        }
        let holder = Holder::Consumer {
            name: owner,
            since: time,
        };
        self.pending.insert(id, Delivery { holder, count });
    }

    /// Makes `id` pending for no consumer, and the last in the queue of such IDs.
    pub fn release(&mut self, id: Id, count: u64) {
        self.acknowledge(id);
        let turn = self.released.keys().next_back().map_or(0, |last| last + 1);
        self.released.insert(turn, id);
        let holder = Holder::Nobody { turn };
        self.pending.insert(id, Delivery { holder, count });
    }

    /// Counts one more delivery of a pending entry to its owner.
    pub fn redeliver(&mut self, id: Id, now: i64) {
        self.keep_for_walk(id);
        if let Some(delivery) = self.pending.get_mut(&id)
            && let Holder::Consumer { since, .. } = &mut delivery.holder
        {
            self.touched.iter_mut().for_each(|ids| ids.push(id));
            if let Some(by_time) = &mut self.by_time {
                by_time.remove(&(*since, id));
                by_time.insert((now, id));
            }
            *since = now;
            delivery.count = one_more(delivery.count);
        }
    }

    /// Returns whether it was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.keep_for_walk(id);
        self.touched.iter_mut().for_each(|ids| ids.push(id));
        match self.pending.remove(&id).map(|delivery| delivery.holder) {
            None => return false,
            Some(Holder::Nobody { turn }) => _ = self.released.remove(&turn),
            Some(Holder::Consumer { name, since }) => {
                if let Some(owner) = self.consumers.get_mut(&name) {
                    owner.pending.remove(&id);
                }
                if let Some(by_time) = &mut self.by_time {
                    by_time.remove(&(since, id));
                }
            }
        }
        true
    }

    fn keep_for_walk(&mut self, id: Id) {
        if let Some(walk) = self.walk.get() {
            walk.keep(id, &self.pending);
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            last_delivered: self.last_delivered,
            entries_read: self.entries_read,
            pending: self.pending.len(),
        }
    }

    /// Shows `each` all of it.
    pub(super) fn parts(&self, name: &[u8], each: &mut impl FnMut(Part)) {
        each(Part::Group(name, self.progress()));
        (self.pending.iter()).for_each(|(&id, delivery)| each(Part::Pending(id, delivery)));
        each(Part::Consumers(self.consumers.len()));
        for (name, consumer) in &self.consumers {
            each(Part::Consumer(name, Activity::of(consumer)));
            consumer.pending.iter().for_each(|&id| each(Part::Id(id)));
        }
        each(Part::Released(self.released.len()));
        self.released().for_each(|id| each(Part::Id(id)));
    }

    pub(super) fn begin_walk(&mut self, ticket: Ticket) {
        let last = self.pending.keys().next_back().copied().unwrap_or(Id::ZERO);
        self.walk = Walking::new(
            ticket,
            GroupWalk::new(self.progress(), last, &self.consumers),
        );
    }

    pub(super) fn is_walked(&self) -> bool {
        self.walk.ticket().is_some()
    }

    /// Shows `each` the next part of what it held when its walk began, or returns false.
    pub(super) fn walk_on(&mut self, name: &[u8], each: impl FnOnce(Part)) -> bool {
        self.walk.step(|walk| walk.step(name, &self.pending, each))
    }

    /// Frees one pending entry, or returns false.
    pub(super) fn shed(&mut self) -> bool {
        let first = self.pending.keys().next().copied();
        first.is_some_and(|id| self.acknowledge(id))
    }

    /// Moves on to `id`, which is the next entry of `log`.
    pub fn advance(&mut self, log: &Log, id: Id) {
        // Counting on is right only if nothing was trimmed or deleted since the last entry read.
        let last = self.last_delivered;
        self.entries_read = match self.entries_read {
            Some(read) if last >= log.first_id() && !log.has_gaps_from(last) => {
                Some(one_more(read).min(log.entries_added))
            }
            _ => log.added_up_to(id),
        };
        self.last_delivered = id;
    }

    /// How many entries it has yet to read, if that is known.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        if log.len() == 0 || log.is_whole_after(self.last_delivered) {
            return Some(log.len() as i64);
        }
        let read = (self.entries_read)
            .filter(|_| !log.has_gaps_from(self.last_delivered))
            .or_else(|| log.added_up_to(self.last_delivered))?;
        Some(log.entries_added.saturating_sub(read).cast_signed())
    }
}
