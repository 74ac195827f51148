//! The flags that follow from the state, and spare the hot path from working them out.
//!
//! Each is computed here and nowhere else. `dispatch` refreshes them after a server command, and a
//! duty after it has changed what they follow from.

use crate::config::{Config, Notify};
use crate::engine::context::Engine;
use crate::engine::state::hot_keys::HotKeys;
use crate::engine::state::monitoring::Monitoring;
use crate::engine::state::pubsub::PubSub;
use crate::extension::{Role, Topic};
use crate::store::Store;

pub fn refresh(engine: &mut Engine) {
    engine.is_restricted = is_restricted(engine);
    engine.is_routed = is_routed(engine);
    engine.monitoring.is_observed = is_observed(&engine.monitoring);
    engine.store.is_frozen = is_frozen(engine);
    refresh_journal(engine);
}

/// Keeps the journal on exactly if anyone listens. When the last listener leaves, it may stay on
/// until it is next drained.
pub fn refresh_journal(engine: &mut Engine) {
    engine.store.journal.hears_fields = wants_fields(&engine.config, &engine.pubsub);
    engine.store.journal.hears_lookups = wants_lookups(&engine.config, &engine.pubsub);
    engine.store.replay.is_on = engine.propagation.is_on();
    engine.store.journal.is_on = has_listener(engine);
}

/// For a caller that has just made a listener, and so knows the answer.
#[inline]
pub fn start_journal(store: &mut Store) {
    store.journal.is_on = true;
}

/// Whether the state of the server refuses any command. Only then are the details looked at.
pub fn is_restricted(engine: &Engine) -> bool {
    engine.config.maxmemory > 0
        || engine.config.min_replicas_to_write > 0
        || engine.replication.is_replica()
        || engine.group.is_some()
        || engine.monitoring.is_watched()
        || engine.persistence.is_loading()
        || engine.persistence.refusal(&engine.config).is_some()
}

pub fn is_routed(engine: &Engine) -> bool {
    engine.cluster.is_some() || !engine.transfers.is_empty()
}

/// Whether the server must change no key of its own accord.
pub fn is_frozen(engine: &Engine) -> bool {
    engine.pause.is_on() || engine.replication.is_replica() || follows_a_group(engine)
}

pub fn follows_a_group(engine: &Engine) -> bool {
    engine
        .group
        .as_ref()
        .is_some_and(|group| !group.is_leading())
}

/// Whether its own writes make a stream, for replicas or for a group's Raft log.
pub fn is_feeding(engine: &Engine) -> bool {
    engine.replication.is_feeding()
        || engine
            .group
            .as_ref()
            .is_some_and(|group| group.is_leading())
}

pub fn is_observed(monitoring: &Monitoring) -> bool {
    monitoring.is_watched()
        || monitoring.slot_stats.is_some()
        || monitoring.hot_keys.as_ref().is_some_and(HotKeys::is_active)
}

pub fn has_listener(engine: &Engine) -> bool {
    is_announcing(&engine.config, &engine.pubsub)
        || engine.propagation.is_on()
        || !engine.watches.is_empty()
        || !engine.waiters.is_empty()
        || !engine.tracking.is_empty()
        || engine.locks.is_listening()
        || engine.extensions.hears_keys
}

/// Whether keyspace notifications have anyone to go to.
pub fn is_announcing(config: &Config, pubsub: &PubSub) -> bool {
    config
        .notify_keyspace_events
        .intersects(Notify::KEYSPACE | Notify::KEYEVENT | Notify::FIELD_CHANNELS)
        && !pubsub.is_empty()
}

pub fn wants_fields(config: &Config, pubsub: &PubSub) -> bool {
    (config.notify_keyspace_events).intersects(Notify::FIELD_CHANNELS) && !pubsub.is_empty()
}

pub fn wants_lookups(config: &Config, pubsub: &PubSub) -> bool {
    is_announcing(config, pubsub)
        && config
            .notify_keyspace_events
            .intersects(Notify::MISS | Notify::NEW | Notify::OVERWRITTEN | Notify::TYPE_CHANGED)
}

/// Brings what follows from the server's role up to date.
pub fn update_role(engine: &mut Engine) {
    engine.propagation.replicas.is_on = is_feeding(engine);
    let replication = &engine.replication;
    engine.propagation.replicas.forget_selection();
    engine.config.replicaof = replication
        .upstream
        .as_ref()
        .map(|upstream| upstream.address.clone());
    tell_role(engine);
    refresh(engine);
}

/// For the extensions' hooks. Those for locks run only on the server that grants them.
pub fn tell_role(engine: &mut Engine) {
    let role = match &engine.group {
        Some(group) if group.is_leading() => Role::Leader,
        Some(_) => Role::Follower,
        None if engine.replication.is_replica() => Role::Replica,
        None => Role::Primary,
    };
    engine.extensions.on_role(role);
    engine.locks.news.is_on =
        matches!(role, Role::Primary | Role::Leader) && engine.extensions.hears(Topic::Lock);
}
