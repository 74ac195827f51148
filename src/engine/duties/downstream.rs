//! This server's replicas: bringing them up to date, and sending them the stream.

use bytes::Bytes;

use super::image;
use super::snapshot;
use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::reactions::closing;
use crate::engine::reactions::derived::update_role;
use crate::engine::state::client::{ClientId, Replies, Role};
use crate::engine::state::clients::Clients;
use crate::engine::state::job::LOCK_AUX;
use crate::engine::state::propagation::Propagation;
use crate::engine::state::replica::{FullSync, Replica, State};
use crate::engine::state::replication::Replication;
use crate::psync::{Backlog, random_id};
use crate::rdb::Dialect;
use crate::resp::{Reply, write_command};

/// Past this much unsent to any replica, the walk waits for it.
const MAX_UNSENT: usize = 4 << 20;

/// Makes a client a replica. `position` is the history and offset that it has, if it has said.
pub fn add(engine: &mut Engine, id: ClientId, position: Option<(&[u8], Option<u64>)>) {
    distribute(engine);
    let (offset, replication, client) = (
        engine.propagation.replicas.taken(),
        &mut engine.replication,
        &mut engine.clients[id],
    );
    (client.role, client.modes.replies) = (Role::Replica, Replies::Off);
    let mut greeting = replication.greetings.remove(&id).unwrap_or_default();
    greeting
        .address
        .get_or_insert_with(|| client.peer.host().into());
    // `valkey-cli --rdb` does not say what it is.
    greeting.has_version |= greeting.is_backup && engine.config.writes_for_valkey;
    if greeting.wants_only_functions {
        let bytes = image::of_functions(&engine.scripts, engine.store.now);
        let output = engine.clients.output(id);
        output.raw(format!("${}\r\n", bytes.len()).as_bytes());
        output.raw(&bytes);
        return closing::close(engine, id);
    }
    let mut replica = Replica {
        client: id,
        greeting,
        state: State::Waiting,
        is_old: position.is_none(),
        held: Reply::default(),
        applied: 0,
        synced: None,
        has_read: 0,
        has_ceiling: false,
        overrun: 0,
        heard_at: engine.store.now.instant(),
    };

    let missed = position.and_then(|(history, applied)| {
        let is_shared = history == replication.id.as_bytes()
            || replication
                .previous
                .as_ref()
                .is_some_and(|(id, end)| history == id.as_bytes() && applied <= Some(*end));
        let can_follow = replica.greeting.dialect() == Dialect::Redis
            || applied >= Some(replication.valkey_resumes_from);
        replication
            .backlog
            .as_ref()
            .filter(|_| is_shared && can_follow)?
            .last(offset.checked_sub(applied?)?)
    });
    if let Some(missed) = missed {
        let output = engine.clients.output(id);
        output.status(if replica.greeting.takes_new_id {
            format!("CONTINUE {}", replication.id)
        } else {
            "CONTINUE".into()
        });
        missed.iter().for_each(|bytes| output.raw(bytes));
        replica.go_online(output, engine.store.now.instant());
        replication.stats.partial_syncs += 1;
    } else {
        replication.stats.refused_partial_syncs +=
            u64::from(position.is_some_and(|(history, _)| history != b"?"));
        replication.stats.full_syncs += 1;
    }
    replication.replicas.push(replica);
    replication.had_replicas_at = engine.store.now.instant();
    if replication.backlog.is_none() {
        replication.forget_history();
        replication.backlog = Some(Backlog::default());
        update_role(engine);
    }
}

pub fn acknowledge(engine: &mut Engine, id: ClientId, applied: u64, synced: Option<u64>) {
    let Some(replica) = engine
        .replication
        .replicas
        .iter_mut()
        .find(|replica| replica.client == id)
    else {
        return;
    };
    (replica.applied, replica.synced, replica.heard_at) = (
        replica.applied.max(applied),
        replica.synced.max(synced),
        engine.store.now.instant(),
    );
    if let State::Loading = replica.state {
        replica.go_online(engine.clients.output(id), engine.store.now.instant());
    }
    // The ceiling in a snapshot is as old as the sync was long, and a partial sync has none.
    if replica.greeting.is_keylatch
        && !engine.store.is_frozen
        && !std::mem::replace(&mut replica.has_ceiling, true)
    {
        let note = engine.locks.ceiling_note(engine.store.now);
        announce(&mut engine.propagation, &["ECHO", &note]);
    }
    engine.waiters.note_acknowledgement();
}

/// Moves the stream's new bytes to the backlog and the replicas.
pub fn distribute(engine: &mut Engine) {
    let Engine {
        replication,
        propagation,
        clients,
        config,
        ..
    } = engine;
    let bytes = propagation.replicas.pending();
    if bytes.is_empty() {
        return;
    }
    replication
        .backlog
        .iter_mut()
        .for_each(|backlog| backlog.push(bytes, config.repl_backlog_size));
    for replica in replication
        .replicas
        .iter_mut()
        .filter(|replica| !replica.greeting.is_backup)
    {
        match replica.state {
            State::Waiting => {}
            State::Online => clients.deliver(replica.client, |output| output.raw(bytes)),
            State::Receiving(_) | State::Loading => {
                replica.held.raw(bytes);
                let limit = config.client_output_buffer_limit.replica.hard;
                if (limit > 0 && replica.held.len() >= limit) || replica.held.has_overflowed() {
                    replica.held.clear();
                    clients.cut_off(replica.client);
                }
            }
        }
    }
    propagation.replicas.take_pending();
}

pub fn disconnect_all(engine: &mut Engine) {
    distribute(engine);
    closing::kill_replicas_if(engine, |_| true);
}

pub fn has_room(replication: &Replication, clients: &Clients) -> bool {
    let mut receiving = replication
        .replicas
        .iter()
        .filter(|replica| matches!(replica.state, State::Receiving(_)));
    receiving.all(|replica| clients[replica.client].output.len() < MAX_UNSENT)
}

/// Sends a command that is for the replicas themselves.
fn announce(propagation: &mut Propagation, words: &[&str]) {
    let mut bytes = Vec::new();
    write_command(&mut bytes, words.iter().map(|word| word.as_bytes()));
    propagation.replicas.append(&bytes);
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if std::mem::take(&mut engine.replication.wants_acknowledgements)
        && engine.propagation.replicas.is_on
    {
        announce(&mut engine.propagation, &["REPLCONF", "GETACK", "*"]);
    }
    drop_unfit(engine);
    let has_any = |engine: &Engine, is_in: fn(&State) -> bool| {
        engine
            .replication
            .replicas
            .iter()
            .any(|replica| is_in(&replica.state))
    };
    if engine.replication.sync.is_some()
        && !has_any(engine, |state| matches!(state, State::Receiving(_)))
    {
        snapshot::abandon(engine);
    } else if !engine.store.is_capturing()
        && !engine.replication.is_stale()
        && has_any(engine, |state| matches!(state, State::Waiting))
    {
        begin_sync(engine);
    }
    let until = engine
        .replication
        .sync
        .as_ref()
        .map(|_| host.now().micros + SLICE_MICROS);
    while engine.replication.sync.is_some()
        && send_snapshot(engine)
        && Some(host.now().micros) < until
    {}
}

/// Valkey passes over a command that it does not know, and so would seem to follow. Once the data
/// has what it cannot hold, it is made to ask for a snapshot, which is refused with the reason.
#[inline]
fn drop_unfit(engine: &mut Engine) {
    let is_valkey =
        |replica: &&Replica| replica.is_online() && replica.greeting.dialect() == Dialect::Valkey;
    if let Some(replica) = engine.replication.replicas.iter().find(is_valkey)
        && let Err(unfit) = image::version(&engine.store, &engine.scripts, Dialect::Valkey)
    {
        tracing::warn!("Dropping replica {}: {unfit}", replica.name());
        let id = replica.client;
        engine.replication.valkey_resumes_from = engine.propagation.replicas.offset() + 1;
        closing::kill(engine, id);
    }
}

/// Begins a snapshot for the first replica that waits, and for the others of its dialect.
fn begin_sync(engine: &mut Engine) {
    let is_waiting = |replica: &Replica| matches!(replica.state, State::Waiting);
    let Some(first) = engine.replication.replicas.iter().find(|it| is_waiting(it)) else {
        return;
    };
    let (id, dialect) = (first.client, first.greeting.dialect());
    let version = match image::version(&engine.store, &engine.scripts, dialect) {
        Ok(version) => version,
        Err(unfit) => {
            if engine
                .replication
                .unfit_warnings
                .admit(engine.store.now.instant())
                .is_some()
            {
                tracing::warn!("Replica {} cannot be synced: {unfit}", first.name());
            }
            engine.clients.output(id).error(format!("ERR {unfit}"));
            return closing::close(engine, id);
        }
    };
    distribute(engine);
    engine.propagation.replicas.forget_selection();
    let (offset, mark) = (engine.propagation.replicas.taken(), random_id());
    // A replica cannot add a `SELECT` to the stream that it passes on.
    let db = engine
        .replication
        .upstream
        .as_ref()
        .map(|upstream| upstream.db(&engine.clients))
        .unwrap_or_default();
    let image = image::begin_in(
        engine,
        version,
        &[
            ("repl-stream-db", db.to_string()),
            ("repl-id", engine.replication.id.clone()),
            ("repl-offset", offset.to_string()),
            (LOCK_AUX, engine.locks.ceiling_note(engine.store.now)),
        ],
    );
    for replica in engine
        .replication
        .replicas
        .iter_mut()
        .filter(|replica| is_waiting(replica) && replica.greeting.dialect() == dialect)
    {
        tracing::info!("Sending a snapshot to replica {}", replica.name());
        let output = engine.clients.output(replica.client);
        if !replica.is_old {
            output.status(format!("FULLRESYNC {} {offset}", engine.replication.id));
        }
        if replica.greeting.takes_mark {
            output.raw(format!("$EOF:{mark}\r\n").as_bytes());
        }
        replica.state = State::Receiving((!replica.greeting.takes_mark).then(Reply::default));
    }
    engine.replication.sync = Some(FullSync { image, mark });
}

/// Sends the next piece. Returns whether the replicas can take more.
fn send_snapshot(engine: &mut Engine) -> bool {
    let walks = has_room(&engine.replication, &engine.clients);
    let Engine {
        replication,
        store,
        locks,
        clients,
        config,
        ..
    } = engine;
    let Some(sync) = &mut replication.sync else {
        return false;
    };
    let (bytes, is_last) = (
        Bytes::from(sync.image.next(store, locks, walks)),
        !store.is_capturing(),
    );
    if bytes.is_empty() {
        return walks;
    }
    for replica in &mut replication.replicas {
        let State::Receiving(collected) = &mut replica.state else {
            continue;
        };
        let output = clients.output(replica.client);
        let is_behind = !walks && output.len() >= MAX_UNSENT;
        replica.overrun = if is_behind {
            replica.overrun + bytes.len()
        } else {
            0
        };
        collected.as_mut().unwrap_or(output).raw_shared(&bytes);
        let is_lost = (1..=replica.overrun)
            .contains(&config.client_output_buffer_limit.replica.hard)
            || output.has_overflowed()
            || collected.as_ref().is_some_and(Reply::has_overflowed);
        match collected {
            _ if is_lost => clients.cut_off(replica.client),
            _ if !is_last => continue,
            Some(snapshot) => {
                output.raw(format!("${}\r\n", snapshot.len()).as_bytes());
                output.append(snapshot);
                replica.go_online(output, store.now.instant());
            }
            None => {
                output.raw(sync.mark.as_bytes());
                replica.state = State::Loading;
            }
        }
        if replica.greeting.is_backup {
            clients[replica.client].close();
        }
    }
    replication.sync.take_if(|_| is_last);
    walks
}

/// Runs once a second.
pub fn heartbeat(engine: &mut Engine) {
    let Engine {
        replication,
        config,
        clients,
        ..
    } = engine;
    let (now, mut silent) = (engine.store.now.instant(), Vec::new());
    for replica in &mut replication.replicas {
        let client = &clients[replica.client];
        let has_read_more =
            std::mem::replace(&mut replica.has_read, client.delivery.sent) != client.delivery.sent;
        let heard_at = match replica.state {
            // Here only reading is a sign of life, since other snapshots wait for this one.
            State::Receiving(None)
                if has_read_more || (client.output.is_empty() && !client.delivery.is_lent) =>
            {
                replica.heard_at = now;
                now
            }
            State::Waiting | State::Receiving(Some(_)) => {
                clients.output(replica.client).raw(b"\n");
                now
            }
            State::Online if replica.is_old => now,
            State::Online | State::Receiving(None) => replica.heard_at,
            State::Loading => clients[replica.client].active_at,
        };
        if now.millis_since(heard_at) / 1000 > config.repl_timeout {
            tracing::warn!(
                "Dropping replica {}, which has been silent for longer than repl-timeout",
                replica.name()
            );
            silent.push(replica.client);
        }
    }
    closing::kill_replicas_if(engine, |replica| silent.contains(&replica.client));

    let (replication, config) = (&mut engine.replication, &engine.config);
    if !replication.replicas.is_empty() || replication.is_replica() {
        replication.had_replicas_at = now;
    }
    let seconds_since = |then| now.millis_since(then) / 1000;
    if config.repl_backlog_ttl > 0
        && seconds_since(replication.had_replicas_at) > config.repl_backlog_ttl
    {
        replication.forget_history();
        update_role(engine);
    } else if !replication.replicas.is_empty()
        && !engine.store.is_frozen
        && seconds_since(replication.pinged_at) >= config.repl_ping_replica_period
    {
        replication.pinged_at = now;
        announce(&mut engine.propagation, &["PING"]);
    }
}
