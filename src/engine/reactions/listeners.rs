//! Passes the store's journal on to every subsystem that follows changes to keys.

use super::derived;
use crate::config::Config;
use crate::config::Notify;
use crate::engine::Engine;
use crate::engine::state::client::ClientId;
use crate::engine::state::clients::Clients;
use crate::engine::state::pubsub::Kind;
use crate::engine::state::pubsub::PubSub;
use crate::store::{Change, Class, DbIndex, Event};

/// Runs after each command, and after each step of expiry. `actor` sent the command.
#[inline]
pub fn notify(engine: &mut Engine, actor: Option<ClientId>) {
    if !engine.store.journal.is_empty() {
        drain(engine, actor);
    }
}

fn drain(engine: &mut Engine, actor: Option<ClientId>) {
    let mut changes = std::mem::take(&mut engine.changes);
    engine.store.journal.hand_over(&mut changes);
    if engine.locks.is_listening() {
        changes
            .iter()
            .for_each(|change| engine.locks.on_change(change, &mut engine.store));
    }
    if !engine.watches.is_empty() {
        changes
            .iter()
            .for_each(|change| engine.watches.on_change(change, &mut engine.store));
    }
    if !engine.waiters.is_empty() {
        changes
            .iter()
            .for_each(|change| engine.waiters.on_change(change));
    }
    if !engine.tracking.is_empty() {
        engine
            .tracking
            .on_changes(&changes, actor, &mut engine.clients, &mut engine.store);
    }
    if derived::is_announcing(&engine.config, &engine.pubsub) {
        for change in changes.iter() {
            if let Change::Key { db, key, event } = change {
                announce(
                    &mut engine.pubsub,
                    &mut engine.clients,
                    &engine.config,
                    db,
                    key,
                    event,
                );
            }
        }
    }
    changes.clear();
    engine.changes = changes;
    // With a log, the journal stays on whoever else stops listening.
    if !engine.store.replay.is_on {
        derived::refresh_journal(engine);
    }
}

/// Publishes the keyspace notifications that `notify-keyspace-events` asks for.
fn announce(
    pubsub: &mut PubSub,
    clients: &mut Clients,
    config: &Config,
    db: DbIndex,
    key: &[u8],
    event: Event,
) {
    let class = match event.class {
        Class::Generic => Notify::GENERIC,
        Class::String => Notify::STRING,
        Class::List => Notify::LIST,
        Class::Set => Notify::SET,
        Class::Hash => Notify::HASH,
        Class::SortedSet => Notify::SORTED_SET,
        Class::Stream => Notify::STREAM,
        Class::Array => Notify::ARRAY,
        Class::Expired => Notify::EXPIRED,
        Class::Evicted => Notify::EVICTED,
        Class::Miss => Notify::MISS,
        Class::New => Notify::NEW,
        Class::Unannounced => return,
    };
    let name = event.name.as_bytes();
    for (form, prefix, subject, message) in [
        (Notify::KEYSPACE, "keyspace", key, name),
        (Notify::KEYEVENT, "keyevent", name, key),
    ] {
        if config.notify_keyspace_events.contains(class | form) {
            let channel = [format!("__{prefix}@{db}__:").as_bytes(), subject].concat();
            pubsub.publish(clients, Kind::Channel, &channel, message);
        }
    }
}
