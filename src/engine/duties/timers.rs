//! The engine's view of the clock, and all that happens because time has passed.
//!
//! Alarms (timeouts, the ends of awaited leases and of a pause) ring whenever the clock is read,
//! before any command sees the new time. Other keys expire in slices, between clients' turns.

use crate::commands::ReplyError;
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::dispatch::wake;
use crate::engine::reactions::{listeners, pause};
use crate::engine::state::persistence::Persistence;
use crate::engine::state::propagation::Targets;
use crate::store::Event;
use crate::store::Store;
use crate::time::{Instant, Now};

/// Releases the ephemeral locks of one closed connection.
pub fn release_abandoned(engine: &mut Engine) {
    for (db, key) in engine.locks.take_abandoned() {
        if !engine.is_stopping {
            engine.store.db(db).entry(&key).remove(Event::DEL);
            engine.propagation.send(Targets::all(), db, &[b"DEL", &key]);
        }
    }
}

/// Before a failover or a stop, locks that were given back are released although writes are paused.
/// Otherwise they would outlive this server's knowledge of it. Returns whether there were any.
pub fn release_before_leaving(engine: &mut Engine) -> bool {
    let is_due =
        engine.locks.has_abandoned() && engine.group.is_none() && !engine.scripts.is_running();
    if is_due {
        while engine.locks.has_abandoned() {
            release_abandoned(engine);
        }
        listeners::notify(engine, None);
        engine.propagation.end_unit();
    }
    is_due
}

/// A thousand years, which keeps every sum of microseconds far from overflowing.
const MAX_SKEW_MILLIS: i64 = 1000 * 365 * 86_400_000;

#[derive(Debug, thiserror::Error)]
pub enum ClockError {
    #[error("ERR CLOCK.ADVANCE is for tests: start the server with --test-clock yes")]
    NotEnabled,
    #[error("ERR the clock moves only forward, and by no more than 1000 years in all")]
    OutOfRange,
}

impl ReplyError for ClockError {}

/// Time stands still while a script runs, even for the clients that are told `BUSY`.
#[inline]
pub fn read_clock(engine: &mut Engine, host: &mut dyn Host) {
    if !engine.scripts.is_running() {
        engine.store.now = engine.clock.at(host.now());
        if engine.store.now.is_past(next_alarm(engine)) {
            ring_alarms(engine, host);
        }
    }
}

#[inline]
fn next_alarm(engine: &Engine) -> Instant {
    let next = engine.waiters.next_timeout().min(engine.pause.end());
    if engine.store.is_frozen {
        next
    } else if engine.locks.has_abandoned() {
        Instant::default()
    } else {
        next.min(engine.waiters.next_lease_end())
    }
}

/// The time after which there is something to do.
pub fn next_deadline(engine: &Engine) -> Instant {
    next_alarm(engine).min(next_expiry(
        &engine.persistence,
        &engine.config,
        &engine.store,
    ))
}

/// While data is being loaded or imported, what follows may yet extend a deadline.
fn next_expiry(persistence: &Persistence, config: &Config, store: &Store) -> Instant {
    if persistence.is_loading() || config.import_mode {
        Instant::NEVER
    } else {
        store.earliest_deadline()
    }
}

/// In order of time, so that a waiter gets the lock exactly if the lease ended before its timeout.
#[cold]
fn ring_alarms(engine: &mut Engine, host: &mut dyn Host) {
    while let alarm = next_alarm(engine)
        && engine.store.now.is_past(alarm)
    {
        let may_write = !engine.store.is_frozen;
        if may_write && engine.locks.has_abandoned() {
            release_abandoned(engine);
        } else if may_write && alarm == engine.waiters.next_lease_end() {
            engine.waiters.end_lease(&mut engine.store);
        } else if alarm == engine.pause.end() {
            pause::lift(engine);
        } else {
            wake::ring_alarm(engine, host);
        }
        wake::pass_on(engine, host);
    }
}

/// Removes expired keys, for one turn.
pub fn expire(engine: &mut Engine, host: &mut dyn Host) {
    read_clock(engine, host);
    let start = engine.store.now.micros;
    while engine.store.now.is_past(next_expiry(
        &engine.persistence,
        &engine.config,
        &engine.store,
    )) && engine.store.now.micros - start < SLICE_MICROS
    {
        engine.store.expire_some();
        wake::pass_on(engine, host);
        read_clock(engine, host);
    }
    engine.monitoring.pauses.note(
        &engine.config,
        engine.store.now,
        "expire-cycle",
        engine.store.now.micros - start,
    );
}

/// Stops at each deadline on the way, so that what it sets off is dated from then.
pub fn advance(engine: &mut Engine, host: &mut dyn Host, millis: i64) -> Result<(), ClockError> {
    if !(0..=MAX_SKEW_MILLIS - engine.clock.skew_millis).contains(&millis) {
        return Err(ClockError::OutOfRange);
    }
    let end = Now {
        micros: engine.store.now.micros + millis * 1000,
        ..engine.store.now
    };
    while let next = next_deadline(engine)
        && end.is_past(next)
    {
        engine.store.now.micros = engine
            .store
            .now
            .micros
            .max((next.as_millis().max(0) + 1) * 1000);
        ring_alarms(engine, host);
        if engine.store.now.is_past(next_expiry(
            &engine.persistence,
            &engine.config,
            &engine.store,
        )) {
            engine.store.expire_some();
            wake::pass_on(engine, host);
        }
    }
    engine.clock.skew_millis += millis;
    engine.store.now = end;
    Ok(())
}
