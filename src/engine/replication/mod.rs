//! Replication, in Redis's protocol. `docs/replication.md` is the user's side of it.
//!
//! The data is named by a history's id and an offset in that history's stream of commands. A primary
//! makes the stream from its writes. A replica passes on its primary's stream byte for byte, once it
//! has applied it. So any two servers at the same id and offset have the same data.

mod commands;
mod downstream;
mod failover;
mod report;
mod upstream;

pub use commands::FAMILY;
pub use downstream::{abort_sync, distribute};
pub use report::report;
pub use upstream::{applied, diverged, link_established, link_failed};

use foldhash::HashMap;

use super::{ClientId, Engine, Host, listeners};
use crate::repl::{Backlog, random_id};
use crate::store::Store;
use crate::time::Instant;
use downstream::{FullSync, Greeting, Replica};
use failover::Failover;
use upstream::Upstream;

#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
}

#[derive(Default)]
pub struct Replication {
    id: String,
    /// The history that this one branched from, and the offset at which it did.
    previous: Option<(String, u64)>,
    /// The offset is kept only while there is a backlog.
    backlog: Option<Backlog>,
    /// What connections have said of themselves with `REPLCONF`, before asking for a sync.
    greetings: HashMap<ClientId, Greeting>,
    replicas: Vec<Replica>,
    sync: Option<FullSync>,
    upstream: Option<Upstream>,
    failover: Option<Failover>,
    /// The part of the store's count of changes that the stream accounts for.
    pub streamed_changes: u64,
    wants_acknowledgements: bool,
    pinged_at: Instant,
    had_replicas_at: Instant,
    next_heartbeat: Instant,
    pub stats: Stats,
}

impl Replication {
    pub fn new() -> Self {
        Self {
            id: random_id(),
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether it is a replica that is not hearing from its primary.
    pub fn is_stale(&self) -> bool {
        self.upstream
            .as_ref()
            .is_some_and(|upstream| upstream.client().is_none())
    }

    /// How many replicas have applied the stream up to `offset`; or synced it to their logs.
    pub fn count_acknowledged(&self, offset: u64, is_synced: bool) -> usize {
        let has = |replica: &&Replica| {
            if is_synced {
                replica.synced.is_some_and(|synced| synced >= offset)
            } else {
                replica.applied >= offset
            }
        };
        self.replicas
            .iter()
            .filter(|replica| replica.is_online())
            .filter(has)
            .count()
    }

    /// How many replicas have been heard from within so many seconds.
    pub fn count_good(&self, now: Instant, max_lag: i64) -> usize {
        self.replicas
            .iter()
            .filter(|replica| replica.is_online() && replica.lag(now) <= max_lag)
            .count()
    }

    /// How many replicas have yet to acknowledge this offset.
    pub fn count_lagging(&self, offset: u64) -> usize {
        self.replicas.len() - self.count_acknowledged(offset, false)
    }

    pub fn backlog_memory(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::len)
    }

    /// Asks the replicas how far they are, at the end of this turn.
    pub fn request_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    /// Whether a replica has changed its data in ways that its primary's stream does not tell.
    fn has_own_writes(&self, store: &Store) -> bool {
        store.changes != self.streamed_changes
    }

    /// Starts a new history that shares the old one up to `offset`.
    fn branch(&mut self, id: String, offset: u64) {
        self.previous = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Nobody may take the data for that of any known history.
    fn forget_history(&mut self) {
        (self.id, self.previous, self.backlog) = (random_id(), None, None);
    }
}

/// Brings what follows from the server's role up to date.
fn update_role(engine: &mut Engine) {
    let replication = &engine.replication;
    engine.propagation.replicas.is_on = replication.backlog.is_some() && !replication.is_replica();
    engine.propagation.replicas.forget_selection();
    engine.config.replicaof = replication
        .upstream
        .as_ref()
        .map(|upstream| upstream.address.clone());
    listeners::update(engine);
    engine.update_restrictions();
}

/// Takes up the role that the settings give.
pub fn start(engine: &mut Engine) {
    engine.replication.upstream = engine.config.replicaof.clone().map(Upstream::new);
    update_role(engine);
}

/// A connection is closing.
pub fn forget(engine: &mut Engine, id: ClientId) {
    engine.replication.greetings.remove(&id);
    if let Some(replica) = engine
        .replication
        .replicas
        .extract_if(.., |replica| replica.client == id)
        .next()
    {
        tracing::info!("Replica {} has gone", replica.name());
    }
    upstream::forget(engine, id);
}

/// Whether the loop should turn again without waiting.
pub fn has_work(engine: &Engine) -> bool {
    engine.replication.sync.is_some() && downstream::has_room(engine)
}

/// Runs in every turn of the loop.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.persistence.is_loading()
        || (engine.replication.backlog.is_none() && !engine.replication.is_replica())
    {
        return;
    }
    upstream::tick(engine, host);
    downstream::tick(engine, host);
    failover::tick(engine, host);
    let now = engine.store.now.instant();
    if now >= engine.replication.next_heartbeat {
        engine.replication.next_heartbeat = now.plus_millis(1000);
        upstream::heartbeat(engine);
        downstream::heartbeat(engine);
    }
}
