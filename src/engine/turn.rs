//! One turn of one client: parse a batch of requests, and run them in order, prefetching their keys.

use std::mem;

use arrayvec::ArrayVec;
use bytes::{Buf, BytesMut};

use super::Engine;
use super::context::{Call, Host, Origin, SLICE_MICROS};
use super::dispatch::admission;
use super::dispatch::{filter, observe, relay};
use super::duties::group::relaying;
use super::duties::{eviction, hooks, timers, upstream};
use super::reactions::closing;
use super::registry::{Command, Flags};
use crate::engine::dispatch::run::run;
use crate::engine::state::client::{Activity, ClientId, Replies, Role};
use crate::engine::state::lookahead::Lookahead;
use crate::resp::{Args, Batch, Limits, Mark, ProtocolError, Reply};

const BATCH: usize = 64;
const MAX_INPUT_BEFORE_AUTH: usize = 1 << 20;
/// A primary has taken the write already. Offsets into input are 32 bits wide.
const MAX_INPUT_FROM_PRIMARY: usize = 3 << 30;

/// `parsed` may hold the requests at the start of `bytes`.
pub fn receive(
    engine: &mut Engine,
    id: ClientId,
    bytes: &[u8],
    parsed: &Batch,
    host: &mut dyn Host,
) {
    timers::read_clock(engine, host);
    engine.stats.input_bytes += bytes.len() as u64;
    let client = &mut engine.clients[id];
    if client.is_closing {
        return;
    } else if let Role::Relay(served) = client.role {
        return relaying::pass_back(engine, id, served, bytes);
    }
    client.active_at = engine.store.now.instant();
    client.identity.found_it_open = engine.acl.is_open();

    // Usually nothing is left over from before, and requests run straight from the host's buffer.
    let mut pending = mem::take(&mut client.input.bytes);
    if pending.is_empty() {
        let used = take_turn(engine, id, bytes, parsed, host);
        pending.extend_from_slice(&bytes[used..]);
    } else {
        pending.extend_from_slice(bytes);
        let used = take_turn(engine, id, &pending, &Batch::default(), host);
        pending.advance(used);
    }

    let client = &mut engine.clients[id];
    let limit = if client.role == Role::Primary {
        MAX_INPUT_FROM_PRIMARY
    } else if client.is_trusted() {
        engine.config.client_query_buffer_limit
    } else {
        MAX_INPUT_BEFORE_AUTH
    };
    if client.is_closing || (client.input.has_ended && !client.input.has_backlog) {
        relaying::end_input(engine, id);
    } else if pending.len() + client.queued_size() > limit {
        tracing::warn!(
            client = id.serial(),
            address = client.peer.address,
            "Closing a client that has more than {limit} bytes of input pending"
        );
        engine.stats.input_limit_disconnections += 1;
        if client.role == Role::Primary {
            upstream::diverged(engine, id, "a write is too large");
        }
        closing::kill(engine, id);
    } else {
        client.input.bytes = if pending.is_empty() {
            BytesMut::new()
        } else {
            pending
        };
    }
}

/// Only those in the first client's database, and by their commands' usual names.
pub fn prefetch<'a>(
    engine: &mut Engine,
    inputs: impl Iterator<Item = (ClientId, &'a [u8], &'a Batch)>,
) {
    let mut db = None;
    let requests: ArrayVec<Args, BATCH> = inputs
        .filter(|&(id, ..)| *db.get_or_insert(engine.clients[id].db) == engine.clients[id].db)
        .flat_map(|(_, bytes, batch)| (0..batch.len()).map(move |index| batch.args(index, bytes)))
        .take(BATCH)
        .collect();
    if let (Some(db), Some(scratch), 2..) = (db, &mut engine.scratch, requests.len()) {
        let (table, lookahead) = (engine.store.table(db), &mut scratch.1);
        lookahead.clear();
        for request in &requests {
            lookahead.push(engine.registry.resolve(request), request, table);
        }
        lookahead.advance(requests.len() - 1, table, |number| requests[number].clone());
    }
}

/// Returns how many bytes of `input` were used.
fn take_turn(
    engine: &mut Engine,
    id: ClientId,
    input: &[u8],
    parsed: &Batch,
    host: &mut dyn Host,
) -> usize {
    let is_primary = engine.clients[id].role == Role::Primary;
    // Any other client can be told `BUSY`, but a primary would not send its command again.
    if is_primary && engine.scripts.is_running() {
        engine.clients[id].input.has_backlog = true;
        engine.clients.touch(id);
        return 0;
    }
    let mut reply = engine.clients.take_output(id);
    let mut scratch = engine.scratch.take().unwrap_or_default();
    let activity = mem::replace(&mut engine.clients[id].activity, Activity::Running);

    // On a replica, these are changes that the primary's stream does not tell.
    let own_changes = |engine: &Engine| engine.store.stats.evicted + engine.waiters.changes;
    let (changes, own_before) = (engine.store.changes, own_changes(engine));

    let mut call = Call::new(engine, host, id, Origin::Client);
    let (used, has_backlog) = run_batches(&mut call, input, parsed, &mut scratch, &mut reply)
        .unwrap_or_else(|error| {
            tracing::debug!(
                client = id.serial(),
                "Protocol error: {}",
                crate::text::Quoted(error.to_string().as_bytes())
            );
            if is_primary {
                upstream::diverged(
                    call.engine,
                    id,
                    &error.to_string().escape_debug().to_string(),
                );
            } else {
                call.engine.stats.count_error(error.text().as_ref());
                reply.error(error.text());
                closing::close(call.engine, id);
            }
            (input.len(), false)
        });

    if is_primary && own_changes(engine) == own_before {
        engine.replication.streamed_changes += engine.store.changes - changes;
    }
    scratch.0.clear();
    engine.scratch = Some(scratch);
    let client = &mut engine.clients[id];
    (client.activity, client.input.has_backlog) = (activity, has_backlog);
    engine.clients.restore_output(id, reply);
    used
}

/// Returns how many bytes were used, and whether a whole request may be left.
fn run_batches(
    call: &mut Call,
    input: &[u8],
    parsed: &Batch,
    (scratch, lookahead): &mut (Batch, Lookahead),
    reply: &mut Reply,
) -> Result<(usize, bool), ProtocolError> {
    let (start, mut used) = (call.engine.store.now.micros, 0);
    let may_go_on = |call: &Call, reply: &Reply| {
        call.client()
            .may_run(reply.len(), &call.engine.clients.output_limits)
            && call.engine.store.now.micros - start < SLICE_MICROS
            && !call.engine.is_stopping
    };
    let mut unrun = 0..parsed.len();
    while used < input.len() {
        if used > 0 {
            timers::read_clock(call.engine, call.host);
        }
        if !may_go_on(call, reply) {
            return Ok((used, true));
        }
        let limits = Limits {
            // A primary has taken the argument already, whatever the limit here.
            max_bulk_len: if call.manner.is_replayed {
                i32::MAX as usize
            } else {
                call.engine.config.proto_max_bulk_len
            },
            authenticated: !call.needs_auth(),
        };
        let (batch, indexes, base) = if limits.authenticated && !unrun.is_empty() {
            let first = unrun.start;
            unrun.start = unrun.end.min(first + BATCH);
            (parsed, first..unrun.start, 0)
        } else {
            // `AUTH` lifts the limits for the very next request.
            let max = if limits.authenticated { BATCH } else { 1 };
            call.client_mut()
                .input
                .parser
                .parse(&input[used..], limits, max, scratch)?;
            unrun = 0..0;
            (&*scratch, 0..scratch.len(), used)
        };
        if indexes.is_empty() {
            break;
        }
        tracing::trace!(
            client = call.id.serial(),
            requests = indexes.len(),
            "parsed"
        );
        let rest = &input[base..];
        let request_at = |number| batch.args(indexes.start + number, rest);
        lookahead.clear();
        for request in (0..indexes.len()).map(request_at) {
            let table = call.engine.store.table(call.db);
            lookahead.push(call.resolve(&request), &request, table);
        }
        call.lap = call.host.stopwatch();
        for (number, index) in indexes.clone().enumerate() {
            let command = lookahead.advance(number, call.engine.store.table(call.db), request_at);
            let request = batch.args(index, rest);
            let served = if call.engine.extensions.is_in_line {
                serve_extended(call, command, request, reply)
            } else {
                serve(call, command, request, reply)
            };
            let Some((ran, reply_start)) = served else {
                return Ok((used, true));
            };
            let bytes = used..base + batch.end(index);
            used = bytes.end;
            let sizes = [bytes.len(), reply.len_since(reply_start)];
            if sizes[0] + sizes[1] >= call.engine.monitoring.large_bytes
                && let Some(command) = command
            {
                observe::note_large(call, command, &batch.args(index, rest), sizes);
            }
            if call.client().modes.replies != Replies::On {
                after_unanswered(call, &input[bytes], reply, reply_start);
            }
            // A lease granted after a slow command must not be dated from before it.
            if ran.is_some_and(|command| !command.flags.intersects(Flags::FAST | Flags::BRIEF)) {
                timers::read_clock(call.engine, call.host);
            }
            collect_messages(call, reply);
            if !may_go_on(call, reply) {
                return Ok((used, used < input.len()));
            }
        }
    }
    Ok((used, false))
}

/// The command that has run, and where its reply begins. `None` if the request must wait.
type Served = Option<(Option<&'static Command>, Mark)>;

#[inline(always)]
fn serve(
    call: &mut Call,
    command: Option<&'static Command>,
    request: Args,
    reply: &mut Reply,
) -> Served {
    if call.engine.pause.may_hold() && admission::hold_for_pause(call, command, &request) {
        return None;
    }
    if call.engine.config.maxmemory > 0 {
        if eviction::make_room(call.engine, call.host) {
            call.lap = call.host.stopwatch();
        }
        collect_messages(call, reply);
    }
    let reply_start = reply.mark();
    if call.engine.group.is_none() {
        run(call, command, request, reply);
    } else if !relay::route(call, command, request, reply) {
        return None;
    }
    Some((command, reply_start))
}

/// The same, once hooks have heard of all that came before the request, and filters have seen it.
#[inline(never)]
fn serve_extended(
    call: &mut Call,
    command: Option<&'static Command>,
    request: Args,
    reply: &mut Reply,
) -> Served {
    if hooks::deliver(call.engine, call.host) {
        timers::read_clock(call.engine, call.host);
        call.lap = call.host.stopwatch();
        collect_messages(call, reply);
        if call.client().is_closing {
            return None;
        }
    }
    let rewritten = match filter::screen_once(call, command, &request) {
        Ok(rewritten) => rewritten,
        Err(error) => {
            let reply_start = reply.mark();
            filter::refuse(call, command, &request, error, reply);
            return Some((None, reply_start));
        }
    };
    let (command, request) = match &rewritten {
        Some(words) => (call.resolve(&words.args()), words.args()),
        None => (command, request),
    };
    let served = serve(call, command, request, reply);
    if served.is_none() {
        call.engine.extensions.screened.insert(call.id, rewritten);
    }
    served
}

/// What is sent to the running client is kept apart, so as not to land in the middle of a reply.
#[inline]
fn collect_messages(call: &mut Call, reply: &mut Reply) {
    if !call.client().output.is_empty() {
        reply.append(&mut call.client_mut().output);
    }
}

/// Takes back the reply of a client that wants none, as a primary never does.
fn after_unanswered(call: &mut Call, request: &[u8], reply: &mut Reply, start: Mark) {
    if call.client().role == Role::Primary {
        upstream::applied(call, request, reply, start);
    }
    let client = call.client_mut();
    if client.hold.is_none() && (!client.is_closing || client.role != Role::Normal) {
        client.hush(reply, start);
    }
}
