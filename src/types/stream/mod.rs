//! A stream: a [`Log`] of entries in the order of their IDs, and the [`Group`]s that read it.

mod group;
mod id;
mod log;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use group::{Consumer, Delivery, Group};
pub use id::Id;
pub use log::{Log, Precision, SameNames, Threshold};
pub use node::{Entry, MAX_ENTRIES};

use super::Feature;

/// Counts stop here, since replies and the commands in a log give them as signed integers.
pub const MAX_COUNT: u64 = i64::MAX as u64;

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: Log,
    groups: BTreeMap<Box<[u8]>, Group>,
    /// Bytes that the groups and their names point to.
    group_bytes: usize,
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

    pub fn groups(&self) -> &BTreeMap<Box<[u8]>, Group> {
        &self.0.groups
    }

    /// Returns false if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = !self.0.groups.contains_key(name);
        if is_new {
            self.0.group_bytes += name.len() + group.heap_size();
            self.0.groups.insert(name.into(), group);
        }
        is_new
    }

    pub fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        let group = self.0.groups.remove(name)?;
        self.0.group_bytes -= name.len() + group.heap_size();
        Some(group)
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
        let result = change(group, &parts.log);
        parts.group_bytes += group.heap_size();
        Some(result)
    }
}

impl super::Collection for Stream {
    #[inline]
    fn heap_size(&self) -> usize {
        let groups = tree_size::<(Box<[u8]>, Group)>(self.0.groups.len()) + self.0.group_bytes;
        size_of::<Parts>() + self.0.log.heap_size() + groups
    }

    #[inline]
    fn feature(&self) -> Feature {
        Feature::Stream
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}

/// The next count of entries or deliveries.
#[inline]
pub fn one_more(count: u64) -> u64 {
    count.saturating_add(1).min(MAX_COUNT)
}

/// About what a standard B-tree of `len` items allocates, which it does not tell. Its nodes have 11
/// slots and, when keys come in rising order, one node is made for every 7 keys.
#[inline]
fn tree_size<Item>(len: usize) -> usize {
    len.div_ceil(7) * (11 * size_of::<Item>() + 32)
}
