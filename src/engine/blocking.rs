//! Clients that wait for a key: parking them, and running their command again when it changes.
//!
//! Data is handed out between top-level commands, as in Redis. A lock is handed over after every
//! command, even inside a transaction or a script, and as soon as the clock is seen to have passed
//! its lease. So no command ever finds a lock free while someone waits for it.

use std::collections::BTreeSet;
use std::mem;

use foldhash::HashMap;

use super::call::{Call, Origin};
use super::queues::{Key, Queues, Ticket};
use super::registry::Command;
use super::{ClientId, Engine, Host, acl, listeners};
use crate::commands::{Wait, Wanted};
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

#[derive(Default)]
pub struct Waiters {
    parked: HashMap<ClientId, Parked>,
    last_ticket: u64,
    for_locks: Queues,
    for_data: Queues,
    /// Those that wait for the disk or for replicas, and whether either has got further.
    for_acknowledgement: BTreeSet<Ticket>,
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
        let waits = self
            .parked
            .values()
            .filter(|parked| parked.wait.wanted.contains(&Wanted::Change));
        waits
            .flat_map(|parked| parked.wait.keys.args().map(|key| (parked.db, key)))
            .collect::<BTreeSet<_>>()
            .len()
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

    fn set_retry(&mut self, id: ClientId, at: Instant) {
        if let Some(Parked { wait, .. }) = self.parked.get_mut(&id) {
            self.timeouts.remove(&(wait.alarm(), id));
            wait.retry_at = at;
            if wait.alarm() != Instant::NEVER {
                self.timeouts.insert((wait.alarm(), id));
            }
        }
    }

    /// Takes a client out of every queue.
    pub fn remove(&mut self, id: ClientId) -> Option<Parked> {
        let parked = self.parked.remove(&id)?;
        let (db, ticket, wait) = (parked.db, parked.ticket, &parked.wait);
        self.timeouts.remove(&(wait.alarm(), id));
        self.for_acknowledgement.remove(&ticket);
        for key in wait.keys.args() {
            self.queues(wait.is_for_lock())
                .leave(db, key, &wait.wanted, ticket);
            if wait.is_for_lock() && self.for_lock(db, key) == 0 {
                self.set_lease_end(db, key, None);
            }
        }
        Some(parked)
    }
}

/// Makes the calling client wait. Its later commands stay in its input.
pub fn park(call: &mut Call, command: &'static Command, mut request: Args, mut wait: Box<Wait>) {
    let (id, db) = (call.id, call.client().db);
    if call.client().has_hung_up {
        return call.engine.close(id);
    }
    call.client_mut().is_held = true;
    let Engine {
        waiters,
        store,
        locks,
        ..
    } = &mut *call.engine;
    waiters.last_ticket += 1;
    let ticket = Ticket(waiters.last_ticket, id);
    for key in wait.keys.args() {
        waiters
            .queues(wait.is_for_lock())
            .join(db, key, &wait.wanted, ticket);
        if wait.is_for_lock() {
            waiters.follow_lease(db, key, store);
            locks.stats.waits += 1;
        }
    }
    if wait.wanted == [Wanted::Acknowledgement] {
        waiters.for_acknowledgement.insert(ticket);
    }
    if wait.alarm() != Instant::NEVER {
        waiters.timeouts.insert((wait.alarm(), id));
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
        let mut tried = Ticket::default();
        loop {
            let state = match engine.store.db(db).peek(&key) {
                None => Wanted::Free,
                Some(view) => match view.string() {
                    Ok(owner) if is_for_lock => Wanted::HeldBy(digest(&owner)),
                    _ => Wanted::Type(view.type_name()),
                },
            };
            let Some(ticket) =
                engine
                    .waiters
                    .queues(is_for_lock)
                    .next(db, &key, &[state, Wanted::Change], tried)
            else {
                break;
            };
            tried = ticket;
            retry(engine, host, ticket.1, Origin::Woken);
        }
        if is_for_lock {
            engine.waiters.follow_lease(db, &key, &mut engine.store);
        }
    }
}

/// Runs again the commands that wait for the disk or for replicas, if there is news of those.
pub fn serve_acknowledged(engine: &mut Engine, host: &mut dyn Host) {
    if mem::take(&mut engine.waiters.is_acknowledged) {
        for Ticket(_, id) in engine.waiters.for_acknowledgement.clone() {
            retry(engine, host, id, Origin::Woken);
        }
    }
}

fn retry(engine: &mut Engine, host: &mut dyn Host, id: ClientId, origin: Origin) {
    if engine.clients[id].is_closing {
        engine.waiters.remove(id);
    }
    let Some(parked) = engine.waiters.parked.get_mut(&id) else {
        return;
    };
    // What waits for replicas has had its effect already.
    let is_done = parked.wait.wanted == [Wanted::Acknowledgement];
    let (command, request) = (parked.command, mem::take(&mut parked.request));
    let mut reply = engine.clients.take_output(id);
    let start = reply.mark();
    let mut call = Call {
        engine,
        host,
        id,
        origin,
    };
    // The user may have lost a right while the client waited.
    let wait = if call.client().is_checked
        && !is_done
        && let Err(stop) = acl::enforce(&mut call, command, &request.args())
    {
        call.reject(Some(command), &request.args(), stop, &mut reply);
        None
    } else {
        call.execute(command, request.args(), &mut reply)
    };
    match (wait, call.engine.waiters.parked.get_mut(&id)) {
        (Some(wait), Some(parked)) if wait.is_for_lock() == parked.wait.is_for_lock() => {
            parked.request = request;
            call.engine.waiters.set_retry(id, wait.retry_at);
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
    if let Some(token) = engine.clients[id].unconfirmed_token.take() {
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
    if parked.wait.wanted == [Wanted::Acknowledgement] {
        retry(engine, host, id, Origin::TimedOut);
    }
    interrupt(engine, id, |wait, reply| (wait.at_timeout)(reply));
    true
}

/// Answers the client whose timeout is first.
pub fn time_out(engine: &mut Engine, host: &mut dyn Host) {
    if let Some(&(at, id)) = engine.waiters.timeouts.first() {
        if at >= engine.waiters.parked[&id].wait.deadline {
            give_up(engine, host, id);
        } else if engine.store.is_frozen {
            // Running again may write, so it is put off until writes are no longer paused.
            let later = engine.store.now.instant().plus_millis(10);
            engine.waiters.set_retry(id, later);
        } else {
            retry(engine, host, id, Origin::Woken);
        }
    }
}

/// Removes the awaited lock whose lease ends first, which has passed.
pub fn end_lease(engine: &mut Engine) {
    if let Some((_, db, key)) = engine.waiters.lease_ends.first().cloned() {
        engine.waiters.set_lease_end(db, &key, None);
        engine.store.db(db).check(&key);
    }
}
