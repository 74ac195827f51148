//! Clients that wait for a key: parking them, and running their command again when it changes.
//!
//! Data is handed out between top-level commands, as in Redis. A lock is handed over after every
//! command, even inside a transaction or a script, and as soon as the clock is seen to have passed
//! its lease. So no command ever finds a lock free while someone waits for it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::mem;

use foldhash::HashMap;

use super::call::{Call, Origin};

use super::queues::{Key, Queues, Ticket};
use super::registry::Command;
use super::{ClientId, Engine, Host, admission, listeners};
use crate::commands::{Receipt, Wait, Wanted};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::store::{Change, DbIndex, Store, View};
use crate::text::digest;
use crate::time::Instant;

pub struct Parked {
    command: &'static Command,
    request: OwnedArgs,
    db: DbIndex,
    ticket: Ticket,
    wait: Box<Wait>,
}

/// A receipt for the writes up to these offsets, in the AOF's stream and in the replicas'.
#[derive(Clone, Copy)]
struct Awaited {
    receipt: Receipt,
    log_offset: u64,
    replica_offset: u64,
}

#[derive(Default)]
pub struct Waiters {
    parked: HashMap<ClientId, Parked>,
    last_ticket: u64,
    /// How many of the store's changes woken commands have made.
    pub changes: u64,
    for_locks: Queues,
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
        self.timeouts.len()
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

    fn queues(&mut self, is_for_lock: bool) -> &mut Queues {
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

    fn follow_lease(&mut self, db: DbIndex, key: &[u8], store: &mut Store) {
        self.set_lease_end(db, key, store.db(db).peek(key).and_then(View::deadline));
    }

    /// Takes a client out of every queue.
    pub fn remove(&mut self, id: ClientId) -> Option<Parked> {
        let parked = self.parked.remove(&id)?;
        let (db, ticket, wait) = (parked.db, parked.ticket, &parked.wait);
        self.timeouts.remove(&(wait.deadline, id));
        self.for_acknowledgement.remove(&ticket);
        for (key, wanted) in wait.states() {
            self.queues(wait.is_for_lock())
                .leave(db, key, wanted, ticket);
            if wait.is_for_lock() && self.for_lock(db, key) == 0 {
                self.set_lease_end(db, key, None);
            }
        }
        Some(parked)
    }
}

/// Makes the calling client wait. Its later commands stay in its input.
pub fn park(call: &mut Call, command: &'static Command, mut request: Args, mut wait: Box<Wait>) {
    let (id, db) = (call.id, call.db);
    if call.client().has_hung_up {
        return call.engine.close(id);
    }
    call.client_mut().is_held = true;
    let Engine {
        waiters,
        store,
        locks,
        clients,
        ..
    } = &mut *call.engine;
    waiters.last_ticket += 1;
    let ticket = Ticket(waiters.last_ticket, id);
    for (key, wanted) in wait.states() {
        waiters
            .queues(wait.is_for_lock())
            .join(db, key, wanted, ticket);
        if *wanted == Wanted::Free {
            waiters.follow_lease(db, key, store);
            locks.stats.waits += 1;
        }
    }
    if let Some(receipt) = wait.receipt {
        let (log_offset, replica_offset) = (clients[id].log_offset, clients[id].replica_offset);
        waiters.for_acknowledgement.insert(
            ticket,
            Awaited {
                receipt,
                log_offset,
                replica_offset,
            },
        );
    }
    if wait.deadline != Instant::NEVER {
        waiters.timeouts.insert((wait.deadline, id));
    }
    let request = match wait.next_args.take() {
        Some(args) => request
            .split_off(command.name_words)
            .into_iter()
            .flatten()
            .chain(args.args())
            .collect(),
        None => request.collect(),
    };
    waiters.parked.insert(
        id,
        Parked {
            command,
            request,
            db,
            ticket,
            wait,
        },
    );
    listeners::update(call.engine);
}

/// Runs again the commands of those whose keys have changed; only for locks, unless `with_data`.
pub fn serve(engine: &mut Engine, host: &mut dyn Host, with_data: bool) {
    loop {
        let is_for_lock = engine.waiters.for_locks.has_changed() || !with_data;
        let Some((db, key)) = engine.waiters.queues(is_for_lock).take_changed() else {
            return;
        };
        serve_key(engine, host, db, &key, is_for_lock);
        if is_for_lock {
            engine.waiters.follow_lease(db, &key, &mut engine.store);
        }
    }
}

/// Goes through the key's waiters, oldest first, and past those whom it does not suit.
fn serve_key(engine: &mut Engine, host: &mut dyn Host, db: DbIndex, key: &[u8], is_for_lock: bool) {
    let (view, queues) = (
        engine.store.peek(db, key),
        engine.waiters.queues(is_for_lock),
    );
    let met: Vec<Wanted> = match view {
        _ if !is_for_lock => (queues.states(db, key))
            .take_while(|state| !matches!(state, Wanted::After(_)) || state.is_met_by(view))
            .filter(|state| state.is_met_by(view))
            .cloned()
            .collect(),
        None => vec![Wanted::Free],
        Some(view) => (view.string().ok().iter())
            .map(|owner| Wanted::HeldBy(digest(owner)))
            .collect(),
    };
    let mut fronts: BinaryHeap<_> = (met.iter())
        .filter_map(|state| {
            Some(Reverse((
                queues.next(db, key, state, Ticket::default())?,
                state,
            )))
        })
        .collect();
    while let Some(Reverse((ticket, state))) = fronts.pop() {
        if state.is_met_by(engine.store.peek(db, key)) {
            retry(engine, host, ticket.1, Origin::Woken);
            let next = engine
                .waiters
                .queues(is_for_lock)
                .next(db, key, state, ticket);
            fronts.extend(next.map(|next| Reverse((next, state))));
        }
    }
}

/// Runs again the commands whose writes have got to the disk or the replicas that they wait for.
pub fn serve_acknowledged(engine: &mut Engine, host: &mut dyn Host) {
    if !mem::take(&mut engine.waiters.is_acknowledged) {
        return;
    }
    let Engine {
        waiters,
        replication,
        persistence,
        ..
    } = &*engine;
    let has_arrived = |Awaited {
                           receipt,
                           log_offset,
                           replica_offset,
                       }| {
        replication.count_acknowledged(replica_offset, false) >= receipt.applied_by
            && replication.count_acknowledged(replica_offset, true) >= receipt.synced_by
            && (!receipt.is_synced || persistence.logging.has_synced(log_offset))
    };
    let due: Vec<_> = (waiters.for_acknowledgement.iter())
        .filter_map(|(ticket, &awaited)| has_arrived(awaited).then_some(ticket.1))
        .collect();
    due.into_iter()
        .for_each(|id| retry(engine, host, id, Origin::Woken));
}

/// The command that wakes a waiter may be a script's or a primary's. The waiter's own is neither.
fn retry(engine: &mut Engine, host: &mut dyn Host, id: ClientId, origin: Origin) {
    if engine.clients[id].is_closing {
        engine.waiters.remove(id);
    }
    let Some(parked) = engine.waiters.parked.get_mut(&id) else {
        return;
    };
    // What waits for replicas has had its effect already.
    let (is_done, token) = (parked.wait.receipt.is_some(), parked.wait.token);
    let (command, request) = (parked.command, mem::take(&mut parked.request));
    let mut reply = engine.clients.take_output(id);
    let start = reply.mark();
    let changes = engine.store.changes;
    let mut call = Call::new(engine, host, id, origin);
    call.unconfirmed_token = token;
    // While the client waited, its user may have lost a right, or the server its disk or its replicas.
    let wait = if !is_done
        && let Err(stop) = admission::admit(&mut call, Some(command), &request.args())
    {
        call.reject(Some(command), &request.args(), stop, &mut reply);
        None
    } else {
        call.execute(command, request.args(), &mut reply)
    };
    match (wait, call.engine.waiters.parked.get_mut(&id)) {
        (Some(wait), Some(parked)) if wait.is_for_lock() == parked.wait.is_for_lock() => {
            parked.request = request
        }
        // It has its lock, and now waits for replicas.
        (Some(wait), _) => {
            call.engine.waiters.remove(id);
            park(&mut call, command, request.args(), wait);
        }
        (None, _) => {
            engine.waiters.remove(id);
            engine.clients[id].resume(engine.store.now.instant());
            engine.clients[id].hush(&mut reply, start);
        }
    }
    engine.waiters.changes += engine.store.changes - changes;
    engine.clients.restore_output(id, reply);
}

/// Ends a client's wait with the reply that `answer` writes. False if it was not waiting.
pub fn interrupt(
    engine: &mut Engine,
    id: ClientId,
    answer: impl FnOnce(&Wait, &mut Reply),
) -> bool {
    let Some(Parked {
        command,
        request,
        db,
        wait,
        ..
    }) = engine.waiters.remove(id)
    else {
        return false;
    };
    if let Some(token) = wait.token {
        let key = request.args().get(1).unwrap_or_default();
        engine.locks.give_back(db, key, token);
    }
    let mut reply = engine.clients.take_output(id);
    let start = reply.mark();
    answer(&wait, &mut reply);
    let error = reply.error_at(start);
    engine.monitoring.commands.of(command).calls += 1;
    engine.monitoring.commands.of(command).failed += u64::from(error.is_some());
    error
        .into_iter()
        .for_each(|text| engine.stats.count_error(text));
    engine.clients[id].resume(engine.store.now.instant());
    engine.clients[id].hush(&mut reply, start);
    engine.clients.restore_output(id, reply);
    true
}

/// Ends every wait with an error and closes its connection, so that the client looks for the new
/// primary, and what it has sent since does not run here.
pub fn dismiss_all(engine: &mut Engine, error: &str) {
    for id in engine.waiters.parked.keys().copied().collect::<Vec<_>>() {
        interrupt(engine, id, |_, reply| reply.error(error));
        engine.close(id);
    }
}

/// Answers a client as if its time were up. False if it was not waiting.
pub fn give_up(engine: &mut Engine, host: &mut dyn Host, id: ClientId) -> bool {
    let Some(parked) = engine.waiters.parked.get(&id) else {
        return false;
    };
    engine.locks.stats.timeouts += u64::from(parked.wait.is_for_lock());
    if parked.wait.receipt.is_some() {
        retry(engine, host, id, Origin::TimedOut);
    }
    interrupt(engine, id, |wait, reply| (wait.at_timeout)(reply));
    true
}

/// Answers the client whose timeout is first.
pub fn time_out(engine: &mut Engine, host: &mut dyn Host) {
    if let Some(&(_, id)) = engine.waiters.timeouts.first() {
        give_up(engine, host, id);
    }
}

/// Removes the awaited lock whose lease ends first, which has passed.
pub fn end_lease(engine: &mut Engine) {
    if let Some((_, db, key)) = engine.waiters.lease_ends.first().cloned() {
        engine.waiters.set_lease_end(db, &key, None);
        engine.store.db(db).check(&key);
    }
}
