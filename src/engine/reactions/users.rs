//! What follows for clients when a user changes.

use std::sync::Arc;

use super::closing;
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::state::acl::user::User;
use crate::engine::state::acl::{check, users};
use crate::engine::state::client::{Client, ClientId};
use crate::engine::state::clients::Clients;
use crate::engine::state::pubsub::PubSub;

/// Follows a `CONFIG SET`, which has replaced `old`.
pub fn reconfigure(engine: &mut Engine, old: &Config) {
    engine.acl.log.truncate(engine.config.access.log_max_len);
    if engine.config.requirepass != old.requirepass {
        let mut user = User::clone(engine.acl.default_user());
        user.set_only_password(&engine.config.requirepass);
        put(engine, user);
    }
}

/// Adds a user, or replaces the one of its name.
pub fn put(engine: &mut Engine, user: User) {
    let old = engine.acl.users.insert(user.name.clone(), Arc::new(user));
    engine.acl.note_default_user();
    if old.is_some_and(|old| Arc::strong_count(&old) > 1) {
        update_clients(engine, |_| true);
    }
}

/// Gives clients the present form of their users. It closes those whose user is gone or does not
/// `stay`, and the subscribers to what their user has lost.
pub fn update_clients(engine: &mut Engine, stays: impl Fn(&User) -> bool) {
    let outdated = |client: &Client| {
        let old = client.identity.user.as_ref()?;
        match engine.acl.users.get(&old.name).filter(|new| stays(new)) {
            Some(new) if Arc::ptr_eq(old, new) => None,
            new => Some((client.id, old.clone(), new.cloned())),
        }
    };
    let changes: Vec<_> = engine.clients.iter().filter_map(outdated).collect();
    for (id, old, new) in changes {
        let is_closed = (new.as_ref())
            .is_none_or(|new| loses_a_topic(&engine.clients, &engine.pubsub, id, &old, new));
        // The client may be in the middle of a transaction, whose rest must not run as anyone else.
        let nobody = || Arc::new(User::blank(&old.name, Default::default()));
        users::assign(&mut engine.clients[id], new.unwrap_or_else(nobody));
        if is_closed {
            closing::kill(engine, id);
        }
    }
}

fn loses_a_topic(clients: &Clients, pubsub: &PubSub, id: ClientId, old: &User, new: &User) -> bool {
    // Most changes leave the channels alone, and need not match every subscription again.
    let keeps_patterns = || {
        let mut news = new.selectors();
        old.selectors().all(|old| {
            (news.next())
                .is_some_and(|new| old.channel_patterns().all(|it| new.has_channel_pattern(it)))
        })
    };
    clients[id].modes.is_subscriber
        && !keeps_patterns()
        && (pubsub.subscriptions(id))
            .any(|(kind, name)| !new.selectors().any(|it| check::has_topic(it, kind, name)))
}
