//! What a stream remembers of its producers' recent entries, so that one that is sent twice is
//! added once.
//!
//! An idempotent ID's age is that of its entry's ID. One that is too old is never found, and each
//! new entry has a few of those removed. Times are Unix milliseconds.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use super::{Id, Name, name_size, one_more, tree_size};

/// For how long idempotent IDs are remembered, and how many of each producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u32,
    pub max_size: u32,
}

impl Window {
    pub const WIDEST: Self = Self {
        seconds: 86_400,
        max_size: 10_000,
    };

    fn covers(self, id: Id, now: i64) -> bool {
        i128::from(id.millis) + i128::from(self.seconds) * 1000 > i128::from(now)
    }
}

impl Default for Window {
    /// Redis's defaults.
    fn default() -> Self {
        Self {
            seconds: 100,
            max_size: 100,
        }
    }
}

#[derive(Clone, Default)]
struct Producer {
    entries: BTreeMap<Name, Id>,
    /// The same, oldest first.
    order: VecDeque<(Name, Id)>,
    name_bytes: usize,
}

impl Producer {
    fn heap_size(&self) -> usize {
        let len = self.order.len();
        tree_size::<(Name, Id)>(len) + len * size_of::<(Name, Id)>() + self.name_bytes
    }

    fn forget_oldest_while(&mut self, is_surplus: impl Fn(usize, Id) -> bool) {
        while let Some(&(_, id)) = self.order.front()
            && is_surplus(self.order.len(), id)
            && let Some((name, _)) = self.order.pop_front()
        {
            self.name_bytes -= name_size(&name);
            // A name that was recorded again stands for its later entry.
            if self.entries.get(&name) == Some(&id) {
                self.entries.remove(&name);
            }
        }
        if self.order.len() < self.order.capacity() / 4 {
            self.order.shrink_to_fit();
        }
    }
}

#[derive(Clone, Default)]
pub struct Ledger {
    window: Window,
    producers: BTreeMap<Name, Producer>,
    producer_bytes: usize,
    /// The producer that was last looked over for old IDs.
    hand: Name,
    /// How many IDs were ever recorded, and how many entries were refused as repeats.
    pub added: u64,
    pub duplicates: u64,
}

impl Ledger {
    pub fn new(window: Window) -> Self {
        Self {
            window,
            ..Self::default()
        }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// Whether it says nothing that a stream without a ledger would not.
    pub fn is_blank(&self) -> bool {
        self.window == Window::default()
            && self.producers.is_empty()
            && (self.added, self.duplicates) == (0, 0)
    }

    pub(super) fn heap_size(&self) -> usize {
        let producers = tree_size::<(Name, Producer)>(self.producers.len());
        size_of::<Self>() + producers + self.producer_bytes
    }

    /// The entry that a producer has added under this idempotent ID.
    pub fn find(&self, producer: &[u8], name: &[u8], now: i64) -> Option<Id> {
        let &id = self.producers.get(producer)?.entries.get(name)?;
        self.window.covers(id, now).then_some(id)
    }

    /// Makes each idempotent ID stand for an entry, whatever it stood for before.
    pub fn record(&mut self, producer: &[u8], ids: impl IntoIterator<Item = (Name, Id)>) {
        let mut added = self.added;
        if !self.producers.contains_key(producer) {
            self.producer_bytes += name_size(producer);
            self.producers.insert(producer.into(), Producer::default());
        }
        let max_size = self.window.max_size as usize;
        self.edit(producer, |producer| {
            for (name, id) in ids {
                added = one_more(added);
                if producer.entries.insert(Name::clone(&name), id) != Some(id) {
                    producer.name_bytes += name_size(&name);
                    producer.order.push_back((name, id));
                    producer.forget_oldest_while(|len, _| len > max_size);
                }
            }
        });
        self.added = added;
    }

    /// Forgets the old IDs of the next two producers, which outpaces the coming of new ones.
    pub fn tidy(&mut self, now: i64) {
        for _ in 0..2 {
            let later = (self.producers).range::<[u8], _>((Excluded(&*self.hand), Unbounded));
            let Some((next, _)) = later.chain(&self.producers).next() else {
                return;
            };
            let (next, window) = (Name::clone(next), self.window);
            self.edit(&next, |producer| {
                producer.forget_oldest_while(|_, id| !window.covers(id, now));
            });
            self.hand = next;
        }
    }

    /// Changes a producer, counts its memory, and drops it if it is left with no IDs.
    fn edit(&mut self, name: &[u8], change: impl FnOnce(&mut Producer)) {
        let Some(producer) = self.producers.get_mut(name) else {
            return;
        };
        self.producer_bytes -= producer.heap_size();
        change(producer);
        self.producer_bytes += producer.heap_size();
        if producer.order.is_empty() {
            self.producers.remove(name);
            self.producer_bytes -= name_size(name);
        }
    }

    /// How many recent IDs there are of each producer that has any. Only old ones are read.
    pub fn counts(&self, now: i64) -> impl Iterator<Item = usize> + Clone {
        let counts = self.producers.values().map(move |producer| {
            let old = (producer.order.iter()).take_while(|(_, id)| !self.window.covers(*id, now));
            let held = old.filter(|(name, id)| producer.entries.get(name) == Some(id));
            producer.entries.len().saturating_sub(held.count())
        });
        counts.filter(|&count| count > 0)
    }

    /// Each producer that has recent IDs, with those and their entries, oldest first.
    pub fn recent(
        &self,
        now: i64,
    ) -> impl Iterator<Item = (&Name, impl Iterator<Item = &(Name, Id)> + Clone)> + Clone {
        let all = self.producers.iter().map(move |(name, producer)| {
            let is_old = move |(_, id): &&(Name, Id)| !self.window.covers(*id, now);
            let is_held = |(name, id): &&(Name, Id)| producer.entries.get(name) == Some(id);
            (
                name,
                producer.order.iter().skip_while(is_old).filter(is_held),
            )
        });
        all.filter(|(_, ids)| ids.clone().next().is_some())
    }
}
