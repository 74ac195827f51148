//! Whether a request's keys are this node's to serve, and if not, where its client is sent.

use crate::cluster::{Flags as NodeFlags, ME};
use crate::commands::{Outcome, ReplyError};
use crate::engine::context::{Call, Engine, Origin};
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::Client;
use crate::engine::state::cluster::{Cluster, Redirection};
use crate::engine::state::waiters::Parked;
use crate::resp::Args;
use crate::store::DbIndex;
use crate::text::slot::slot_of;

#[derive(Debug, thiserror::Error)]
enum ScriptError {
    #[error("ERR Script attempted to access a non local key in a cluster node")]
    NotLocal,
    #[error("ERR Script attempted to access keys that do not hash to the same slot")]
    OtherSlot,
    #[error(
        "ERR Command '{0}' in script attempted to access keys that don't hash to the same slot"
    )]
    CrossSlot(&'static str),
    #[error(
        "ERR Unable to execute multiple keys command '{0}' in script because undeclared keys were accessed during rehashing of the slot"
    )]
    Split(&'static str),
    #[error("ERR Script attempted to access a slot not served")]
    Unserved,
    #[error("ERR Script attempted to access a key while the cluster is down")]
    Down,
    #[error(
        "ERR Script attempted to execute a write command while the cluster is down and readonly"
    )]
    DownForWrites,
    #[error("TRYAGAIN Script attempted to access an undeclared key while MIGRATE is moving it")]
    UnderWay,
}

impl ReplyError for ScriptError {}

/// Shows `each` the request, or for `EXEC` those that it will run.
#[inline]
pub fn each_request(
    client: &Client,
    command: &Command,
    request: &Args,
    mut each: impl FnMut(&Command, &Args),
) {
    match &client.transaction {
        Some(transaction) if command.flags.contains(Flags::RUNS_QUEUE) => {
            let mut args = transaction.args.args();
            for &(command, len) in &transaction.commands {
                each(command, &args.split_off(len).unwrap_or_default());
            }
        }
        _ => each(command, request),
    }
}

/// Whether a client's request must wait until `MIGRATE` has done with a key.
pub fn awaits_transfer(call: &Call, command: &Command, request: &Args) -> bool {
    let mut awaits = false;
    each_request(call.client(), command, request, |command, request| {
        awaits |= call.engine.transfers.conflicts_with(command, request);
    });
    awaits
}

#[inline]
pub fn check(call: &mut Call, command: &Command, request: &Args) -> Outcome {
    let Engine {
        cluster,
        clients,
        transfers,
        store,
        ..
    } = &mut *call.engine;
    match call.origin {
        // A transaction has been routed as a whole.
        Origin::Transaction | Origin::TimedOut => return Ok(()),
        _ if call.manner.is_replayed => return Ok(()),
        Origin::Script if transfers.conflicts_with(command, request) => {
            return Err(ScriptError::UnderWay.into());
        }
        Origin::Client | Origin::Script | Origin::Woken => {}
    }
    let (Some(cluster), client) = (cluster, &mut clients[call.id]) else {
        return Ok(());
    };
    if call.origin == Origin::Client {
        // `ASKING` covers the next command, and all of a transaction that this begins or is in.
        let modes = &mut client.modes;
        modes.is_asking = std::mem::take(&mut modes.will_ask)
            || (modes.is_asking && client.transaction.is_some());
    }
    let (mut first, mut is_cross_slot) = (None, false);
    each_request(client, command, request, |command, request| {
        command.spec.each_key(request, |key| {
            let slot = slot_of(key);
            is_cross_slot |= *first.get_or_insert(slot) != slot;
        })
    });
    let Some(slot) = first else { return Ok(()) };
    if is_cross_slot || !cluster.membership.serves(slot, store.now.instant()) {
        route(call, command, request, slot, is_cross_slot)?;
    }
    if call.script.keeps_to_one_slot && *call.script.slot.get_or_insert(slot) != slot {
        return Err(ScriptError::OtherSlot.into());
    }
    Ok(())
}

#[cold]
fn route(
    call: &Call,
    command: &Command,
    request: &Args,
    slot: u16,
    is_cross_slot: bool,
) -> Outcome {
    let Some(cluster) = &call.engine.cluster else {
        return Ok(());
    };
    let redirection = match cluster.membership.owner(slot) {
        Some(_) if is_cross_slot => Redirection::CrossSlot,
        _ => match find_redirection(call, cluster, command, request, slot) {
            Some(redirection) => redirection,
            None => return Ok(()),
        },
    };
    if call.origin != Origin::Script {
        return Err(redirection.into());
    }
    Err(match redirection {
        Redirection::Moved(..) | Redirection::Ask(..) => ScriptError::NotLocal,
        Redirection::Split => ScriptError::Split(command.spec.name),
        Redirection::CrossSlot => ScriptError::CrossSlot(command.spec.name),
        Redirection::Unserved => ScriptError::Unserved,
        Redirection::Down => ScriptError::Down,
        Redirection::DownForWrites => ScriptError::DownForWrites,
    }
    .into())
}

fn find_redirection(
    call: &Call,
    cluster: &Cluster,
    command: &Command,
    request: &Args,
    slot: u16,
) -> Option<Redirection> {
    let (engine, client, membership) = (&*call.engine, call.client(), &cluster.membership);
    let Some(owner) = membership.owner(slot) else {
        return Some(Redirection::Unserved);
    };
    let (is_channel, settings) = (command.flags.contains(Flags::PUBSUB), membership.settings());
    let (mut flags, mut keys, mut missing) = (Flags::empty(), Vec::new(), 0);
    each_request(client, command, request, |command, request| {
        flags |= engine.scripts.flags_of(command, request);
        if !command.flags.contains(Flags::PUBSUB) {
            command.spec.each_key(request, |key| {
                missing += usize::from(engine.store.peek(DbIndex::default(), key).is_none());
                keys.push(crate::text::digest(key));
            });
        }
    });
    let is_write = flags.contains(Flags::WRITE);
    match () {
        () if membership.is_up(engine.store.now.instant()) => {}
        () if is_channel && settings.allow_pubsubshard_when_down => {}
        () if is_channel || !settings.allow_reads_when_down => return Some(Redirection::Down),
        () if is_write => return Some(Redirection::DownForWrites),
        () => {}
    }
    let is_primary = membership.me().is(NodeFlags::PRIMARY);
    let serves = owner == ME
        || (owner == membership.head_of(ME)
            && !is_write
            && (client.modes.reads_from_replica || is_channel));
    let target = membership.migrating_to(slot).filter(|_| serves);
    let is_importing = is_primary && membership.is_importing(slot);
    let is_asking = client.modes.is_asking || command.flags.contains(Flags::IMPORTS_KEY);
    match target {
        _ if command.flags.contains(Flags::EXPORTS_KEYS) && (serves || is_importing) => None,
        Some(_) if missing > 0 && missing < keys.len() => Some(Redirection::Split),
        Some(target) if missing > 0 => Some(Redirection::Ask(
            slot,
            cluster.endpoint(target, client.peer.is_tls),
        )),
        _ if serves => None,
        _ if is_importing && is_asking => {
            (missing > 0 && keys.iter().any(|key| *key != keys[0])).then_some(Redirection::Split)
        }
        _ => Some(Redirection::Moved(
            slot,
            cluster.endpoint(owner, client.peer.is_tls),
        )),
    }
}

/// Why a client can no longer wait for its keys on this node, if it cannot.
pub fn displacement(engine: &Engine, client: &Client, parked: &Parked) -> Option<Redirection> {
    let (cluster, slot) = (
        engine.cluster.as_ref()?,
        slot_of(parked.wait.states().next()?.0),
    );
    let membership = &cluster.membership;
    let reads_here =
        client.modes.reads_from_replica && !parked.command.flags.contains(Flags::WRITE);
    match membership.owner(slot) {
        None => Some(Redirection::Unserved),
        Some(_) if !membership.is_up(engine.store.now.instant()) => Some(Redirection::Down),
        Some(ME) => None,
        Some(owner) if reads_here && owner == membership.head_of(ME) => None,
        Some(_) if membership.is_importing(slot) && membership.me().is(NodeFlags::PRIMARY) => None,
        Some(owner) => Some(Redirection::Moved(
            slot,
            cluster.endpoint(owner, client.peer.is_tls),
        )),
    }
}
