//! Keeping the server in line with its place in a cluster: its role, its keys, its waiters and its tokens.

use std::io;

use super::{role, settings, timers, tokens};
use crate::cluster::{Local, ME, Membership, Settings, SlotChange};
use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::dispatch::{routing, wake};
use crate::engine::reactions::{listeners, pause};
use crate::engine::state::cluster::Cluster;
use crate::engine::state::pause::Reason;
use crate::engine::state::propagation::Targets;
use crate::engine::state::pubsub::Kind;
use crate::files::{LoadError, NodesFile};
use crate::store::{DbIndex, Manner, Store};
use crate::text::slot::{SLOTS, slot_of};
use crate::time::{Instant, Now};

/// Keys of a lost slot that are deleted between two looks at the clock.
const TRIM_STEP: usize = 128;

/// Reads `nodes.conf`, before any data is loaded.
pub fn open(engine: &mut Engine) -> Result<(), LoadError> {
    let (config, now) = (&engine.config, engine.store.now);
    if !config.cluster.enabled {
        return Ok(());
    } else if config.replicaof.is_some() {
        return Err(LoadError::Unfit(
            "replicaof",
            "it is not allowed in cluster mode; use CLUSTER REPLICATE".into(),
        ));
    } else if let Some((name, cause)) = config.unfit_for_cluster() {
        return Err(LoadError::Unfit(name, cause));
    }
    let bus_port = config.bus_port().unwrap_or_default();
    let (file, text) = NodesFile::open(config.dir.join(&config.cluster.config_file))?;
    let membership =
        Membership::from_file(&text, Settings::new(config, bus_port), now).map_err(|fault| {
            let advice = "Mend it; or delete it, and this starts as a new node";
            LoadError::Io(
                file.path.clone(),
                io::Error::other(format!("{fault}. {advice}")),
            )
        })?;
    match text.trim_ascii() {
        b"" => tracing::info!(
            "{:?} is missing or empty, so this is a new node, {}",
            file.path,
            membership.me().id
        ),
        _ => tracing::info!("This is node {} of a cluster", membership.me().id),
    }
    engine.config.replicaof = membership
        .upstream()
        .map(|(host, port)| (host.into(), port));
    (engine.config.databases, engine.store) = (1, Store::new(1, now));
    engine.store.index_slots();
    engine.cluster = Some(Box::new(Cluster {
        membership,
        file,
        bus_port,
        revision: 0,
        has_checked_keys: false,
        told: Vec::new(),
    }));
    settings::apply_config(engine);
    role::start(engine);
    save(engine)
}

/// The membership, once it has been told the time and how the server stands.
pub fn observe(engine: &mut Engine, now: Now) -> Option<&mut Membership> {
    let cluster = engine.cluster.as_mut()?;
    let upstream = engine.replication.upstream.as_ref();
    let heard_at = upstream.and_then(|it| {
        it.client()
            .map(|id| engine.clients[id].active_at)
            .or(it.lost_at)
    });
    // Until its first sync, a replica's offset is not one in its primary's stream.
    let has_offset = upstream.is_none() || heard_at.is_some();
    let local = Local {
        offset: if has_offset {
            engine.propagation.replicas.offset()
        } else {
            0
        },
        data_age: heard_at.map(|at| now.instant().millis_since(at)),
        is_paused: engine.pause.has(Reason::Handover)
            && engine.transfers.is_empty()
            && !engine.scripts.is_running(),
        is_loading: engine.persistence.is_loading(),
        last_token: engine.locks.tokens.last(),
        max_token: engine.locks.tokens.most_credible(now),
    };
    cluster.membership.observe(now, local);
    Some(&mut cluster.membership)
}

pub fn next_deadline(engine: &Engine) -> Instant {
    match &engine.cluster {
        None => Instant::NEVER,
        Some(cluster) if !cluster.membership.lost.is_empty() && may_trim(engine) => {
            Instant::default()
        }
        Some(cluster) => cluster.membership.next_tick(),
    }
}

/// Runs in every turn of the loop.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.cluster.is_none() {
        return;
    }
    check_keys(engine);
    let now = engine.clock.at(host.now());
    observe(engine, now).into_iter().for_each(Membership::tick);
    reconcile(engine, host);
    tell_new_replicas(engine);
    engine.propagation.end_unit();
    trim(engine, host);
}

/// Runs before any output is sent. What the node cannot remember, it must not tell, so it stops.
pub fn commit(engine: &mut Engine) {
    let Some(cluster) = &mut engine.cluster else {
        return;
    };
    for it in std::mem::take(&mut cluster.membership.published) {
        let kind = if it.is_sharded {
            Kind::Shard
        } else {
            Kind::Channel
        };
        engine
            .pubsub
            .publish(&mut engine.clients, kind, &it.channel, &it.message);
    }
    if cluster.membership.needs_saving()
        && engine.persistence.failure.is_none()
        && let Err(error) = save(engine)
    {
        (engine.persistence.failure, engine.is_stopping) = (Some(error), true);
    }
}

pub fn save(engine: &mut Engine) -> Result<(), LoadError> {
    if let Some(cluster) = &mut engine.cluster {
        cluster
            .file
            .save(&engine.persistence.disk, &cluster.membership.to_file())?;
        cluster.membership.saved();
    }
    Ok(())
}

fn check_keys(engine: &mut Engine) {
    if let Some(cluster) = engine
        .cluster
        .as_mut()
        .filter(|_| !engine.persistence.is_loading())
        && !std::mem::replace(&mut cluster.has_checked_keys, true)
    {
        let slots = (0..SLOTS as u16).filter(|&slot| engine.store.count_in_slot(slot) > 0);
        cluster.membership.account_for(slots);
    }
}

/// Acts on what the membership has decided. That waits for the end of a script, and of loading.
pub fn reconcile(engine: &mut Engine, host: &mut dyn Host) {
    if engine.scripts.is_running() || engine.persistence.is_loading() {
        return;
    }
    catch_up_tokens(engine);
    let Some(cluster) = &mut engine.cluster else {
        return;
    };
    let (revision, holds_writes) = (
        cluster.membership.revision(),
        cluster.membership.holds_writes(),
    );
    if std::mem::replace(&mut cluster.revision, revision) != revision {
        // Before the role changes, so that they hear where to go.
        redirect_waiters(engine);
        end_subscriptions(engine);
    }
    take_role(engine, host);
    if holds_writes != engine.pause.has(Reason::Handover) {
        if holds_writes {
            timers::release_before_leaving(engine);
        }
        pause::hold_writes(engine, Reason::Handover, holds_writes);
    }
}

fn take_role(engine: &mut Engine, host: &mut dyn Host) {
    let wanted = engine
        .cluster
        .as_ref()
        .and_then(|it| it.membership.upstream());
    let current = engine
        .replication
        .upstream
        .as_ref()
        .map(|it| (it.address.0.as_str(), it.address.1));
    match wanted {
        _ if wanted == current => {}
        None => role::promote(engine, host),
        Some(("", _)) if current.is_some() => {}
        Some((name, port)) => role::follow(engine, host, (name.into(), port)),
    }
}

/// Passes a `CLUSTER SETSLOT` on, as Valkey does. A replica that took over in the middle of a move would
/// otherwise take the locks that have left for free. Redis as a replica would log it as an error.
pub fn tell_replicas(engine: &mut Engine, slot: u16, change: SlotChange) {
    let Some(cluster) = &engine.cluster else {
        return;
    };
    if engine
        .replication
        .replicas
        .iter()
        .all(|it| it.greeting.is_keylatch || it.greeting.is_backup)
    {
        let (action, node) = match change {
            SlotChange::Migrating(key) => ("MIGRATING", Some(key)),
            SlotChange::Importing(key) => ("IMPORTING", Some(key)),
            SlotChange::Node(key) => ("NODE", Some(key)),
            SlotChange::Stable => ("STABLE", None),
        };
        let slot = slot.to_string();
        let mut words = ["CLUSTER", "SETSLOT", &slot, action]
            .map(str::as_bytes)
            .to_vec();
        words.extend(node.map(|key| cluster.membership.node(key).id.as_ref()));
        engine
            .propagation
            .send(Targets::REPLICAS, DbIndex::default(), &words);
    }
}

/// A snapshot says nothing of the moves that are under way.
fn tell_new_replicas(engine: &mut Engine) {
    let Some(cluster) = &mut engine.cluster else {
        return;
    };
    let online = engine
        .replication
        .replicas
        .iter()
        .filter(|it| it.is_online())
        .map(|it| it.client);
    if online.clone().any(|id| !cluster.told.contains(&id)) {
        cluster.told = online.collect();
        for (slot, change) in cluster.membership.moves().collect::<Vec<_>>() {
            tell_replicas(engine, slot, change);
            engine.propagation.end_unit();
        }
    }
}

fn redirect_waiters(engine: &mut Engine) {
    let displaced: Vec<_> = (engine.waiters.parked.iter())
        .filter_map(|(&id, parked)| {
            Some((
                id,
                routing::displacement(engine, &engine.clients[id], parked)?,
            ))
        })
        .collect();
    for (id, redirection) in displaced {
        wake::interrupt(engine, id, |_, reply| reply.error(redirection.to_string()));
    }
}

/// Unsubscribes clients from the shard channels that have left this shard, and tells them so.
fn end_subscriptions(engine: &mut Engine) {
    let Engine {
        cluster: Some(cluster),
        pubsub,
        clients,
        ..
    } = engine
    else {
        return;
    };
    let membership = &cluster.membership;
    let is_here = |slot| {
        membership.owner(slot) == Some(membership.head_of(ME)) || membership.is_importing(slot)
    };
    let gone: Vec<_> = (pubsub.topics[Kind::Shard as usize].iter())
        .filter(|(name, _)| !is_here(slot_of(name)))
        .flat_map(|(name, ids)| ids.iter().map(move |&id| (id, name.clone())))
        .collect();
    for (id, name) in gone {
        pubsub.remove(id, Kind::Shard, &name);
        let left = pubsub.count(id, Kind::Shard);
        clients[id].modes.is_subscriber = pubsub.subscriptions(id).next().is_some();
        clients.deliver(id, |output| {
            output.push(3);
            output.bulk("sunsubscribe");
            output.bulk(&name);
            output.count(left);
        });
    }
}

/// Puts this node's fencing tokens past those of the others, as far as they are known.
fn catch_up_tokens(engine: &mut Engine) {
    let Some(cluster) = &mut engine.cluster else {
        return;
    };
    let (now, (token, must_leap)) = (engine.store.now, cluster.membership.take_tokens());
    if !engine.locks.tokens.pass(token, now) && !must_leap {
        return;
    } else if must_leap {
        engine.locks.tokens.leap(now);
    }
    // If that fails, the next grant tries again, and is refused.
    let _ = tokens::secure(engine, engine.locks.tokens.known());
    if !engine.store.is_frozen {
        let note = engine.locks.ceiling_note(now);
        engine
            .propagation
            .send_note(Targets::REPLICAS, DbIndex::default(), note.as_bytes());
    }
}

/// Whether a new token for this key would be greater than any that another node has granted for it.
pub fn may_grant(engine: &mut Engine, key: &[u8]) -> bool {
    catch_up_tokens(engine);
    engine
        .cluster
        .as_ref()
        .is_none_or(|it| it.membership.is_settled() || it.membership.may_grant(slot_of(key)))
}

fn may_trim(engine: &Engine) -> bool {
    !engine.store.is_frozen && !engine.persistence.is_loading()
}

/// Deletes the keys of the slots that other nodes have taken, for one turn.
fn trim(engine: &mut Engine, host: &mut dyn Host) {
    let mut until = None;
    while may_trim(engine)
        && let Some(cluster) = &mut engine.cluster
        && let Some(&slot) = cluster.membership.lost.last()
        && host.now().micros < *until.get_or_insert_with(|| host.now().micros + SLICE_MICROS)
    {
        if !engine
            .store
            .db_in(DbIndex::default(), Manner::REPLAYED)
            .trim_slot(slot, TRIM_STEP)
        {
            cluster.membership.lost.pop();
        }
        pass_on_deletions(engine);
        wake::pass_on(engine, host);
    }
}

/// Deletes at once what is left of lost slots that are about to come back.
pub fn finish_trim(engine: &mut Engine, is_chosen: impl Fn(u16) -> bool) {
    let Some(cluster) = &mut engine.cluster else {
        return;
    };
    for slot in cluster
        .membership
        .lost
        .extract_if(.., |slot| is_chosen(*slot))
    {
        engine
            .store
            .db_in(DbIndex::default(), Manner::REPLAYED)
            .trim_slot(slot, usize::MAX);
    }
    pass_on_deletions(engine);
}

fn pass_on_deletions(engine: &mut Engine) {
    engine
        .propagation
        .send_effects(Targets::all(), &mut engine.store, Manner::REPLAYED);
    listeners::notify(engine, None);
}
