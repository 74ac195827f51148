//! Passes the store's journal on to every subsystem that follows changes to keys.

use super::pubsub::Kind;
use super::{ClientId, Engine};
use crate::config::Notify;
use crate::store::{Change, Class, DbIndex, Event};

/// Runs after each command, and after each step of expiry. `actor` sent the command.
#[inline]
pub fn notify(engine: &mut Engine, actor: Option<ClientId>) {
    if !engine.store.journal.is_empty() {
        drain(engine, actor);
    }
}

/// Turns the journal on if anyone listens. A subsystem calls this when it starts to.
pub fn update(engine: &mut Engine) {
    let is_announcing = is_announcing(engine);
    engine.store.journal.hears_lookups = is_announcing
        && engine
            .config
            .notify_keyspace_events
            .intersects(Notify::MISS | Notify::NEW);
    engine.store.replay.is_on = engine.propagation.is_on();
    engine.store.journal.is_on = is_announcing
        || engine.store.replay.is_on
        || !engine.watches.is_empty()
        || !engine.waiters.is_empty()
        || !engine.tracking.is_empty()
        || engine.locks.is_listening();
}

fn is_announcing(engine: &Engine) -> bool {
    engine
        .config
        .notify_keyspace_events
        .intersects(Notify::KEYSPACE | Notify::KEYEVENT)
        && !engine.pubsub.is_empty()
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
    if is_announcing(engine) {
        for change in changes.iter() {
            if let Change::Key { db, key, event } = change {
                announce(engine, db, key, event);
            }
        }
    }
    changes.clear();
    engine.changes = changes;
    // With a log, the journal stays on whoever else stops listening.
    if !engine.store.replay.is_on {
        update(engine);
    }
}

/// Publishes the keyspace notifications that `notify-keyspace-events` asks for.
fn announce(engine: &mut Engine, db: DbIndex, key: &[u8], event: Event) {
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
        if engine.config.notify_keyspace_events.contains(class | form) {
            let channel = [format!("__{prefix}@{db}__:").as_bytes(), subject].concat();
            engine
                .pubsub
                .publish(&mut engine.clients, Kind::Channel, &channel, message);
        }
    }
}
