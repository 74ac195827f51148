//! One database, as a command sees it.

use super::databases::{SLOW_TO_FREE, Store};
use super::index::DbIndex;
use super::view::{Str, View, WrongType};
use super::{Change, Edit, Entry, Event};
use crate::time::{Instant, Now};
use crate::types::Variant;

impl Store {
    #[inline]
    pub fn db(&mut self, index: DbIndex) -> Db<'_> {
        Db::new(self, index, Manner::default())
    }

    #[inline]
    pub fn db_in(&mut self, index: DbIndex, manner: Manner) -> Db<'_> {
        Db::new(self, index, manner)
    }

    /// Takes over the data of a store with as many databases, in constant time.
    pub fn replace_with(&mut self, other: Self) {
        self.flush_all();
        self.changes += other.changes + 1;
        self.in_use = other.in_use;
        (self.keyspaces, self.earliest_deadline) = (other.keyspaces, other.earliest_deadline);
    }

    pub fn flush_all(&mut self) {
        self.indexes().for_each(|index| self.db(index).flush());
    }
}

/// The longest argument that is taken from a primary.
const MAX_REPLAYED_LEN: usize = i32::MAX as usize;

/// What sets one command's view of the data apart from another's.
#[derive(Clone, Copy, Default)]
pub struct Manner {
    /// It comes from an AOF or a primary, which has taken it already.
    pub is_replayed: bool,
    /// Nothing expires for it. An AOF or a primary says itself when a key does.
    pub sees_expired: bool,
    /// Its lookups do not count as uses.
    pub is_muted: bool,
    /// An `EVAL` script has called it.
    pub is_in_eval: bool,
}

impl Manner {
    pub const REPLAYED: Self = Self {
        is_replayed: true,
        sees_expired: true,
        is_muted: false,
        is_in_eval: false,
    };

    /// Whatever has a deadline before this counts as gone.
    #[inline]
    pub fn horizon(self, now: Now) -> Instant {
        if self.sees_expired {
            Instant::DAWN
        } else {
            now.instant()
        }
    }
}

pub struct Db<'a> {
    store: &'a mut Store,
    index: DbIndex,
    pub manner: Manner,
}

impl<'a> Db<'a> {
    #[inline]
    pub(super) fn new(store: &'a mut Store, index: DbIndex, manner: Manner) -> Self {
        Self {
            store,
            index,
            manner,
        }
    }

    /// Another database, as the same command sees it.
    pub fn other(&mut self, index: DbIndex) -> Db<'_> {
        Db::new(self.store, index, self.manner)
    }

    #[inline]
    fn find<'e>(&'e mut self, index: DbIndex, key: &'e [u8]) -> Entry<'e> {
        let horizon = self.horizon();
        Entry::find(self.store, index, key, horizon)
    }

    pub fn index(&self) -> DbIndex {
        self.index
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.store.now
    }

    /// Whatever has a deadline before this counts as gone.
    #[inline]
    pub fn horizon(&self) -> Instant {
        self.manner.horizon(self.store.now)
    }

    /// How long a string may grow. An AOF or a primary is not bound by the limit that is set here.
    pub fn max_string_len(&self) -> usize {
        let limit = self.store.limits.max_string_len;
        if self.manner.is_replayed {
            limit.max(MAX_REPLAYED_LEN)
        } else {
            limit
        }
    }

    /// For the few commands that reach into other databases.
    pub fn store(&mut self) -> &mut Store {
        self.store
    }

    /// Looks a key up in order to change it.
    #[inline]
    pub fn entry<'e>(&'e mut self, key: &'e [u8]) -> Entry<'e> {
        let is_muted = self.manner.is_muted;
        let entry = self.find(self.index, key);
        if is_muted { entry } else { entry.used() }
    }

    /// Like `read`, for a command that asks about the key and does not use its value.
    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> Option<View<'_>> {
        let slot = self.find(self.index, key).counted().slot()?;
        Some(View(self.store.table(self.index).at(slot)))
    }

    /// Removes the key if its time has passed, and tells whether it exists. That is no use of it.
    pub fn check(&mut self, key: &[u8]) -> bool {
        self.find(self.index, key).exists()
    }

    /// Looks a key up in order to read it, which counts as a hit or a miss.
    #[inline]
    pub fn read(&mut self, key: &[u8]) -> Option<View<'_>> {
        let slot = self.entry(key).counted().slot()?;
        Some(View(self.store.table(self.index).at(slot)))
    }

    #[inline]
    pub fn read_string(&mut self, key: &[u8]) -> Result<Option<Str<'_>>, WrongType> {
        self.read(key).map(View::string).transpose()
    }

    #[inline]
    pub fn read_as<T: Variant>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.read(key).map(View::get).transpose()
    }

    #[inline]
    pub fn edit<'e, T: Variant>(
        &'e mut self,
        key: &'e [u8],
    ) -> Result<Option<Edit<'e, T>>, WrongType> {
        self.entry(key).edit()
    }

    #[inline]
    pub fn edit_or_create<'e, T: Variant>(
        &'e mut self,
        key: &'e [u8],
    ) -> Result<Edit<'e, T>, WrongType> {
        self.entry(key).edit_or_create()
    }

    /// Looks a key up with no side effect, so that several can be held at once.
    pub fn peek(&self, key: &[u8]) -> Option<View<'_>> {
        self.store.peek_from(self.horizon(), self.index, key)
    }

    /// Reads several collections, to be held at once.
    pub fn read_all<'k, T: Variant>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Result<Vec<Option<&T>>, WrongType> {
        for key in keys.clone() {
            self.read_as::<T>(key)?;
        }
        keys.map(|key| self.peek(key).map(View::get).transpose())
            .collect()
    }

    /// The number of keys, with those that have expired and are about to be removed.
    pub fn len(&self) -> usize {
        self.store.table(self.index).len()
    }

    pub fn iter(&self) -> impl Iterator<Item = View<'_>> {
        self.store
            .table(self.index)
            .iter()
            .filter_map(|record| self.store.live(record, self.horizon()))
    }

    /// Visits a few keys from `cursor` on, and returns the next cursor, which is 0 at the end.
    pub fn scan<'s>(&'s self, cursor: u64, mut each: impl FnMut(View<'s>)) -> u64 {
        self.store.table(self.index).scan(cursor, |record| {
            self.store
                .live(record, self.horizon())
                .map_or((), &mut each)
        })
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        // While expired keys stay, every key may be one.
        let attempts = if self.store.is_frozen {
            100
        } else {
            usize::MAX
        };
        for _ in 0..attempts {
            let key = self.store.table(self.index).random()?.key().to_vec();
            if self.check(&key) {
                return Some(key);
            }
        }
        None
    }

    /// Moves a value and its deadline over another key. Returns whether there was one to move.
    pub fn transfer(
        &mut self,
        from: &[u8],
        (db, to): (DbIndex, &[u8]),
        [left, arrived]: [Event; 2],
    ) -> bool {
        let source_db = self.index;
        let mut source = self.entry(from);
        source.finish_expiry();
        let Some(value) = source.take_quietly() else {
            return false;
        };
        let mut entry = self.find(db, to);
        entry.announce_lookup(Event::NEW);
        let old_type = entry.type_name();
        entry.attach_quietly(value);
        entry.store.journal.record(source_db, from, left);
        entry.announce(arrived);
        entry.announce_replaced(old_type);
        self.store.changes += 1;
        true
    }

    /// Removes every key, in constant time.
    pub fn flush(&mut self) {
        let old = std::mem::take(self.store.keyspace(self.index));
        if old.slots.is_some() {
            self.store.keyspace(self.index).index_slots();
        }
        self.store.changes += old.table.len() as u64;
        match &mut self.store.capture {
            Some(capture)
                if old.walk.is_some() || (capture.has_large() && old.object_bytes > 0) =>
            {
                capture.flushed.push(old)
            }
            _ if old.size() > SLOW_TO_FREE => self.store.dispose(Some(old)),
            _ => {}
        }
        self.store
            .journal
            .record_database(Change::Flushed(self.index));
    }

    pub fn swap_with(&mut self, other: DbIndex) {
        if other != self.index {
            self.store.changes += 1;
            self.store.in_use = self.store.in_use.max(self.index.0.max(other.0) + 1);
            self.store
                .keyspaces
                .swap(self.index.0 as usize, other.0 as usize);
            self.store
                .journal
                .record_database(Change::Swapped(self.index, other));
        }
    }
}
