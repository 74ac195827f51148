//! The clients that wait: for a key, for a lock, or until their writes are safe. Each is in the queue
//! of every key that it waits for, and has an alarm if it has a timeout.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use foldhash::HashMap;

use super::client::{Client, ClientId, Hold};
use super::places::{Place, Places};
use super::queues::{Key, Queues, Ticket};
use crate::commands::{Receipt, Wait, Wanted};
use crate::engine::registry::Command;
use crate::resp::OwnedArgs;
use crate::store::{Change, DbIndex, Store, View};
use crate::text::digest;
use crate::time::Instant;

pub struct Parked {
    pub command: &'static Command,
    pub request: OwnedArgs,
    pub db: DbIndex,
    pub ticket: Ticket,
    pub wait: Box<Wait>,
    pub since: Instant,
}

/// A receipt for the writes up to these offsets, in the AOF's stream and in the replicas'.
#[derive(Clone, Copy)]
pub struct Awaited {
    pub receipt: Receipt,
    pub log_offset: u64,
    pub replica_offset: u64,
}

#[derive(Default)]
pub struct Waiters {
    pub parked: HashMap<ClientId, Parked>,
    last_ticket: u64,
    pub places: Places,
    /// How many of the store's changes woken commands have made.
    pub changes: u64,
    pub for_locks: Queues,
    for_data: Queues,
    /// Those that wait for the disk or for replicas, and whether either has got further.
    for_acknowledgement: BTreeMap<Ticket, Awaited>,
    is_acknowledged: bool,
    timeouts: BTreeSet<(Instant, ClientId)>,
    /// The end of each lease that someone waits for, by time and by key.
    lease_ends: BTreeSet<(Instant, DbIndex, Key)>,
    lease_end_of: HashMap<(DbIndex, Key), Instant>,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn is_empty(&self) -> bool {
        self.parked.is_empty()
    }

    pub fn with_timeout(&self) -> usize {
        self.parked
            .values()
            .filter(|it| it.wait.deadline != Instant::NEVER)
            .count()
    }

    pub fn keys(&self) -> usize {
        self.for_locks.keys() + self.for_data.keys()
    }

    pub fn for_lock(&self, db: DbIndex, key: &[u8]) -> usize {
        self.for_locks.len_of(db, key)
    }

    pub fn for_any_lock(&self) -> usize {
        self.parked
            .values()
            .filter(|parked| parked.wait.is_for_lock())
            .count()
    }

    /// The keys of all the commands that wait until a key is deleted, too.
    pub fn keys_awaiting_any_change(&self) -> usize {
        self.for_data.keys_wanted_by_groups()
    }

    pub fn on_change(&mut self, change: Change<&[u8]>) {
        self.for_locks.on_change(change);
        self.for_data.on_change(change);
    }

    pub fn awaits_acknowledgement(&self) -> bool {
        !self.for_acknowledgement.is_empty()
    }

    pub fn note_acknowledgement(&mut self) {
        self.is_acknowledged = self.awaits_acknowledgement();
    }

    pub fn is_acknowledged(&self) -> bool {
        self.is_acknowledged
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        self.for_locks.has_changed() | self.for_data.has_changed()
    }

    #[inline]
    pub fn next_timeout(&self) -> Instant {
        self.timeouts.first().map_or(Instant::NEVER, |&(at, _)| at)
    }

    #[inline]
    pub fn next_lease_end(&self) -> Instant {
        self.lease_ends
            .first()
            .map_or(Instant::NEVER, |&(at, ..)| at)
    }

    pub fn queues(&mut self, is_for_lock: bool) -> &mut Queues {
        if is_for_lock {
            &mut self.for_locks
        } else {
            &mut self.for_data
        }
    }

    /// Keeps an alarm for the end of a lock's lease, for as long as it has waiters.
    fn set_lease_end(&mut self, db: DbIndex, key: &[u8], end: Option<Instant>) {
        let name = (db, Key::from(key));
        if let Some(old) = self.lease_end_of.remove(&name) {
            self.lease_ends.remove(&(old, db, key.into()));
        }
        if let Some(end) = end.filter(|_| self.for_lock(db, key) > 0) {
            self.lease_ends.insert((end, db, key.into()));
            self.lease_end_of.insert(name, end);
        }
    }

    pub fn follow_lease(&mut self, db: DbIndex, key: &[u8], store: &mut Store) {
        self.set_lease_end(db, key, store.db(db).peek(key).and_then(View::deadline));
    }

    /// Puts a client at the end of the queues for what it waits for.
    pub fn add(
        &mut self,
        client: &Client,
        command: &'static Command,
        request: OwnedArgs,
        mut wait: Box<Wait>,
        store: &mut Store,
    ) {
        let Place { number, since } = self.place_for(client.db, &wait, store.now.instant());
        let (ticket, db) = (Ticket(number, client.id), client.db);
        for (key, wanted) in wait.states() {
            self.queues(wait.is_for_lock())
                .join(db, key, wanted, ticket);
            if *wanted == Wanted::Free {
                self.follow_lease(db, key, store);
            }
        }
        if let Some(receipt) = wait.receipt {
            let (log_offset, replica_offset) = (client.log_offset, client.replica_offset);
            self.for_acknowledgement.insert(
                ticket,
                Awaited {
                    receipt,
                    log_offset,
                    replica_offset,
                },
            );
        }
        let retry_at = mem::replace(&mut wait.retry_at, Instant::NEVER);
        self.parked.insert(
            client.id,
            Parked {
                command,
                request,
                db,
                ticket,
                wait,
                since,
            },
        );
        self.set_retry(client.id, retry_at);
    }

    /// The owner's old place in a lock's queue, if it has just left it or has yet to be seen leaving.
    fn place_for(&mut self, db: DbIndex, wait: &Wait, now: Instant) -> Place {
        let old = wait.lock().and_then(|(key, owner)| {
            let twin = self.for_locks.first(db, key, &Wanted::HeldBy(owner));
            let shared = twin.map(|Ticket(number, id)| Place {
                number,
                since: self.parked[&id].since,
            });
            self.places.take((db, digest(key), owner), now).or(shared)
        });
        self.last_ticket += 1;
        old.unwrap_or(Place {
            number: self.last_ticket,
            since: now,
        })
    }

    /// A client's connection is closing.
    pub fn forget(&mut self, id: ClientId) {
        if let Some(Parked {
            db,
            wait,
            ticket,
            since,
            ..
        }) = self.remove(id)
            && let Some((key, owner)) = wait.lock()
        {
            self.places.keep(
                (db, digest(key), owner),
                Place {
                    number: ticket.0,
                    since,
                },
            );
        }
    }

    /// Those that wait for a lock, in order.
    pub fn queue_for(&self, db: DbIndex, key: &[u8]) -> impl Iterator<Item = &Parked> {
        self.for_locks
            .in_line(db, key)
            .map(|ticket| &self.parked[&ticket.1])
    }

    /// Sets when a client's command runs again of itself. Of those who want the same, only the first
    /// needs that, and it hands its alarm on when it leaves.
    pub fn set_retry(&mut self, id: ClientId, at: Instant) {
        let Some(Parked {
            wait, db, ticket, ..
        }) = self.parked.get_mut(&id)
        else {
            return;
        };
        self.timeouts.remove(&(wait.alarm(), id));
        let is_first = |(key, state)| self.for_data.first(*db, key, state) == Some(*ticket);
        wait.retry_at = if at != Instant::NEVER && wait.states().any(is_first) {
            at
        } else {
            Instant::NEVER
        };
        if wait.alarm() != Instant::NEVER {
            self.timeouts.insert((wait.alarm(), id));
        }
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.parked.keys().copied()
    }

    pub fn hold_of(&self, id: ClientId) -> Option<Hold> {
        Some(Hold::of(&self.parked.get(&id)?.wait))
    }

    /// The client whose alarm is first, and whether that is its timeout rather than a retry.
    pub fn first_alarm(&self) -> Option<(ClientId, bool)> {
        let &(at, id) = self.timeouts.first()?;
        Some((id, at >= self.parked[&id].wait.deadline))
    }

    /// Removes the awaited lock whose lease ends first, which has passed.
    pub fn end_lease(&mut self, store: &mut Store) {
        if let Some((_, db, key)) = self.lease_ends.first().cloned() {
            self.set_lease_end(db, &key, None);
            store.db(db).check(&key);
        }
    }

    /// If there is news of the disk or of replicas, those for whom it is enough.
    pub fn take_acknowledged(&mut self, has_arrived: impl Fn(Awaited) -> bool) -> Vec<ClientId> {
        if !mem::take(&mut self.is_acknowledged) {
            return Vec::new();
        }
        (self.for_acknowledgement.iter())
            .filter_map(|(ticket, &awaited)| has_arrived(awaited).then_some(ticket.1))
            .collect()
    }

    /// Panics unless the queues and alarms agree with the parked clients.
    pub fn check(&self) {
        let count =
            |test: fn(&Wait) -> bool| self.parked.values().filter(|it| test(&it.wait)).count();
        assert_eq!(
            self.timeouts.len(),
            count(|wait| wait.alarm() != Instant::NEVER)
        );
        assert_eq!(
            self.for_acknowledgement.len(),
            count(|wait| wait.receipt.is_some())
        );
        assert_eq!(self.lease_ends.len(), self.lease_end_of.len());
        assert!(
            self.lease_ends
                .iter()
                .all(|(_, db, key)| self.for_lock(*db, key) > 0)
        );
        for ticket in self.for_locks.tickets().chain(self.for_data.tickets()) {
            assert_eq!(self.parked.get(&ticket.1).map(|it| it.ticket), Some(ticket));
        }
    }

    /// Takes a client out of every queue.
    pub fn remove(&mut self, id: ClientId) -> Option<Parked> {
        let parked = self.parked.remove(&id)?;
        let (db, ticket, wait) = (parked.db, parked.ticket, &parked.wait);
        self.timeouts.remove(&(wait.alarm(), id));
        self.for_acknowledgement.remove(&ticket);
        for (key, wanted) in wait.states() {
            self.queues(wait.is_for_lock())
                .leave(db, key, wanted, ticket);
            if wait.is_for_lock() && self.for_lock(db, key) == 0 {
                self.set_lease_end(db, key, None);
            }
            if wait.retry_at != Instant::NEVER
                && let Some(Ticket(_, next)) = self.for_data.first(db, key, wanted)
                && let Some(heir) = self.parked.get(&next)
            {
                self.set_retry(next, wait.retry_at.min(heir.wait.retry_at));
            }
        }
        Some(parked)
    }
}
