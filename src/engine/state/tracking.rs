//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! As in Redis, keys are tracked by name alone, whichever database they are in. A client is told
//! once, and hears no more of that key until it reads it again.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::client::ClientId;
use super::clients::Clients;
use super::queues::Key;
use crate::engine::registry::{Command, Flags};
use crate::resp::{Args, Reply};
use crate::store::{Change, Class, Journal, Store};
use crate::table::{Payload, Record, Table};

/// Which of the keys that a client reads are tracked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    /// All keys with certain prefixes, read or not.
    Broadcast,
}

#[derive(Default)]
pub struct Tracker {
    pub mode: Mode,
    /// The connection that gets the messages instead.
    pub redirect: Option<ClientId>,
    pub is_redirect_broken: bool,
    pub skips_own_writes: bool,
    /// `CLIENT CACHING` has made an exception of the next command.
    pub has_opted: bool,
    pub prefixes: BTreeSet<Key>,
}

impl Tracker {
    pub fn is_broadcast(&self) -> bool {
        self.mode == Mode::Broadcast
    }
}

#[derive(Default)]
pub struct Broadcast {
    pub clients: BTreeSet<ClientId>,
    /// The keys changed in this turn of the loop, each with its writer if it had only one.
    changed: BTreeMap<Key, Option<ClientId>>,
}

#[derive(Default)]
pub struct Tracking {
    pub trackers: HashMap<ClientId, Tracker>,
    /// Each list is sorted, and may name clients that no longer track.
    readers: Table<Vec<ClientId>>,
    reader_entries: usize,
    pub broadcasts: BTreeMap<Key, Broadcast>,
    has_broadcasts_due: bool,
}

impl Tracking {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.trackers.is_empty()
    }

    pub fn get(&self, id: ClientId) -> Option<&Tracker> {
        self.trackers.get(&id)
    }

    /// The id that a client's invalidations go to: 0 for itself, and -1 if it does not track.
    pub fn redirection(&self, id: ClientId) -> i64 {
        self.get(id).map_or(-1, |tracker| {
            tracker.redirect.map_or(0, |target| target.serial() as i64)
        })
    }

    /// How many clients, keys, readers of keys and prefixes there are.
    pub fn totals(&self) -> [usize; 4] {
        [
            self.trackers.len(),
            self.readers.len(),
            self.reader_entries,
            self.broadcasts.len(),
        ]
    }

    pub fn forget(&mut self, id: ClientId, store: &mut Store) {
        let Some(tracker) = self.trackers.remove(&id) else {
            return;
        };
        for prefix in tracker.prefixes {
            if let Some(broadcast) = self.broadcasts.get_mut(&prefix)
                && broadcast.clients.remove(&id)
                && broadcast.clients.is_empty()
            {
                self.broadcasts.remove(&prefix);
            }
        }
        if self.is_empty() {
            self.forget_readers(store);
        }
    }

    /// A command that is refused still uses up the client's `CLIENT CACHING`.
    pub fn on_rejection(&mut self, id: ClientId) {
        self.trackers
            .get_mut(&id)
            .into_iter()
            .for_each(|tracker| tracker.has_opted = false);
    }

    fn forget_readers(&mut self, store: &mut Store) {
        self.reader_entries = 0;
        store
            .dispose(Some(std::mem::take(&mut self.readers)).filter(|readers| !readers.is_empty()));
    }

    /// Remembers the keys that a command has read, if its client caches them, and counts those.
    pub fn note_reads(
        &mut self,
        id: ClientId,
        command: &Command,
        request: &Args,
        is_last_of_its_kind: bool,
    ) -> usize {
        let mut count = 0;
        if let Some(tracker) = self.trackers.get_mut(&id) {
            let is_cached = match tracker.mode {
                Mode::Reads => true,
                Mode::OptIn => tracker.has_opted,
                Mode::OptOut => !tracker.has_opted,
                Mode::Broadcast => false,
            };
            tracker.has_opted &= !is_last_of_its_kind;
            // A script's own commands say which keys it reads.
            if is_cached
                && command.flags.contains(Flags::READONLY)
                && !command.flags.contains(Flags::NOSCRIPT)
            {
                for key in command
                    .spec
                    .find_keys(request)
                    .into_iter()
                    .flatten()
                    .filter_map(|(at, _)| request.get(at))
                {
                    self.remember(id, key);
                    count += 1;
                }
            }
        }
        count
    }

    fn remember(&mut self, id: ClientId, key: &[u8]) {
        let slot = self.readers.find(key).unwrap_or_else(|hash| {
            self.readers
                .insert(hash, Record::object(key, Vec::with_capacity(1), None))
        });
        let Payload::Object(ids) = self.readers.payload_mut(slot) else {
            return;
        };
        self.reader_entries -= ids.len();
        if ids.len() == ids.capacity() {
            ids.retain(|id| self.trackers.contains_key(id));
        }
        if let Err(at) = ids.binary_search(&id) {
            ids.insert(at, id);
        }
        self.reader_entries += ids.len();
    }

    pub fn on_changes(
        &mut self,
        changes: &Journal,
        actor: Option<ClientId>,
        clients: &mut Clients,
        store: &mut Store,
    ) {
        let mut is_all_stale = false;
        for change in changes.iter() {
            match change {
                Change::Key { key, event, .. } if event.alters_value => {
                    let writer = actor.filter(|_| event.class != Class::Expired);
                    self.invalidate(key, writer, clients);
                    self.note_for_broadcast(key, writer);
                }
                Change::Key { .. } => {}
                Change::Flushed(_) | Change::Swapped(..) => is_all_stale = true,
            }
        }
        if is_all_stale {
            self.trackers
                .iter_mut()
                .for_each(|(&id, tracker)| send(id, tracker, clients, Reply::null));
            self.forget_readers(store);
        }
    }

    fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>, clients: &mut Clients) {
        let Ok(slot) = self.readers.find(key) else {
            return;
        };
        for id in self.readers.remove(slot).into_object().unwrap_or_default() {
            self.reader_entries -= 1;
            if let Some(tracker) = self.trackers.get_mut(&id)
                && !tracker.is_broadcast()
                && !(tracker.skips_own_writes && writer == Some(id))
            {
                send(id, tracker, clients, |output| output.bulks([key].iter()));
            }
        }
    }

    fn note_for_broadcast(&mut self, key: &[u8], writer: Option<ClientId>) {
        for (_, broadcast) in self
            .broadcasts
            .iter_mut()
            .filter(|(prefix, _)| key.starts_with(prefix))
        {
            let sole_writer = broadcast.changed.entry(key.into()).or_insert(writer);
            *sole_writer = sole_writer.filter(|&id| writer == Some(id));
            self.has_broadcasts_due = true;
        }
    }

    /// Sends one message to each client for each of its prefixes under which keys have changed.
    pub fn flush_broadcasts(&mut self, clients: &mut Clients) {
        if !std::mem::take(&mut self.has_broadcasts_due) {
            return;
        }
        for broadcast in self.broadcasts.values_mut() {
            let changed = std::mem::take(&mut broadcast.changed);
            for &id in &broadcast.clients {
                let Some(tracker) = self.trackers.get_mut(&id) else {
                    continue;
                };
                let is_news = |writer| !(tracker.skips_own_writes && writer == Some(id));
                let keys: Vec<_> = changed
                    .iter()
                    .filter(|(_, writer)| is_news(**writer))
                    .map(|(key, _)| key)
                    .collect();
                if !keys.is_empty() {
                    send(id, tracker, clients, |output| output.bulks(keys.iter()));
                }
            }
        }
    }

    /// Calls some keys stale, if more than `max_keys` are tracked. 0 means no limit.
    pub fn shed(&mut self, max_keys: usize, effort: usize, clients: &mut Clients) {
        let excess = if max_keys == 0 {
            0
        } else {
            self.readers.len().saturating_sub(max_keys)
        };
        for _ in 0..excess.min(effort) {
            if let Some(key) = self.readers.random().map(|record| Key::from(record.key())) {
                self.invalidate(&key, None, clients);
            }
        }
    }
}

/// Sends an invalidation, if there is a connection that can take one. `keys` writes its subject.
fn send(id: ClientId, tracker: &mut Tracker, clients: &mut Clients, keys: impl FnOnce(&mut Reply)) {
    let target = tracker.redirect.unwrap_or(id);
    match clients.get(target) {
        Some(client) if client.output.is_resp3() => clients.deliver(target, |output| {
            output.push(2);
            output.bulk("invalidate");
            keys(output);
        }),
        Some(client) if client.modes.is_subscriber && tracker.redirect.is_some() => clients
            .deliver(target, |output| {
                output.push(3);
                output.bulk("message");
                output.bulk("__redis__:invalidate");
                keys(output);
            }),
        Some(_) => {}
        None => {
            tracker.is_redirect_broken = true;
            if clients[id].output.is_resp3() {
                clients.deliver(id, |output| {
                    output.push(2);
                    output.bulk("tracking-redir-broken");
                    output.integer(target.serial() as i64);
                });
            }
        }
    }
}
