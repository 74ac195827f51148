//! The entries of a stream, and what it remembers of those that are gone.
//!
//! Full nodes lie in a B-tree under their base IDs, and none of them is empty. The newest node lies
//! beside the tree, so that adding an entry searches nothing.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeInclusive};

use arrayvec::ArrayVec;

use super::node::{Entry, MAX_ENTRIES, MAX_SIZE, Node};
use super::{Id, one_more, tree_size};
use crate::types::Element;
use crate::types::walk::{Next, Ordered, Ticket, Walking};

/// Which of the oldest entries a trim removes.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Only whole nodes go, and no more than `limit` entries.
    WholeNodes {
        limit: usize,
    },
}

/// Remembers, by its base, the node that was last seen to share some field names.
#[derive(Default)]
pub struct SameNames(Option<Id>);

#[derive(Clone, Default)]
pub struct Log {
    sealed: BTreeMap<Id, Node>,
    sealed_bytes: usize,
    open: Node,
    len: usize,
    /// No entry has a greater ID, and every new one must.
    pub last_id: Id,
    /// The greatest ID that was deleted by name. Trimming does not count.
    pub max_deleted_id: Id,
    pub entries_added: u64,
    walk: Walking<Ordered<Id, Node>>,
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn node_count(&self) -> usize {
        self.sealed.len() + usize::from(self.open.len() > 0)
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        tree_size::<(Id, Node)>(self.sealed.len()) + self.sealed_bytes + self.open.capacity()
    }

    /// Adds an entry, whose `strings` are field names and values in turn. `id` is above the last.
    pub fn append<'s>(&mut self, id: Id, strings: impl Iterator<Item = &'s [u8]> + Clone) {
        self.append_elements(id, strings.map(Element::of));
    }

    pub fn append_elements<'s>(
        &mut self,
        id: Id,
        strings: impl Iterator<Item = Element<'s>> + Clone,
    ) {
        let (names, values) = (
            strings.clone().step_by(2),
            strings.clone().skip(1).step_by(2),
        );
        let has_joined = self.open.len() > 0
            && match self.open.has_names(names.clone()) {
                true => self.open.push(id, values.clone(), true),
                false => self.open.push(id, strings, false),
            };
        if !has_joined {
            self.begin_node(id, names, 0);
            self.open.push(id, values, true);
        }
        self.count_entry(id);
    }

    /// Appends one of many entries that have the `same` names, which are read only once per node.
    #[inline]
    pub fn append_alike(
        &mut self,
        id: Id,
        names: &[Element],
        values: &[Element],
        same: &mut SameNames,
    ) {
        let shares_names = self.open.len() > 0
            && (same.0 == Some(self.open.base()) || self.open.has_names(names.iter().copied()));
        let has_joined = if shares_names {
            self.open.push(id, values.iter().copied(), true)
        } else {
            let strings = names
                .iter()
                .zip(values)
                .flat_map(|(&name, &value)| [name, value]);
            self.open.len() > 0 && self.open.push(id, strings, false)
        };
        if !has_joined {
            // More will follow, so it gets at once what the node before has taken.
            self.begin_node(
                id,
                names.iter().copied(),
                self.open.capacity().min(MAX_SIZE),
            );
            self.open.push(id, values.iter().copied(), true);
        }
        same.0 = (shares_names || !has_joined).then(|| self.open.base());
        self.count_entry(id);
    }

    fn begin_node<'s>(
        &mut self,
        base: Id,
        names: impl Iterator<Item = Element<'s>> + Clone,
        room: usize,
    ) {
        let mut full = std::mem::replace(&mut self.open, Node::new(base, names, room));
        if full.len() > 0 {
            full.seal();
            self.sealed_bytes += full.capacity();
            if let Some(walk) = self.walk.get() {
                walk.keep(full.base(), || None);
            }
            self.sealed.insert(full.base(), full);
        }
    }

    #[inline]
    fn count_entry(&mut self, id: Id) {
        debug_assert!(id > self.last_id);
        self.len += 1;
        self.last_id = id;
        self.entries_added = one_more(self.entries_added);
    }

    /// The nodes that may hold any of `ids`.
    fn nodes(&self, ids: &RangeInclusive<Id>) -> impl DoubleEndedIterator<Item = &Node> + use<'_> {
        let (start, end) = (*ids.start(), *ids.end());
        let open = Some(&self.open).filter(|open| open.len() > 0 && open.base() <= end);
        let is_in_tree = start <= end && open.is_none_or(|open| start < open.base());
        let sealed = is_in_tree.then(|| {
            let first = self.sealed_base_for(start).unwrap_or(start);
            self.sealed.range(first..=end).map(|(_, node)| node)
        });
        sealed.into_iter().flatten().chain(open)
    }

    fn sealed_base_for(&self, id: Id) -> Option<Id> {
        self.sealed.range(..=id).next_back().map(|(&base, _)| base)
    }

    /// The entries among `ids`, oldest first.
    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = (*ids.start(), *ids.end());
        (self.nodes(&ids).flat_map(Node::entries))
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    /// The entries among `ids`, newest first.
    pub fn range_back(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        self.nodes(&ids).rev().flat_map(move |node| {
            // A node can be read only forwards.
            let wanted = node.entries().filter(|entry| ids.contains(&entry.id));
            ArrayVec::<_, MAX_ENTRIES>::from_iter(wanted)
                .into_iter()
                .rev()
        })
    }

    /// The entries above `id`, oldest first.
    pub fn after(&self, id: Id) -> impl Iterator<Item = Entry<'_>> {
        let ids = id.next().map_or(Id::MAX..=Id::ZERO, |next| next..=Id::MAX);
        self.range(ids)
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.range(id..=id).next()
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.oldest_node().entries().next()
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        let newest = self.all_nodes().next_back();
        newest?.entries().last()
    }

    /// Zero if there is no entry.
    pub fn first_id(&self) -> Id {
        self.first().map_or(Id::ZERO, |entry| entry.id)
    }

    fn oldest_node(&self) -> &Node {
        self.sealed.values().next().unwrap_or(&self.open)
    }

    /// Returns whether there was such an entry.
    pub fn delete(&mut self, id: Id) -> bool {
        let Some((base, at)) = self.nodes(&(id..=id)).find_map(|node| {
            Some((
                node.base(),
                node.entries().position(|entry| entry.id == id)?,
            ))
        }) else {
            return false;
        };
        self.edit_node(base, |node| node.remove(at..at + 1));
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Returns how many entries it removed.
    pub fn trim(&mut self, threshold: Threshold, precision: Precision) -> usize {
        let len_before = self.len;
        while self.len > 0 {
            let node = self.oldest_node();
            let (base, len) = (node.base(), node.len());
            let doomed = match (threshold, precision) {
                (Threshold::MaxLen(max), _) => self.len.saturating_sub(max).min(len),
                (Threshold::MinId(min), _) if node.last() < min => len,
                (Threshold::MinId(_), Precision::WholeNodes { .. }) => 0,
                (Threshold::MinId(min), Precision::Exact) => {
                    node.entries().take_while(|entry| entry.id < min).count()
                }
            };
            let may_go = match precision {
                Precision::Exact => doomed > 0,
                Precision::WholeNodes { limit } => {
                    doomed == len && len_before - self.len + len <= limit
                }
            };
            if !may_go {
                break;
            }
            if doomed < len || !self.drop_sealed(base) {
                self.edit_node(base, |node| node.remove(0..doomed));
            }
        }
        len_before - self.len
    }

    /// Like `trim`, but passes over the entries that may not go, which all those above `last` are.
    /// As in Redis, it takes entries from part of a node at any precision, and then stops.
    pub fn trim_sparing(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        last: Id,
        may_go: impl Fn(Id) -> bool,
        mut each: impl FnMut(Id),
    ) -> usize {
        let (len_before, mut from) = (self.len, Some(Id::ZERO));
        while let Some(start) = from {
            let Some(node) = (self.nodes(&(start..=last))).find(|node| node.base() >= start) else {
                break;
            };
            let (surplus, min) = match threshold {
                Threshold::MaxLen(max) => (self.len.saturating_sub(max), None),
                Threshold::MinId(min) => (usize::MAX, Some(min)),
            };
            let is_old = |id| min.is_none_or(|min| id < min);
            let is_whole = surplus >= node.len() && is_old(node.last());
            if let Precision::WholeNodes { limit } = precision
                && len_before - self.len + node.len() > limit
            {
                break;
            }
            let ids = node.entries().map(|entry| entry.id).enumerate();
            let doomed = ids.filter(|&(_, id)| is_old(id) && may_go(id));
            let doomed = ArrayVec::<_, MAX_ENTRIES>::from_iter(doomed.take(surplus));
            from = node.last().next().filter(|_| is_whole);
            doomed.iter().for_each(|&(_, id)| each(id));
            self.edit_node(node.base(), |node| {
                for run in doomed.chunk_by(|a, b| a.0 + 1 == b.0).rev() {
                    node.remove(run[0].0..run[0].0 + run.len());
                }
            });
        }
        len_before - self.len
    }

    fn edit_node(&mut self, base: Id, shrink: impl FnOnce(&mut Node)) {
        let Some(node) = self.sealed.get_mut(&base) else {
            self.len -= self.open.len();
            shrink(&mut self.open);
            self.len += self.open.len();
            return;
        };
        if let Some(walk) = self.walk.get() {
            walk.keep(base, || Some(node.clone()));
        }
        let (len, capacity) = (node.len(), node.capacity());
        shrink(node);
        self.len -= len - node.len();
        self.sealed_bytes -= capacity - node.capacity();
        if node.len() == 0 {
            self.drop_sealed(base);
        }
    }

    /// Returns whether there was such a node.
    fn drop_sealed(&mut self, base: Id) -> bool {
        let Some(node) = self.sealed.remove(&base) else {
            return false;
        };
        self.len -= node.len();
        self.sealed_bytes -= node.capacity();
        if let Some(walk) = self.walk.get() {
            walk.keep(base, || Some(node));
        }
        true
    }

    /// None of them is empty.
    pub fn all_nodes(&self) -> impl DoubleEndedIterator<Item = &Node> {
        self.nodes(&(Id::ZERO..=Id::MAX))
    }

    pub(super) fn begin_walk(&mut self, ticket: Ticket) {
        let mut walk = Ordered::up_to(self.all_nodes().next_back().map_or(Id::ZERO, Node::base));
        if self.open.len() > 0 {
            walk.keep(self.open.base(), || Some(self.open.clone()));
        }
        self.walk = Walking::new(ticket, walk);
    }

    /// Shows `each` one node. Returns whether there may be more.
    pub fn walk_on(&mut self, each: impl FnOnce(&Node)) -> bool {
        let first_from = |bound| Some(*self.sealed.range((bound, Bound::Unbounded)).next()?.0);
        self.walk.step(|walk| {
            match walk.next(first_from) {
                Some(Next::Unchanged(base)) => each(&self.sealed[&base]),
                Some(Next::Original(node)) => each(&node),
                None => return false,
            }
            true
        })
    }

    /// Whether an entry from `id` on has been deleted by name, and others remain.
    pub(super) fn has_gaps_from(&self, id: Id) -> bool {
        let deleted = self.max_deleted_id;
        self.len > 0 && deleted != Id::ZERO && id <= deleted
    }

    /// Whether `id` is before every entry, and none has been deleted from among them.
    pub(super) fn is_whole_after(&self, id: Id) -> bool {
        id.max(self.max_deleted_id) < self.first_id()
    }

    /// How many entries were ever added up to and including `id`, if that can be known.
    pub fn added_up_to(&self, id: Id) -> Option<u64> {
        if self.entries_added == 0 || (self.len == 0 && id <= self.last_id) {
            return Some(self.entries_added);
        } else if id != Id::ZERO && id < self.max_deleted_id {
            return None;
        } else if id == self.last_id {
            return Some(self.entries_added);
        }
        let first = self.first_id();
        let is_whole = self.max_deleted_id == Id::ZERO || self.max_deleted_id < first;
        (is_whole && id <= first && id < self.last_id)
            .then(|| self.entries_added - self.len as u64 + u64::from(id == first))
    }
}
