//! Seeing what commands do: their counts and times, the slow log, `MONITOR`, and the keys that a client caches.
//!
//! A command's time runs from the end of the one before it in its batch, so the stopwatch is read
//! once a command.

use std::io::Write;

use crate::commands::{Outcome, Stop};
use crate::engine::context::{Call, Engine, Origin};
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::Role;
use crate::engine::state::slowlog::Measure;
use crate::resp::Args;
use crate::resp::{Mark, Reply};

/// A script, or an extension's command, is shown before the commands that it runs.
const SHOWN_FIRST: Flags = Flags::SKIP_MONITOR.union(Flags::COMPOSED);

/// Returns the stopwatch's reading at the command's start.
#[inline]
pub fn before_command(call: &mut Call, command: &Command, request: &Args) -> u64 {
    if call.engine.monitoring.is_watched() && command.flags.intersects(SHOWN_FIRST) {
        show(call, command, request);
    }
    match call.origin {
        Origin::Client => call.lap,
        _ => call.host.stopwatch(),
    }
}

#[inline]
pub fn after_command(
    call: &mut Call,
    command: &Command,
    request: &Args,
    started_at: u64,
    outcome: &Outcome,
    (reply, start): (&Reply, Mark),
) {
    if call.client().role == Role::Log {
        return;
    }
    let now = call.host.stopwatch();
    let nanos = now.saturating_sub(started_at);
    let is_done = !(matches!(outcome, Err(Stop::Wait(_))) && call.may_wait());
    let (monitoring, config) = (&mut call.engine.monitoring, &call.engine.config);
    call.lap = now;
    call.engine.stats.turns.in_commands += if call.origin == Origin::Client {
        nanos
    } else {
        0
    };
    if is_done {
        monitoring
            .commands
            .of(command)
            .count(nanos, config.latency_tracking);
        if nanos >= monitoring.slow_nanos {
            note_slow(call, command, request, (nanos / 1000) as i64);
        }
    }
    if call.engine.monitoring.is_observed {
        note_for_observers(call, command, request, nanos, reply.len_since(start));
    }
}

#[cold]
fn note_for_observers(
    call: &mut Call,
    command: &Command,
    request: &Args,
    nanos: u64,
    reply_len: usize,
) {
    if call.engine.monitoring.is_watched() && !command.flags.intersects(SHOWN_FIRST) {
        show(call, command, request);
    }
    if call.origin != Origin::Script
        && let Some(stats) = &mut call.engine.monitoring.slot_stats
    {
        stats.note(command, request, nanos, reply_len);
    }
    // A transaction counts through its commands, and a script as a whole.
    if call.origin != Origin::Script
        && !command.flags.contains(Flags::RUNS_QUEUE)
        && let Some(hot_keys) = &mut call.engine.monitoring.hot_keys
    {
        hot_keys.note(command, request, nanos, reply_len);
    }
}

/// Logs a client's request, if it or its reply has so many bytes that `COMMANDLOG` asks for it.
#[cold]
pub fn note_large(call: &mut Call, command: &Command, request: &Args, sizes: [usize; 2]) {
    let Engine {
        monitoring,
        config,
        store,
        clients,
        ..
    } = &mut *call.engine;
    for (measure, size) in [Measure::Request, Measure::Reply].into_iter().zip(sizes) {
        monitoring.logs[measure as usize].note(
            config,
            store.now,
            &clients[call.id],
            command,
            request,
            size as i64,
        );
    }
}

#[cold]
fn note_slow(call: &mut Call, command: &Command, request: &Args, micros: i64) {
    let Engine {
        monitoring,
        config,
        store,
        clients,
        ..
    } = &mut *call.engine;
    monitoring.logs[Measure::Time as usize].note(
        config,
        store.now,
        &clients[call.id],
        command,
        request,
        micros,
    );
    let event = if command.flags.contains(Flags::FAST) {
        "fast-command"
    } else {
        "command"
    };
    monitoring.pauses.note(config, store.now, event, micros);
}

/// Counts an error reply. `ran` is the command, unless it was rejected.
pub fn count_error(call: &mut Call, ran: Option<&Command>, text: &[u8]) {
    if let Some(command) = ran {
        call.engine.monitoring.commands.of(command).failed += 1;
    }
    if !std::mem::take(&mut call.is_passing_error_on) {
        call.engine.stats.count_error(text);
    }
}

#[cold]
pub fn show(call: &mut Call, command: &Command, request: &Args) {
    if command.flags.contains(Flags::ADMIN)
        || matches!(call.origin, Origin::Woken | Origin::TimedOut)
    {
        return;
    }
    let micros = call.engine.clock.at(call.host.now()).unix_micros();
    let (client, mut line) = (call.client(), Vec::new());
    let source = match call.origin {
        Origin::Script if call.script.is_extension => "module".into(),
        Origin::Script => "lua".into(),
        _ if client.peer.is_unix => format!("unix:{}", client.peer.address.trim_end_matches(":0")),
        _ => client.peer.address.clone(),
    };
    let _ = write!(
        line,
        "{}.{:06} [{} {source}]",
        micros / 1_000_000,
        micros % 1_000_000,
        call.db
    );
    command
        .spec
        .redact(request)
        .for_each(|word| write_quoted(&mut line, word));
    for &id in &call.engine.monitoring.monitors {
        call.engine
            .clients
            .deliver(id, |output| output.status(&line));
    }
}

fn write_quoted(line: &mut Vec<u8>, word: &[u8]) {
    line.extend(b" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push(byte),
            7 => line.extend(b"\\a"),
            8 => line.extend(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}

/// Remembers the keys that a command has read, if its client caches them.
pub fn track(call: &mut Call, command: &Command, request: &Args) {
    let is_last_of_its_kind = call.origin == Origin::Client
        && call.client().transaction.is_none()
        && !command.flags.contains(Flags::KEEPS_CACHING);
    let engine = &mut *call.engine;
    let effort = 100
        + engine
            .tracking
            .note_reads(call.id, command, request, is_last_of_its_kind);
    engine.tracking.shed(
        engine.config.tracking_table_max_keys,
        effort,
        &mut engine.clients,
    );
}
