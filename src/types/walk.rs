//! Reading a large value as it was at one instant, a part at a time, while it is being changed.
//!
//! A value that is being walked remembers how far the walk has got. Before it changes a part that is
//! still ahead, it puts a copy of that part aside. So beginning takes constant time, and a walk
//! costs memory only for what changes ahead of it.

use std::collections::BTreeMap;
use std::ops::Bound;

/// Tells one walk from another, wherever its value has been moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub u64);

/// A value's walk, if it has one. A copy of the value has none.
pub struct Walking<W>(Option<Box<(Ticket, W)>>);

impl<W> Default for Walking<W> {
    fn default() -> Self {
        Self(None)
    }
}

impl<W> Clone for Walking<W> {
    fn clone(&self) -> Self {
        Self(None)
    }
}

impl<W> Walking<W> {
    pub fn new(ticket: Ticket, walk: W) -> Self {
        Self(Some(Box::new((ticket, walk))))
    }

    #[inline]
    pub fn ticket(&self) -> Option<Ticket> {
        self.0.as_ref().map(|walk| walk.0)
    }

    #[inline]
    pub fn get(&mut self) -> Option<&mut W> {
        self.0.as_mut().map(|walk| &mut walk.1)
    }

    /// Takes a step, and ends the walk if that returns false. Returns whether it goes on.
    pub fn step(&mut self, step: impl FnOnce(&mut W) -> bool) -> bool {
        self.0.take_if(|walk| !step(&mut walk.1));
        self.0.is_some()
    }
}

/// A walk over parts `P` in the order of their keys `K`.
pub struct Ordered<K, P> {
    /// The keys that are still ahead begin here.
    from: Bound<K>,
    /// The greatest key that there was at the start.
    last: K,
    /// What the keys that have changed held at the start.
    originals: BTreeMap<K, Option<P>>,
}

pub enum Next<K, P> {
    /// The part under this key has not changed.
    Unchanged(K),
    Original(P),
}

impl<K: Ord + Copy, P> Ordered<K, P> {
    pub fn up_to(last: K) -> Self {
        Self {
            from: Bound::Unbounded,
            last,
            originals: BTreeMap::new(),
        }
    }

    /// Comes before the part under `key` is changed, made or removed.
    pub fn keep(&mut self, key: K, original: impl FnOnce() -> Option<P>) {
        if key <= self.last && !matches!(self.from, Bound::Excluded(done) if key <= done) {
            self.originals.entry(key).or_insert_with(original);
        }
    }

    /// `first_from` finds the first key from a bound on that the value has now.
    pub fn next(&mut self, first_from: impl Fn(Bound<K>) -> Option<K>) -> Option<Next<K, P>> {
        loop {
            let present = first_from(self.from).filter(|&key| key <= self.last);
            let is_first = |key: &K| present.is_none_or(|present| *key <= present);
            let Some(kept) = (self.originals.first_entry()).filter(|it| is_first(it.key())) else {
                self.from = Bound::Excluded(present?);
                return present.map(Next::Unchanged);
            };
            self.from = Bound::Excluded(*kept.key());
            if let Some(part) = kept.remove() {
                return Some(Next::Original(part));
            }
        }
    }
}
