//! Replication, in Redis's protocol. `docs/replication.md` is the user's side of it.
//!
//! The data is named by a history's id and an offset in that history's stream of commands. A primary
//! makes the stream from its writes. A replica passes on its primary's stream byte for byte, once it
//! has applied it. So any two servers at the same id and offset have the same data.

use foldhash::HashMap;

use super::client::{Client, ClientId};
use super::clients::Clients;
use super::replica::{FullSync, Greeting, Replica};
use super::stats::RateLimit;
use super::upstream::Upstream;
use crate::psync::Position;
use crate::psync::{Backlog, random_id};
use crate::store::Store;
use crate::time::Instant;

#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
}

#[derive(Default)]
pub struct Replication {
    pub id: String,
    /// The history that this one branched from, and the offset at which it did.
    pub previous: Option<(String, u64)>,
    /// The offset is kept only while there is a backlog.
    pub backlog: Option<Backlog>,
    /// What connections have said of themselves with `REPLCONF`, before asking for a sync.
    pub greetings: HashMap<ClientId, Greeting>,
    pub replicas: Vec<Replica>,
    pub sync: Option<FullSync>,
    pub upstream: Option<Upstream>,
    pub failover: Option<Failover>,
    /// The part of the store's count of changes that the stream accounts for.
    pub streamed_changes: u64,
    pub wants_acknowledgements: bool,
    pub pinged_at: Instant,
    pub had_replicas_at: Instant,
    pub next_heartbeat: Instant,
    pub unfit_warnings: RateLimit,
    /// Before this offset the stream has commands that Valkey cannot follow.
    pub valkey_resumes_from: u64,
    /// Where the files that are being loaded say that their data stands, and the store's count of changes then.
    pub loaded_position: Option<(Position, u64)>,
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

    /// Whether its own writes make the replicas' stream.
    pub fn is_feeding(&self) -> bool {
        self.backlog.is_some() && !self.is_replica()
    }

    /// Whether it is a replica that is not hearing from its primary.
    pub fn is_stale(&self) -> bool {
        self.upstream
            .as_ref()
            .is_some_and(|upstream| upstream.client().is_none())
    }

    /// How many replicas have applied the stream up to `offset`; or synced it to their AOFs.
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

    /// A connection is closing, which may be a replica's or the link to the primary.
    pub fn forget(&mut self, client: &Client, now: Instant) {
        self.greetings.remove(&client.id);
        if let Some(replica) = self
            .replicas
            .extract_if(.., |replica| replica.client == client.id)
            .next()
        {
            tracing::info!("Replica {} has gone", replica.name());
        }
        if let Some(upstream) = self
            .upstream
            .as_mut()
            .filter(|upstream| upstream.client() == Some(client.id))
        {
            upstream.lose(client.db, self.backlog.is_some(), now);
        }
    }

    pub fn backlog_memory(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::len)
    }

    /// Asks the replicas how far they are, at the end of this turn.
    pub fn request_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    /// Whether a replica has changed its data in ways that its primary's stream does not tell.
    pub fn has_own_writes(&self, store: &Store) -> bool {
        store.changes != self.streamed_changes
    }

    /// Where a replica's data stands in its primary's stream, unless it has writes of its own.
    pub fn position(&self, offset: u64, clients: &Clients, store: &Store) -> Option<Position> {
        let upstream = self
            .upstream
            .as_ref()
            .filter(|_| self.backlog.is_some() && !self.has_own_writes(store))?;
        Some(Position {
            id: self.id.clone(),
            offset,
            db: upstream.db(clients).number().into(),
        })
    }

    /// Starts a new history that shares the old one up to `offset`.
    pub fn branch(&mut self, id: String, offset: u64) {
        self.previous = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Nobody may take the data for that of any known history.
    pub fn forget_history(&mut self) {
        (self.id, self.previous, self.backlog) = (random_id(), None, None);
        self.valkey_resumes_from = 0;
    }
}

pub struct Failover {
    /// Any replica will do if there is none.
    pub target: Option<(String, u16)>,
    pub deadline: Instant,
    pub is_forced: bool,
}
