//! Whether a request may run. The checks are in Redis's order, so that the error is the same.

use super::{access, routing};
use crate::commands::{Error, Outcome, Stop};
use crate::engine::context::Engine;
use crate::engine::context::{Call, Origin};
use crate::engine::reactions::closing;
use crate::engine::registry::{Command, Flags};
use crate::engine::state::acl::users::Acl;
use crate::engine::state::client::{Hold, Role};
use crate::engine::state::pause::Mode;
use crate::engine::state::rejection::Rejection;
use crate::resp::Args;

/// A command's flags, with those of what it is about to run.
pub fn flags_of(call: &Call, command: &Command, request: &Args) -> Flags {
    match &call.client().transaction {
        Some(transaction) if command.flags.contains(Flags::RUNS_QUEUE) => transaction.flags,
        _ if command.flags.contains(Flags::NO_MANDATORY_KEYS) => {
            call.engine.scripts.flags_of(command, request)
        }
        _ => command.flags,
    }
}

/// How much of an unknown command is quoted back.
const MAX_QUOTED: usize = 128;

#[inline(always)]
pub fn admit(
    call: &mut Call,
    command: Option<&'static Command>,
    request: &Args,
) -> Outcome<&'static Command> {
    let in_script = call.origin == Origin::Script;
    let command = match command {
        Some(command) if command.spec.accepts(request.len()) => command,
        Some(_) if in_script => return Err(Rejection::ArityInScript.into()),
        None if in_script => return Err(Rejection::UnknownInScript.into()),
        Some(command) => return Err(Error::Arity(command.spec.name).into()),
        None => return Err(unknown_command(&call.engine.acl, request.clone())),
    };
    let has = |flags| command.flags.intersects(flags);
    match call.origin {
        Origin::Script if has(Flags::NOSCRIPT) => return Err(Rejection::InScript.into()),
        Origin::Client if call.needs_auth() && !has(Flags::NO_AUTH) => {
            return Err(Rejection::NoAuth.into());
        }
        Origin::Client if has(Flags::NO_MULTI) && call.client().transaction.is_some() => {
            return Err(Rejection::InTransaction.into());
        }
        _ if call.client().identity.is_checked => access::enforce(call, command, request)?,
        _ => {}
    }
    if call.engine.is_routed {
        routing::check(call, command, request)?;
    }
    let (engine, client) = (&*call.engine, call.client());
    let rejection = match call.origin {
        // `REPLICAOF` may have come earlier in this transaction.
        Origin::Transaction
            if engine.is_restricted && has(Flags::WRITE) && is_read_only(call, command) =>
        {
            Rejection::ReadOnly
        }
        Origin::Transaction | Origin::TimedOut => return Ok(command),
        Origin::Script if has(Flags::WRITE | Flags::MAY_REPLICATE) && call.script.is_read_only => {
            Rejection::WriteInReadOnlyScript
        }
        Origin::Script
            if command
                .spec
                .asks_to_block
                .is_some_and(|test| test(request.clone())) =>
        {
            Rejection::BlockInScript(command.spec.name)
        }
        _ if engine.is_restricted
            && let Err(stop) = check_state(call, command, request) =>
        {
            return Err(stop);
        }
        Origin::Client
            if client.modes.is_subscriber
                && !has(Flags::WHILE_SUBSCRIBED)
                && !client.output.is_resp3() =>
        {
            Rejection::WhileSubscribed(command.spec.name)
        }
        Origin::Client if engine.scripts.is_running() && !has(Flags::ALLOW_BUSY) => {
            engine.scripts.busy()
        }
        Origin::Client | Origin::Script | Origin::Woken => return Ok(command),
    };
    Err(rejection.into())
}

/// Why the server should fail a health check, if it should.
pub fn ailment(engine: &Engine) -> Option<&'static str> {
    let Engine {
        persistence,
        config,
        ..
    } = engine;
    let ailments = [
        (persistence.is_loading(), "the data is being loaded"),
        (
            persistence.refusal(config).is_some(),
            "the data cannot be written to disk",
        ),
        (
            engine.replication.is_stale() && !config.replica_serve_stale_data,
            "the link to the primary is down",
        ),
        (
            (engine.group.as_ref()).is_some_and(|it| it.status.leading_node().is_none()),
            "the group has no leader",
        ),
        (engine.scripts.is_running(), "a script is busy"),
    ];
    ailments
        .into_iter()
        .find_map(|(holds, text)| holds.then_some(text))
}

fn is_read_only(call: &Call, command: &Command) -> bool {
    call.engine.replication.is_replica()
        && (call.engine.config.replica_read_only || command.flags.contains(Flags::PRIMARY_ONLY))
        && !call.client().is_replaying()
}

fn check_state(call: &Call, command: &Command, request: &Args) -> Outcome {
    let (engine, client, flags) = (
        &*call.engine,
        call.client(),
        flags_of(call, command, request),
    );
    if client.is_replaying() {
        return Ok(());
    }
    if engine.group.is_some() {
        if command.flags.contains(Flags::LONE_SERVER) {
            return Err(Rejection::InGroup(command.spec.name).into());
        } else if client.identity.is_relayed
            && command.flags.contains(Flags::PER_NODE | Flags::ADMIN)
        {
            return Err(Rejection::ForOneNode(command.spec.name).into());
        }
    }
    if client.identity.takes_redirects
        && call.origin == Origin::Client
        && let Some(upstream) = &engine.replication.upstream
        && (flags.contains(Flags::WRITE)
            || (flags.contains(Flags::READONLY) && !client.modes.reads_from_replica))
    {
        return Err(Rejection::Redirect(upstream.address.0.clone(), upstream.address.1).into());
    }
    if client.modes.is_monitor
        && flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
    {
        return Err(Rejection::Monitoring.into());
    }
    // A script that has begun to write is not stopped halfway.
    let is_halfway = call.origin == Origin::Script && engine.scripts.has_written();
    let needs_memory = match (call.origin, &client.transaction) {
        (Origin::Script, _) => {
            flags.contains(Flags::DENYOOM) && !is_halfway && !call.script.has_header
        }
        (_, Some(_)) if !command.flags.contains(Flags::UNQUEUED) => true,
        _ => flags.contains(Flags::DENYOOM),
    };
    // What woke a waiter may have made room.
    if needs_memory
        && engine.eviction.is_out_of_memory
        && (call.origin != Origin::Woken || engine.used_memory() > engine.config.maxmemory)
        && (client.transaction.is_some()
            || !(command.spec.needs_no_memory)
                .is_some_and(|test| test(&engine.store, call.db, request.clone())))
    {
        return Err(Rejection::OutOfMemory.into());
    }

    if (flags.contains(Flags::WRITE) || command.flags.contains(Flags::HEALTH_CHECK))
        && !is_halfway
        && let Some(text) = engine.persistence.refusal(&engine.config)
    {
        return Err(Stop::Error(text.into()));
    }
    let (config, replication) = (&engine.config, &engine.replication);
    if flags.contains(Flags::WRITE) && replication.is_replica() {
        if is_read_only(call, command) {
            return Err(Rejection::ReadOnly.into());
        }
    } else if flags.contains(Flags::WRITE)
        && !is_halfway
        && config.min_replicas_max_lag > 0
        && replication.count_good(engine.store.now.instant(), config.min_replicas_max_lag)
            < config.min_replicas_to_write
    {
        return Err(Rejection::NoReplicas.into());
    }
    if replication.is_stale()
        && !config.replica_serve_stale_data
        && !flags.contains(Flags::STALE)
        && !command.flags.contains(Flags::RUNS_QUEUE)
    {
        return Err(Rejection::Stale.into());
    }
    if engine.persistence.is_loading() && !command.flags.contains(Flags::LOADING) {
        return Err(Rejection::Loading.into());
    }
    Ok(())
}

#[cold]
fn unknown_command(acl: &Acl, mut request: Args) -> Stop {
    let clip = |arg: &[u8], len: usize| {
        arg.iter()
            .copied()
            .take(len)
            .take_while(|&byte| byte != 0)
            .collect::<Vec<_>>()
    };
    let name = clip(request.next().unwrap_or_default(), MAX_QUOTED);
    if acl
        .names
        .find(&name)
        .is_some_and(|command| !command.subcommands.is_empty())
        && let Some(subcommand) = request.next()
    {
        let quoted = [
            &clip(subcommand, MAX_QUOTED)[..],
            &name.to_ascii_uppercase(),
        ];
        return Stop::quoting("ERR unknown subcommand '{}'. Try {} HELP.", &quoted);
    }
    if request.is_empty() {
        return Stop::quoting("ERR unknown command '{}'", &[&name]);
    }
    let mut args = Vec::new();
    while let (Some(arg), room @ 1..) = (request.next(), MAX_QUOTED.saturating_sub(args.len())) {
        args.extend([b"'", &clip(arg, room)[..], b"' "].concat());
    }
    Stop::quoting(
        "ERR unknown command '{}', with args beginning with: {}",
        &[&name, &args],
    )
}

/// Stops the calling client, if this request must wait for the pause to end.
#[cold]
pub fn hold_for_pause(call: &mut Call, command: Option<&Command>, request: &Args) -> bool {
    let Some(command) = command.filter(|_| call.client().role == Role::Normal) else {
        return false;
    };
    let mode = call
        .engine
        .pause
        .current
        .map_or(Mode::Write, |(mode, _)| mode);
    let is_refused = !command.spec.accepts(request.len())
        || call.needs_auth()
        || !access::is_permitted(call, command, request);
    let may_write =
        flags_of(call, command, request).intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    let is_paused = call.engine.pause.is_on() && (mode == Mode::All || may_write);
    let must_wait = !is_refused && (is_paused || routing::awaits_transfer(call, command, request));
    if must_wait && call.client().input.has_hung_up {
        closing::close(call.engine, call.id);
    } else if must_wait {
        call.client_mut().hold = Some(Hold::Pause);
        call.engine.pause.held.push(call.id);
    }
    must_wait
}
