//! A stream: a [`Log`] of entries in the order of their IDs, and the [`Group`]s that read it.

mod delivery;
mod group;
mod group_walk;
mod id;
mod ledger;
mod log;
mod node;
mod part;
mod sizes;
#[cfg(test)]
mod tests;

pub use delivery::{Consumer, Delivery};
pub use group::Group;
pub use id::Id;
pub use ledger::{Ledger, Window};
pub use log::{Log, Precision, SameNames, Threshold};
pub use node::{Entry, MAX_ENTRIES, Node};
pub use part::Part;
use part::Summary;
pub use sizes::{MAX_COUNT, Name, one_more};
use sizes::{name_size, tree_size};

use std::collections::BTreeMap;

use super::collection::{Collection, Feature};
use super::walk::{Ticket, Walking};

#[derive(Clone, Default)]
pub struct Stream(Box<Contents>);

#[derive(Clone, Default)]
struct Contents {
    log: Log,
    groups: BTreeMap<Box<[u8]>, Group>,
    /// Bytes that the groups and their names point to.
    group_bytes: usize,
    /// How many entries the groups have pending for no consumer.
    released: usize,
    ledger: Option<Box<Ledger>>,
    walk: Walking<Rest>,
}

/// What a walk has yet to show after the entries.
struct Rest {
    summary: Option<Summary>,
    /// The groups that there were at its start. One that has since been removed is kept here.
    groups: BTreeMap<Box<[u8]>, Option<Group>>,
}

impl Stream {
    #[inline]
    pub fn log(&self) -> &Log {
        &self.0.log
    }

    #[inline]
    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.0.log
    }

    pub fn ledger(&self) -> Option<&Ledger> {
        self.0.ledger.as_deref()
    }

    #[inline]
    pub fn ledger_mut(&mut self) -> &mut Option<Box<Ledger>> {
        &mut self.0.ledger
    }

    pub fn groups(&self) -> &BTreeMap<Box<[u8]>, Group> {
        &self.0.groups
    }

    /// Returns false if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = !self.0.groups.contains_key(name);
        if is_new {
            self.0.group_bytes += name.len() + group.heap_size();
            self.0.released += group.released().len();
            self.0.groups.insert(name.into(), group);
        }
        is_new
    }

    /// If a walk still needs the group, an empty one is returned in its place.
    pub fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        let group = self.0.groups.remove(name)?;
        self.0.group_bytes -= name.len() + group.heap_size();
        self.0.released -= group.released().len();
        match self.0.walk.get().filter(|_| group.is_walked()) {
            None => Some(group),
            Some(rest) => {
                rest.groups.insert(name.into(), Some(group));
                Some(Group::default())
            }
        }
    }

    /// Changes a group, if there is one of that name, and counts its memory.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &Log) -> R,
    ) -> Option<R> {
        let parts = &mut *self.0;
        let group = parts.groups.get_mut(name)?;
        parts.group_bytes -= group.heap_size();
        parts.released -= group.released().len();
        let result = change(group, &parts.log);
        parts.group_bytes += group.heap_size();
        parts.released += group.released().len();
        Some(result)
    }

    /// Changes every group, and counts its memory.
    pub fn edit_groups(&mut self, mut change: impl FnMut(&[u8], &mut Group)) {
        let parts = &mut *self.0;
        for (name, group) in &mut parts.groups {
            parts.group_bytes -= group.heap_size();
            parts.released -= group.released().len();
            change(name, group);
            parts.group_bytes += group.heap_size();
            parts.released += group.released().len();
        }
    }

    fn summary(&self) -> Summary {
        let log = self.log();
        Summary {
            len: log.len(),
            last_id: log.last_id,
            first_id: log.first_id(),
            max_deleted_id: log.max_deleted_id,
            entries_added: log.entries_added,
            groups: self.0.groups.len(),
        }
    }

    /// Shows `each` all of it, but for its ledger.
    pub fn parts(&self, mut each: impl FnMut(Part)) {
        (self.log().all_nodes()).for_each(|node| each(Part::Entries(node)));
        each(Part::Summary(self.summary()));
        (self.0.groups.iter()).for_each(|(name, group)| group.parts(name, &mut each));
    }

    /// The same a step at a time, as it was when its walk began. Returns whether there may be more.
    pub(super) fn walk_on(&mut self, mut each: impl FnMut(Part)) -> bool {
        let Contents {
            log, groups, walk, ..
        } = &mut *self.0;
        if log.walk_on(|node| each(Part::Entries(node))) {
            return true;
        }
        walk.step(|rest| {
            if let Some(summary) = rest.summary.take() {
                each(Part::Summary(summary));
            }
            let Some(mut first) = rest.groups.first_entry() else {
                return false;
            };
            let mut removed = first.get_mut().take();
            let name = first.key();
            let has_more = match &mut removed {
                // Freeing it at once would be a pause too.
                Some(group) => group.walk_on(name, each) || group.shed(),
                None => (groups.get_mut(name)).is_some_and(|group| group.walk_on(name, each)),
            };
            match has_more {
                true => *first.get_mut() = removed,
                false => _ = first.remove(),
            }
            true
        })
    }

    /// Whether any group has yet to read or to acknowledge this ID.
    pub fn is_awaited(&self, id: Id) -> bool {
        self.0.groups.values().any(|group| group.awaits(id))
    }

    /// Like [`Log::trim`], but spares the entries that are awaited. Shows `each` those that go.
    pub fn trim_acknowledged(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        each: impl FnMut(Id),
    ) -> usize {
        let Contents { log, groups, .. } = &mut *self.0;
        let read_by_all = groups.values().map(|group| group.last_delivered).min();
        let may_go = |id| !groups.values().any(|group| group.awaits(id));
        log.trim_sparing(
            threshold,
            precision,
            read_by_all.unwrap_or(Id::MAX),
            may_go,
            each,
        )
    }
}

impl Collection for Stream {
    #[inline]
    fn heap_size(&self) -> usize {
        let groups = tree_size::<(Box<[u8]>, Group)>(self.0.groups.len()) + self.0.group_bytes;
        let ledger = self.ledger().map_or(0, Ledger::heap_size);
        size_of::<Contents>() + self.0.log.heap_size() + groups + ledger
    }

    #[inline]
    fn feature(&self) -> Feature {
        match self.ledger() {
            _ if self.0.released > 0 => Feature::ReleasedEntries,
            Some(ledger) if !ledger.is_blank() => Feature::Idempotence,
            _ => Feature::Stream,
        }
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn has_parts(&self) -> bool {
        true
    }

    /// Takes time for each group and consumer.
    fn begin_walk(&mut self, ticket: Ticket) {
        let rest = Rest {
            summary: Some(self.summary()),
            groups: (self.0.groups.keys().map(|name| (name.clone(), None))).collect(),
        };
        self.0.walk = Walking::new(ticket, rest);
        self.0.log.begin_walk(ticket);
        (self.0.groups.values_mut()).for_each(|group| group.begin_walk(ticket));
    }

    fn ticket(&self) -> Option<Ticket> {
        self.0.walk.ticket()
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}
