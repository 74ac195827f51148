//! For each key, the clients that wait for it, oldest first; and the keys that are worth a look.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use super::client::ClientId;
use crate::commands::Wanted;
use crate::store::{Change, DbIndex};

pub type Key = Box<[u8]>;

/// A place in line. A client holds the same one for all the keys that it waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64, pub ClientId);

#[derive(Default)]
struct Queue {
    /// Sorted by what they want, so that a change costs nothing for those that it does not suit.
    tickets: BTreeSet<(Wanted, Ticket)>,
    clients: BTreeSet<Ticket>,
    has_changed: bool,
}

#[derive(Default)]
pub struct Queues {
    by_db: HashMap<DbIndex, HashMap<Key, Queue>>,
    changed: VecDeque<(DbIndex, Key)>,
}

impl Queues {
    fn get(&self, db: DbIndex, key: &[u8]) -> Option<&Queue> {
        self.by_db.get(&db)?.get(key)
    }

    fn get_mut(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Queue> {
        self.by_db.get_mut(&db)?.get_mut(key)
    }

    /// How many clients wait for a key.
    pub fn len_of(&self, db: DbIndex, key: &[u8]) -> usize {
        self.get(db, key).map_or(0, |queue| queue.clients.len())
    }

    pub fn keys(&self) -> usize {
        self.by_db.values().map(HashMap::len).sum()
    }

    pub fn in_line(&self, db: DbIndex, key: &[u8]) -> impl Iterator<Item = Ticket> {
        self.get(db, key)
            .into_iter()
            .flat_map(|queue| queue.clients.iter().copied())
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.by_db
            .values()
            .flat_map(HashMap::values)
            .flat_map(|queue| queue.clients.iter().copied())
    }

    pub fn keys_wanted_by_groups(&self) -> usize {
        let keys = self
            .by_db
            .iter()
            .flat_map(|(&db, keys)| keys.keys().map(move |key| (db, key)));
        keys.filter(|&(db, key)| {
            self.states(db, key)
                .take_while(|state| !matches!(state, Wanted::After(_)))
                .any(|state| matches!(state, Wanted::Group(..)))
        })
        .count()
    }

    pub fn join(&mut self, db: DbIndex, key: &[u8], wanted: &Wanted, ticket: Ticket) {
        let queue = self
            .by_db
            .entry(db)
            .or_default()
            .entry(key.into())
            .or_default();
        queue.tickets.insert((wanted.clone(), ticket));
        queue.clients.insert(ticket);
    }

    pub fn leave(&mut self, db: DbIndex, key: &[u8], wanted: &Wanted, ticket: Ticket) {
        let Some(keys) = self.by_db.get_mut(&db) else {
            return;
        };
        let Some(queue) = keys.get_mut(key) else {
            return;
        };
        queue.tickets.remove(&(wanted.clone(), ticket));
        queue.clients.remove(&ticket);
        if queue.tickets.is_empty() {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.by_db.remove(&db);
        }
    }

    /// The oldest ticket that wants the key in this state.
    pub fn first(&self, db: DbIndex, key: &[u8], state: &Wanted) -> Option<Ticket> {
        let from = (state.clone(), Ticket::default());
        let (wanted, ticket) = self.get(db, key)?.tickets.range(from..).next()?;
        (wanted == state).then_some(*ticket)
    }

    /// Each state that a key is wanted in, once and in order.
    pub fn states(&self, db: DbIndex, key: &[u8]) -> impl Iterator<Item = &Wanted> {
        let tickets = self.get(db, key).map(|queue| &queue.tickets);
        let first = tickets.and_then(BTreeSet::first);
        let last_ticket = Ticket(u64::MAX, ClientId::default());
        std::iter::successors(first, move |(state, _)| {
            tickets?.range((state.clone(), last_ticket)..).next()
        })
        .map(|(state, _)| state)
    }

    pub fn on_change(&mut self, change: Change<&[u8]>) {
        match change {
            Change::Key { db, key, event } if event.wakes => self.note(db, key),
            Change::Key { .. } => {}
            Change::Flushed(db) => self.note_all(db),
            Change::Swapped(a, b) => [a, b].into_iter().for_each(|db| self.note_all(db)),
        }
    }

    fn note(&mut self, db: DbIndex, key: &[u8]) {
        if let Some(queue) = self.get_mut(db, key)
            && !std::mem::replace(&mut queue.has_changed, true)
        {
            self.changed.push_back((db, key.into()));
        }
    }

    fn note_all(&mut self, db: DbIndex) {
        let mut keys: Vec<Key> = self
            .by_db
            .get(&db)
            .into_iter()
            .flat_map(HashMap::keys)
            .cloned()
            .collect();
        // The map's order would differ from run to run.
        keys.sort();
        keys.iter().for_each(|key| self.note(db, key));
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn take_changed(&mut self) -> Option<(DbIndex, Key)> {
        let (db, key) = self.changed.pop_front()?;
        if let Some(queue) = self.get_mut(db, &key) {
            queue.has_changed = false;
        }
        Some((db, key))
    }
}
