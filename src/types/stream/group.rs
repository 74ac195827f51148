//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.
//!
//! An ID is pending in the group exactly if it is pending for the one consumer that owns it. Times
//! are Unix milliseconds, as clients and snapshots see them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Id, Log, one_more, tree_size};

/// A consumer's name, shared with each delivery that it owns.
pub type Name = Arc<[u8]>;

/// An entry that has been delivered and not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub owner: Name,
    pub time: i64,
    pub count: u64,
}

impl Delivery {
    /// Never negative, though the wall clock may have been set back.
    pub fn idle_time(&self, now: i64) -> i64 {
        now.saturating_sub(self.time).max(0)
    }
}

#[derive(Clone, Default)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_time: i64,
    /// When it last got something that way.
    pub active_time: Option<i64>,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn pending(&self) -> &BTreeSet<Id> {
        &self.pending
    }
}

#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<Id, Delivery>,
    consumers: BTreeMap<Name, Consumer>,
    name_bytes: usize,
    /// While it is there, the IDs whose deliveries change are added to it.
    pub touched: Option<Vec<Id>>,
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

    pub fn consumers(&self) -> &BTreeMap<Name, Consumer> {
        &self.consumers
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    pub(super) fn heap_size(&self) -> usize {
        tree_size::<(Id, Delivery)>(self.pending.len())
            + tree_size::<Id>(self.pending.len())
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
        for id in &consumer.pending {
            self.pending.remove(id);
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
        self.pending.insert(id, Delivery { owner, time, count });
    }

    /// Counts one more delivery of a pending entry to its owner.
    pub fn redeliver(&mut self, id: Id, now: i64) {
        if let Some(delivery) = self.pending.get_mut(&id) {
            self.touched.iter_mut().for_each(|ids| ids.push(id));
            delivery.time = now;
            delivery.count = one_more(delivery.count);
        }
    }

    /// Returns whether it was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.touched.iter_mut().for_each(|ids| ids.push(id));
        (self.pending.remove(&id))
            .and_then(|delivery| self.consumers.get_mut(&delivery.owner))
            .is_some_and(|owner| owner.pending.remove(&id))
    }

    /// Moves on to `id`, which is the next entry of `log`.
    pub fn advance(&mut self, log: &Log, id: Id) {
        self.entries_read = match self.entries_read {
            Some(read) if !log.has_gaps_from(id) => Some(one_more(read)),
            _ => log.added_up_to(id),
        };
        self.last_delivered = id;
    }

    /// How many entries it has yet to read, if that is known. Clients can set the counts that it
    /// follows from, so it may be negative.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let read = (self.entries_read)
            .filter(|_| log.entries_added > 0 && !log.has_gaps_from(self.last_delivered))
            .or_else(|| log.added_up_to(self.last_delivered))?;
        Some(log.entries_added.wrapping_sub(read).cast_signed())
    }
}

/// An `Arc` keeps two counts before its bytes.
fn name_size(name: &[u8]) -> usize {
    2 * size_of::<usize>() + name.len()
}
