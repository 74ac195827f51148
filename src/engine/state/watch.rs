//! Who watches which keys, and whose keys have changed.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::client::ClientId;
use crate::store::{Change, DbIndex, Store};

type Key = Rc<[u8]>;

#[derive(Default)]
pub struct Watches {
    by_db: HashMap<DbIndex, HashMap<Key, Watched>>,
    by_client: HashMap<ClientId, Vec<(DbIndex, Key)>>,
    spoiled: HashSet<ClientId>,
}

/// A key that has not changed since these clients began to watch it.
struct Watched {
    clients: BTreeSet<ClientId>,
    exists: bool,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_db.is_empty()
    }

    pub fn watching_clients(&self) -> usize {
        self.by_client.len()
    }

    pub fn add(&mut self, id: ClientId, db: DbIndex, key: &[u8], exists: bool) {
        // One change is enough, so a client that has seen one need watch nothing more.
        if self.is_spoiled(id) {
            return;
        }
        let (keys, key) = (self.by_db.entry(db).or_default(), Key::from(key));
        if keys
            .entry(key.clone())
            .or_insert(Watched {
                clients: BTreeSet::new(),
                exists,
            })
            .clients
            .insert(id)
        {
            self.by_client.entry(id).or_default().push((db, key));
        }
    }

    pub fn keys(&self, id: ClientId) -> impl Iterator<Item = (DbIndex, &[u8])> {
        self.by_client
            .get(&id)
            .into_iter()
            .flatten()
            .map(|(db, key)| (*db, &**key))
    }

    /// Whether a key that the client watches has changed.
    pub fn is_spoiled(&self, id: ClientId) -> bool {
        self.spoiled.contains(&id)
    }

    pub fn forget(&mut self, id: ClientId) {
        self.spoiled.remove(&id);
        for (db, key) in self.by_client.remove(&id).unwrap_or_default() {
            if let Some(watched) = self.by_db.get_mut(&db).and_then(|keys| keys.get_mut(&key))
                && watched.clients.remove(&id)
                && watched.clients.is_empty()
            {
                self.spoil(db, &key);
            }
        }
    }

    pub fn on_change(&mut self, change: Change<&[u8]>, store: &mut Store) {
        match change {
            Change::Key { db, key, event } if event.alters_value => self.spoil(db, key),
            Change::Key { .. } => {}
            Change::Flushed(db) => self.on_replaced(db, store),
            Change::Swapped(a, b) => [a, b]
                .into_iter()
                .for_each(|db| self.on_replaced(db, store)),
        }
    }

    /// A key that was missing before and is missing still has not changed.
    fn on_replaced(&mut self, db: DbIndex, store: &mut Store) {
        let keys = self.by_db.get(&db).into_iter().flatten();
        let changed =
            keys.filter(|(key, watched)| watched.exists || store.db(db).peek(key).is_some());
        for key in changed.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.spoil(db, &key);
        }
    }

    fn spoil(&mut self, db: DbIndex, key: &[u8]) {
        let Some(keys) = self.by_db.get_mut(&db) else {
            return;
        };
        self.spoiled.extend(
            keys.remove(key)
                .into_iter()
                .flat_map(|watched| watched.clients),
        );
        if keys.is_empty() {
            self.by_db.remove(&db);
        }
    }
}
