//! Running the extensions' hooks.
//!
//! A hook runs only between top-level commands, so it sees no half of a transaction or a script,
//! and what it writes is a unit of its own.

use std::mem;
use std::time::Duration;

use super::timers;
use crate::engine::context::{Engine, Host};
use crate::engine::dispatch::extension::{Caller, Panic};
use crate::engine::dispatch::wake;
use crate::engine::reactions::derived;
use crate::engine::state::extensions::{Pending, Place};
use crate::extension::{Notice, Topic};
use crate::text::Quoted;
use crate::time::Instant;

/// How often in a row hooks may set off further hooks.
const MAX_CHAIN: usize = 8;

/// Runs at the end of every turn of the loop, if there are hooks.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.is_stopping || !(engine.extensions.has_started || start(engine, host)) {
        return;
    }
    deliver(engine, host);
    let now = timer_time(engine, host);
    for at in 0..engine.extensions.hooks.len() {
        let hook = &mut engine.extensions.hooks[at];
        if let Topic::Timer(period) = hook.topic
            && now >= hook.due
        {
            let on_beat = after(hook.due, period);
            hook.due = if on_beat > now {
                on_beat
            } else {
                after(now, period)
            };
            run_hook(engine, host, at, Notice::Nothing);
            deliver(engine, host);
        }
    }
    run_all(engine, host, Topic::Sleep);
    deliver(engine, host);
}

/// When `tick` has something to do, on the host's clock.
pub fn next_deadline(engine: &Engine) -> Instant {
    if has_events(engine) {
        return Instant::default();
    }
    let first = engine.extensions.hooks.iter().map(|hook| hook.due).min();
    match first.unwrap_or(Instant::NEVER) {
        Instant::NEVER => Instant::NEVER,
        // A deadline has passed once its millisecond is over.
        due => due.plus_millis(-1 - timer_skew(engine)),
    }
}

/// Timers follow a clock that a test advances, but not one that a group moves to and fro.
fn timer_skew(engine: &Engine) -> i64 {
    match engine.group {
        None => engine.clock.skew_millis,
        Some(_) => 0,
    }
}

fn timer_time(engine: &Engine, host: &mut dyn Host) -> Instant {
    host.now().instant().plus_millis(timer_skew(engine))
}

fn after(start: Instant, period: Duration) -> Instant {
    start.plus_millis(period.as_millis().try_into().unwrap_or(i64::MAX))
}

/// Returns false while there is no data yet.
fn start(engine: &mut Engine, host: &mut dyn Host) -> bool {
    if engine.persistence.is_loading() || engine.group.as_ref().is_some_and(|it| !it.has_data()) {
        return false;
    }
    let (now, extensions) = (timer_time(engine, host), &mut engine.extensions);
    extensions.has_started = true;
    extensions.hears_keys = extensions.hears(Topic::Key);
    for hook in &mut extensions.hooks {
        if let Topic::Timer(period) = hook.topic {
            hook.due = after(now, period);
        }
    }
    derived::tell_role(engine);
    derived::refresh(engine);
    // The link to a primary has no user, and was not accepted.
    for client in (engine.clients.iter()).filter(|it| it.identity.user.is_some()) {
        engine.extensions.on_connect(client);
    }
    run_all(engine, host, Topic::Start);
    true
}

/// Runs the last hooks, and drops the extensions.
pub fn stop(engine: &mut Engine, host: &mut dyn Host) {
    engine.is_stopping = true;
    if engine.extensions.has_started {
        deliver(engine, host);
        run_all(engine, host, Topic::Stop);
    }
    for loaded in &mut engine.extensions.loaded {
        if let Err(panic) = Panic::catch(|| loaded.parts = None) {
            panic.report(loaded.name, "dropping its state");
        }
    }
}

fn has_events(engine: &Engine) -> bool {
    !engine.extensions.pending.is_empty() || !engine.locks.news.items.is_empty()
}

fn take_events(engine: &mut Engine) -> Vec<Pending> {
    let mut events = mem::take(&mut engine.extensions.pending);
    let of_locks = mem::take(&mut engine.locks.news.items);
    events.extend(of_locks.into_iter().map(Pending::Lock));
    events
}

/// Tells the hooks of all that has happened. Returns whether there was anything.
pub fn deliver(engine: &mut Engine, host: &mut dyn Host) -> bool {
    if !has_events(engine) || engine.scripts.is_running() {
        return false;
    }
    for _ in 0..MAX_CHAIN {
        for event in take_events(engine) {
            for at in 0..engine.extensions.hooks.len() {
                if event.is_for(&engine.extensions.hooks[at]) {
                    run_hook(engine, host, at, event.notice());
                }
            }
        }
        if !has_events(engine) {
            return true;
        }
    }
    let (dropped, now) = (take_events(engine).len(), engine.store.now.instant());
    if let Some(unlogged) = engine.extensions.chain_warnings.admit(now) {
        tracing::warn!(
            dropped,
            unlogged,
            "Hooks have set each other off {MAX_CHAIN} times in a row, and are not told of the last events"
        );
    }
    true
}

fn run_all(engine: &mut Engine, host: &mut dyn Host, topic: Topic) {
    for at in 0..engine.extensions.hooks.len() {
        if engine.extensions.hooks[at].topic == topic {
            if !engine.is_stopping {
                timers::read_clock(engine, host);
            }
            run_hook(engine, host, at, Notice::Nothing);
        }
    }
}

fn run_hook(engine: &mut Engine, host: &mut dyn Host, at: usize, notice: Notice) {
    let Place { owner, index } = engine.extensions.hooks[at].place;
    let mut caller = Caller::for_hook(engine, host, owner);
    let result =
        caller.enter(|parts, server| (parts.hooks[index].1)(&mut *parts.state, server, notice));
    if caller.dismiss() && !engine.is_stopping {
        wake::pass_on(engine, host);
    }
    let loaded = &mut engine.extensions.loaded[owner];
    match result {
        Ok(Ok(())) => {}
        Ok(Err(error)) => {
            if let Some(unlogged) = loaded.hook_warnings.admit(engine.store.now.instant()) {
                tracing::warn!(
                    extension = loaded.name,
                    error = %Quoted(&error.into_bytes()),
                    unlogged,
                    "A hook has failed"
                );
            }
        }
        Err(panic) => _ = panic.report(loaded.name, "a hook"),
    }
}
