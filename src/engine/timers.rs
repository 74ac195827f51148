//! The engine's view of the clock, and all that happens because time has passed.
//!
//! Alarms (timeouts, the ends of awaited leases and of a pause) ring whenever the clock is read,
//! before any command sees the new time. Other keys expire in slices, between clients' turns.

use super::call::Call;
use super::{
    Engine, Handler, Host, SLICE_MICROS, blocking, listeners, locks, monitoring, pause, row,
};
use crate::commands::{Family, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::time::{Instant, Now};

/// A thousand years, which keeps every sum of microseconds far from overflowing.
const MAX_SKEW_MILLIS: i64 = 1000 * 365 * 86_400_000;

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row(
        "clock.advance",
        2,
        "admin noscript loading stale no_multi",
        clock_advance,
    )
    .doc(
        "milliseconds",
        "Moves the server's time forward. It needs `test-clock yes`.",
    )],
};

#[derive(Debug, thiserror::Error)]
pub enum ClockError {
    #[error("ERR CLOCK.ADVANCE is for tests: start the server with --test-clock yes")]
    NotEnabled,
    #[error("ERR the clock moves only forward, and by no more than 1000 years in all")]
    OutOfRange,
}

impl ReplyError for ClockError {}

/// The host's clock, plus however far it has been advanced.
#[derive(Default)]
pub struct Clock {
    skew_millis: i64,
}

impl Clock {
    #[inline]
    pub fn now(&self, host: &mut dyn Host) -> Now {
        let now = host.now();
        Now {
            micros: now.micros + self.skew_millis * 1000,
            ..now
        }
    }

    /// What the host's clock reads at `instant`.
    pub fn on_host(&self, instant: Instant) -> Instant {
        instant.plus_millis(-self.skew_millis)
    }
}

/// Time stands still while a script runs, even for the clients that are told `BUSY`.
#[inline]
pub fn read_clock(engine: &mut Engine, host: &mut dyn Host) {
    if !engine.scripts.is_running() {
        engine.store.now = engine.clock.now(host);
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
    next_alarm(engine).min(next_expiry(engine))
}

/// While the log is being loaded, what follows may yet extend a deadline.
fn next_expiry(engine: &Engine) -> Instant {
    if engine.persistence.is_loading() {
        Instant::NEVER
    } else {
        engine.store.earliest_deadline()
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
            locks::release_abandoned(engine);
        } else if may_write && alarm == engine.waiters.next_lease_end() {
            blocking::end_lease(engine);
        } else if alarm == engine.pause.end() {
            pause::lift(engine);
        } else {
            blocking::time_out(engine, host);
        }
        pass_on(engine, host);
    }
}

/// Acts on changes that no command made.
pub fn pass_on(engine: &mut Engine, host: &mut dyn Host) {
    engine.propagation.send_expiries(&mut engine.store, true);
    listeners::notify(engine, None);
    blocking::serve(engine, host, true);
    locks::restart_leases(engine, host);
    engine.propagation.end_unit();
}

/// Removes expired keys, for one turn.
pub fn expire(engine: &mut Engine, host: &mut dyn Host) {
    read_clock(engine, host);
    let start = engine.store.now.micros;
    while engine.store.now.is_past(next_expiry(engine))
        && engine.store.now.micros - start < SLICE_MICROS
    {
        engine.store.expire_some();
        pass_on(engine, host);
        read_clock(engine, host);
    }
    monitoring::note_pause(engine, "expire-cycle", engine.store.now.micros - start);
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
        if engine.store.now.is_past(next_expiry(engine)) {
            engine.store.expire_some();
            pass_on(engine, host);
        }
    }
    engine.clock.skew_millis += millis;
    engine.store.now = end;
    Ok(())
}

/// `CLOCK.ADVANCE milliseconds`
fn clock_advance(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !call.engine.config.test_clock {
        return Err(ClockError::NotEnabled.into());
    }
    advance(call.engine, call.host, args.integer()?)?;
    call.client_mut().active_at = call.engine.store.now.instant();
    reply.ok();
    Ok(())
}
