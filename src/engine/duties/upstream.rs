//! Being a replica: keeping a link to the primary, and applying its stream.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::{aof, downstream, failover, image};
use crate::config::OnReplayError;
use crate::engine::Engine;
use crate::engine::context::{Call, Host};
use crate::engine::dispatch::wake;
use crate::engine::reactions::derived::update_role;
use crate::engine::reactions::{closing, listeners};
use crate::engine::state::client::{ClientId, Peer, Replies, Role};
use crate::engine::state::upstream::{Link, Upstream};
use crate::files::LoadError;
use crate::psync::{Backlog, LinkError, LinkRequest, Synced};
use crate::rdb::Extras;
use crate::resp::{Mark, Reply};
use crate::store::Store;
use crate::text::Quoted;
use crate::text::number::parse_i64;

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let Engine {
        replication,
        config,
        store,
        ..
    } = engine;
    let Some(upstream) = replication.upstream.as_mut().filter(|upstream| matches!(upstream.link, Link::Down { retry_at } if store.now.instant() >= retry_at)) else { return };
    let is_syncing = Arc::<AtomicBool>::default();
    upstream.link = Link::Connecting(Arc::clone(&is_syncing));
    let credentials = [&config.masteruser, &config.masterauth]
        .into_iter()
        .filter(|word| !word.is_empty() && !config.masterauth.is_empty());
    host.link(Some(LinkRequest {
        host: upstream.address.0.clone(),
        port: upstream.address.1,
        timeout: Duration::from_secs(config.repl_timeout as u64),
        credentials: credentials.cloned().collect(),
        own_address: (
            config.replica_announce_ip.clone(),
            Some(config.replica_announce_port)
                .filter(|&port| port > 0)
                .unwrap_or(config.port),
        ),
        position: replication
            .backlog
            .as_ref()
            .map(|_| (replication.id.clone(), engine.propagation.replicas.offset())),
        is_failover: replication.failover.is_some(),
        databases: config.databases,
        has_slots: store.has_slots(),
        now: store.now,
        is_syncing,
    }));
}

pub fn link_failed(engine: &mut Engine, host: &mut dyn Host, error: &LinkError) {
    if let Some(upstream) = &mut engine.replication.upstream {
        tracing::warn!(
            "Cannot sync with the primary {}, and will try again: {error}",
            upstream.name()
        );
        upstream.error = Some(error.to_string());
        upstream.retry_later(error.is_lasting(), engine.store.now.instant());
    }
    failover::abort(engine, host, "the new primary did not take over");
}

/// Returns the client that the primary's stream belongs to.
pub fn link_established(
    engine: &mut Engine,
    host: &mut dyn Host,
    peer: Peer,
    synced: Synced,
) -> Option<ClientId> {
    let (mut db, is_full) = (
        engine.replication.upstream.as_ref()?.db,
        synced.snapshot.is_some(),
    );
    if let Some((store, extras, offset)) = synced.snapshot {
        let selected = extras
            .aux
            .iter()
            .find(|(name, _)| name == b"repl-stream-db");
        db = selected
            .and_then(|(_, number)| engine.store.index(parse_i64(number)?))
            .unwrap_or_default();
        if let Err(cause) = replace_data(engine, host, *store, &extras) {
            link_failed(engine, host, &LinkError::BadLibrary(cause));
            return None;
        }
        (engine.replication.id, engine.replication.backlog) = (synced.id, Some(Backlog::default()));
        engine.propagation.replicas.restart_at(offset);
    } else if synced.id != engine.replication.id {
        downstream::disconnect_all(engine);
        engine
            .replication
            .branch(synced.id, engine.propagation.replicas.offset());
    }

    let now = engine.store.now.instant();
    let id = engine.clients.add(peer, true, now);
    let (client, upstream) = (
        &mut engine.clients[id],
        engine.replication.upstream.as_mut()?,
    );
    (client.role, client.modes.replies, client.db) = (Role::Primary, Replies::Off, db);
    tracing::info!(
        "In sync with the primary {}, by {}",
        upstream.name(),
        if is_full { "a snapshot" } else { "its backlog" }
    );
    *upstream = Upstream {
        link: Link::Up {
            client: id,
            since: now,
        },
        backoff_millis: upstream.backoff_millis,
        ..Upstream::new(upstream.address.clone())
    };
    failover::end(engine);
    update_role(engine);
    acknowledge(engine);
    wake::serve(engine, host, true);
    Some(id)
}

/// Changes nothing unless all of the snapshot can be taken over.
fn replace_data(
    engine: &mut Engine,
    host: &mut dyn Host,
    store: Store,
    extras: &Extras,
) -> Result<(), String> {
    let old_functions = std::mem::take(&mut engine.scripts.functions);
    if let Err(cause) = image::load_functions(&mut engine.scripts, host, extras) {
        engine.scripts.functions = old_functions;
        engine.store.dispose(Some(store));
        return Err(cause);
    }
    downstream::disconnect_all(engine);
    engine.replication.forget_history();
    engine.store.replace_with(store);
    engine
        .cluster
        .iter_mut()
        .for_each(|it| it.membership.forget_moves());
    listeners::notify(engine, None);
    engine.replication.streamed_changes = engine.store.changes;
    image::load_locks(engine, extras);
    engine.locks.adopt_all(&mut engine.store);

    if engine.config.appendonly {
        aof::restart_log(engine);
    }
    Ok(())
}

/// Runs after each of the primary's commands, with its bytes and the start of its reply.
pub fn applied(call: &mut Call, bytes: &[u8], reply: &mut Reply, start: Mark) {
    let (engine, id) = (&mut *call.engine, call.id);
    let Some(upstream) = engine
        .replication
        .upstream
        .as_mut()
        .filter(|upstream| upstream.client() == Some(id))
    else {
        return;
    };
    if engine.clients[id].failures > 0 {
        let text = reply
            .since(start)
            .split(|&byte| byte == b'\n')
            .find(|line| line.starts_with(b"-"))
            .unwrap_or_default();
        // The rest of the line may quote the command's arguments.
        let end = memchr::memmem::find(text, b", with args").unwrap_or(text.len());
        return diverged(engine, id, &Quoted(text[..end].trim_ascii()).to_string());
    }
    if engine.clients[id].transaction.is_some() {
        upstream.unapplied.extend_from_slice(bytes);
    } else {
        engine
            .propagation
            .replicas
            .append(&std::mem::take(&mut upstream.unapplied));
        engine.propagation.replicas.append(bytes);
    }
}

/// The data can no longer be trusted to be the primary's, so only a snapshot will do.
pub fn diverged(engine: &mut Engine, id: ClientId, cause: &str) {
    if engine.config.propagation_error_behavior != OnReplayError::Recover {
        engine.persistence.failure = Some(LoadError::Diverged(cause.into()));
        engine.is_stopping = true;
        return closing::kill(engine, id);
    }
    tracing::warn!("The primary's stream cannot be applied, so a full sync follows: {cause}");
    if let Some(upstream) = &mut engine.replication.upstream {
        upstream.error = Some(format!("its stream cannot be applied: {cause}"));
    }
    downstream::disconnect_all(engine);
    engine.replication.forget_history();
    closing::kill(engine, id);
}

/// Tells the primary how much of its stream has been applied, and how much synced to the AOF.
pub fn acknowledge(engine: &mut Engine) {
    let Some((id, upstream)) = engine
        .replication
        .upstream
        .as_mut()
        .and_then(|upstream| Some((upstream.client()?, upstream)))
    else {
        return;
    };
    let (logging, latest) = (
        &engine.persistence.logging,
        (
            engine.propagation.log.offset(),
            engine.propagation.replicas.offset(),
        ),
    );
    if let Some((_, covered)) = [latest, upstream.checkpoint]
        .into_iter()
        .find(|&(offset, _)| logging.has_synced(offset))
    {
        (upstream.synced, upstream.checkpoint) = (covered, latest);
    }
    let words = [
        "REPLCONF",
        "ACK",
        &latest.1.to_string(),
        "FACK",
        &upstream.synced.to_string(),
    ]
    .map(String::from);
    engine
        .clients
        .output(id)
        .bulks(words[..if logging.is_sound() { 5 } else { 3 }].iter());
}

/// Runs once a second.
pub fn heartbeat(engine: &mut Engine) {
    let Some(id) = engine
        .replication
        .upstream
        .as_ref()
        .and_then(Upstream::client)
    else {
        return;
    };
    if engine
        .store
        .now
        .instant()
        .millis_since(engine.clients[id].active_at)
        / 1000
        > engine.config.repl_timeout
    {
        tracing::warn!("The primary has been silent for longer than repl-timeout");
        closing::kill(engine, id);
    }
    acknowledge(engine);
}
