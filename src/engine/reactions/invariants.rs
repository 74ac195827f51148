//! What must be true between two turns of the loop. Debug builds and every simulation check it.

use super::derived;
use crate::engine::context::Engine;
use crate::engine::state::client::{Activity, Client, Hold, Role, Route};
use crate::engine::state::locks::grants::Locks;
use crate::engine::state::pause::Reason;
use crate::store::Store;
use crate::time::Instant;

/// So that a test with a crowd of clients or locks does not take quadratic time.
const MAX_CHECKED: usize = 64;

/// # Panics
/// If a flag, a count or a cross-reference disagrees with the state that it follows from.
pub fn check(engine: &Engine) {
    check_flags(engine);
    engine.store.check_slots();
    check_locks(&engine.locks, &engine.store);
    if engine.clients.len() <= MAX_CHECKED {
        engine.clients.check();
        engine.waiters.check();
        check_references(engine);
        engine
            .clients
            .iter()
            .for_each(|client| check_client(engine, client));
    }
}

fn check_flags(engine: &Engine) {
    let Engine {
        store,
        replication,
        propagation,
        config,
        ..
    } = engine;
    assert_eq!(engine.is_restricted, derived::is_restricted(engine));
    assert_eq!(engine.is_routed, derived::is_routed(engine));
    assert_eq!(store.is_frozen, derived::is_frozen(engine));
    assert_eq!(store.replay.is_on, propagation.is_on());
    assert!(store.journal.is_on || !derived::has_listener(engine));
    assert!(store.journal.hears_fields || !derived::wants_fields(config, &engine.pubsub));
    assert!(store.journal.hears_lookups || !derived::wants_lookups(config, &engine.pubsub));
    assert!(store.journal.is_empty(), "a change has not been passed on");
    assert_eq!(
        engine.monitoring.is_observed,
        derived::is_observed(&engine.monitoring)
    );
    assert!(!engine.scripts.is_running());
    assert!(engine.extensions.hook_client.is_none());
    assert_eq!(
        engine.pause.has(Reason::Transfer),
        !engine.transfers.is_empty()
    );
    assert_eq!(store.has_slots(), engine.cluster.is_some());
    assert_eq!(propagation.replicas.is_on, derived::is_feeding(engine));
    assert_eq!(
        config.replicaof.as_ref(),
        replication.upstream.as_ref().map(|it| &it.address)
    );
    assert!(store.is_capturing() || !(engine.is_snapshot_abandoned || replication.sync.is_some()));
}

/// A grant's key holds its owner, and its token is one that has been counted.
fn check_locks(locks: &Locks, store: &Store) {
    for db in store
        .indexes_in_use()
        .filter(|_| locks.len() <= MAX_CHECKED)
    {
        for (key, grant) in locks.iter(db) {
            let view = store.peek_from(Instant::DAWN, db, key);
            let owner = view
                .and_then(|view| view.string().ok())
                .expect("a grant has a key");
            if let Some(token) = grant.token {
                assert!(grant.is_to(&owner) && token <= locks.tokens.known());
            }
        }
    }
}

/// No subsystem remembers a client that is gone.
fn check_references(engine: &Engine) {
    let replication = &engine.replication;
    let ids = (engine.waiters.clients())
        .chain(engine.pause.held.iter().copied())
        .chain(engine.extensions.screened.keys().copied())
        .chain(engine.monitoring.monitors.iter().copied())
        .chain(replication.replicas.iter().map(|replica| replica.client))
        .chain(replication.upstream.as_ref().and_then(|it| it.client()));
    for id in ids {
        assert!(engine.clients.has(id), "{id:?} is gone");
    }
}

/// What a client says of itself, the subsystems say of it too.
fn check_client(engine: &Engine, client: &Client) {
    let (id, replication) = (client.id, &engine.replication);
    let is_stopping = (engine.shutdown.as_ref()).is_some_and(|it| it.callers.contains(&id));
    let hold = (engine.waiters.hold_of(id))
        .or(engine.pause.held.contains(&id).then_some(Hold::Pause))
        .or(engine
            .group
            .as_ref()
            .is_some_and(|it| it.is_holding(id))
            .then_some(Hold::Group))
        .or(is_stopping.then_some(Hold::Shutdown));
    assert_eq!(client.hold, hold);
    if let Route::Leader(relay) = client.route {
        assert_eq!(engine.clients[relay.link].role, Role::Relay(id));
    }
    // Whoever may have seen a leader's data is closed when it stops leading.
    if engine.group.as_ref().is_some_and(|it| !it.is_leading()) {
        assert!(client.delivery.held_from.is_none() && engine.waiters.hold_of(id).is_none());
    }
    assert_eq!(client.activity, Activity::Ready);
    assert_eq!(
        client.modes.is_subscriber,
        engine.pubsub.subscriptions(id).next().is_some()
    );
    assert_eq!(
        client.modes.is_monitor,
        engine.monitoring.monitors.contains(&id)
    );
    assert_eq!(
        client.role == Role::Replica,
        replication.replicas.iter().any(|it| it.client == id)
    );
    assert_eq!(
        client.role == Role::Primary,
        replication.upstream.as_ref().and_then(|it| it.client()) == Some(id)
    );
}
