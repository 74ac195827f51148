//! Clients that wait for a key: parking them, and running their command again when it changes.
//!
//! Data is handed out between top-level commands, as in Redis. A lock is handed over after every
//! command, even inside a transaction or a script, and as soon as the clock is seen to have passed
//! its lease. So no command ever finds a lock free while someone waits for it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem;

use super::admission;
use super::execute::{execute, reject};
use crate::commands::{Wait, Wanted};
use crate::engine::Engine;
use crate::engine::context::{Call, Host, Origin};
use crate::engine::reactions::{closing, derived, listeners};
use crate::engine::registry::Command;
use crate::engine::state::client::{ClientId, Hold};
use crate::engine::state::propagation::Targets;
use crate::engine::state::waiters::{Awaited, Parked};
use crate::resp::{Args, Reply};
use crate::store::{DbIndex, Event, Manner};
use crate::text::digest;

/// Makes the calling client wait. Its later commands stay in its input.
pub fn park(call: &mut Call, command: &'static Command, mut request: Args, mut wait: Box<Wait>) {
    let id = call.id;
    if call.client().input.has_hung_up {
        return closing::close(call.engine, id);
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
    call.client_mut().hold = Some(Hold::of(&wait));
    call.engine.locks.stats.waits += u64::from(wait.is_for_lock());
    let Engine {
        waiters,
        clients,
        store,
        ..
    } = &mut *call.engine;
    waiters.add(&clients[id], command, request, wait, store);
    derived::start_journal(&mut call.engine.store);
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
        .filter_map(|state| Some(Reverse((queues.first(db, key, state)?, state))))
        .collect();
    while let Some(Reverse((ticket, state))) = fronts.pop() {
        if state.is_met_by(engine.store.peek(db, key)) {
            retry(engine, host, ticket.1, Origin::Woken);
            // If it still waits, so would those behind it who want the same.
            let next = engine.waiters.queues(is_for_lock).first(db, key, state);
            fronts.extend(
                next.filter(|&next| next > ticket)
                    .map(|next| Reverse((next, state))),
            );
        }
    }
}

/// Runs again the commands whose writes have got to the disk or the replicas that they wait for.
pub fn serve_acknowledged(engine: &mut Engine, host: &mut dyn Host) {
    let Engine {
        waiters,
        replication,
        persistence,
        ..
    } = engine;
    let has_arrived = |Awaited {
                           receipt,
                           log_offset,
                           replica_offset,
                       }| {
        replication.count_acknowledged(replica_offset, false) >= receipt.applied_by
            && replication.count_acknowledged(replica_offset, true) >= receipt.synced_by
            && (!receipt.is_synced || persistence.logging.has_synced(log_offset))
    };
    let due = waiters.take_acknowledged(has_arrived);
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
    if parked.wait.receipt.is_none()
        && engine
            .transfers
            .conflicts_with(parked.command, &parked.request.args())
    {
        engine.transfers.has_put_off = true;
        let later = parked
            .wait
            .retry_at
            .max(engine.store.now.instant().plus_millis(10));
        return engine.waiters.set_retry(id, later);
    }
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
        reject(&mut call, Some(command), &request.args(), stop, &mut reply);
        None
    } else {
        execute(&mut call, command, request.args(), &mut reply)
    };
    match (wait, call.engine.waiters.parked.get_mut(&id)) {
        (Some(wait), Some(parked)) if wait.is_for_lock() == parked.wait.is_for_lock() => {
            parked.request = request;
            call.engine.waiters.set_retry(id, wait.retry_at);
        }
        // It has its lock, and now waits for replicas.
        (Some(wait), _) => {
            leave(call.engine, id);
            park(&mut call, command, request.args(), wait);
        }
        (None, _) => {
            leave(engine, id);
            engine.clients[id].resume(engine.store.now.instant());
            engine.clients[id].hush(&mut reply, start);
        }
    }
    engine.waiters.changes += engine.store.changes - changes;
    engine.clients.restore_output(id, reply);
}

/// Takes a client out of the queues, since its wait has come to an end.
fn leave(engine: &mut Engine, id: ClientId) -> Option<Parked> {
    let parked = engine.waiters.remove(id)?;
    if parked.wait.is_for_lock() {
        engine
            .locks
            .stats
            .wait_times
            .add(engine.store.now.instant().millis_since(parked.since));
    }
    Some(parked)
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
        wait,
        ..
    }) = leave(engine, id)
    else {
        return false;
    };
    if let Some(token) = wait.token {
        let key = request.args().get(1).unwrap_or_default();
        engine.locks.withdraw(key, token);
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
    for id in engine.waiters.clients().collect::<Vec<_>>() {
        interrupt(engine, id, |_, reply| reply.error(error));
        closing::close(engine, id);
    }
}

/// Answers the client whose alarm is first, or runs its command again.
pub fn ring_alarm(engine: &mut Engine, host: &mut dyn Host) {
    match engine.waiters.first_alarm() {
        None => {}
        Some((id, true)) => _ = give_up(engine, host, id),
        // Running again may write, so it is put off until writes are no longer paused.
        Some((id, false)) if engine.store.is_frozen => engine
            .waiters
            .set_retry(id, engine.store.now.instant().plus_millis(10)),
        Some((id, false)) => retry(engine, host, id, Origin::Woken),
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

/// Time stands still inside a transaction or a script, but a holder hears of its lease only after
/// it. So the leases that began in there are made to run from its end.
pub fn restart_leases(engine: &mut Engine, host: &mut dyn Host) {
    let leases = std::mem::take(&mut engine.locks.backdated);
    let Some(elapsed @ 1..) = leases
        .first()
        .map(|_| (engine.clock.at(host.now()).micros - engine.store.now.micros) / 1000)
    else {
        return;
    };
    for (db, key, end) in leases {
        let mut keys = engine.store.db(db);
        let mut entry = keys.entry(&key);
        if entry.deadline() == Some(end) {
            entry.set_deadline(Some(end.plus_millis(elapsed)), Event::EXPIRE);
        }
    }
    if engine.store.replay.is_on {
        engine
            .propagation
            .send_effects(Targets::all(), &mut engine.store, Manner::default());
    }
    listeners::notify(engine, None);
    serve(engine, host, false);
}

/// Acts on changes that no command made.
pub fn pass_on(engine: &mut Engine, host: &mut dyn Host) {
    engine.propagation.send_expiries(&mut engine.store, true);
    listeners::notify(engine, None);
    serve(engine, host, true);
    restart_leases(engine, host);
    engine.propagation.end_unit();
}
