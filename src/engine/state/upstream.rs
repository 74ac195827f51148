//! This server's primary, and the link to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::client::ClientId;
use super::clients::Clients;
use crate::store::DbIndex;
use crate::time::Instant;

/// The wait before another attempt doubles from the first of these to the second.
const BACKOFF_MILLIS: [i64; 2] = [50, 3200];

/// After a failure that would only repeat itself, it grows four times as fast, up to this.
const LASTING_BACKOFF_MILLIS: i64 = 60_000;

pub enum Link {
    Down {
        retry_at: Instant,
    },
    /// The flag is set while a snapshot is coming.
    Connecting(Arc<AtomicBool>),
    Up {
        client: ClientId,
        since: Instant,
    },
}

pub struct Upstream {
    pub address: (String, u16),
    pub link: Link,
    pub backoff_millis: i64,
    /// Why the last attempt failed, or the stream could not be applied.
    pub error: Option<String>,
    /// When the link was lost, if it was ever up.
    pub lost_at: Option<Instant>,
    /// The database that the stream had selected then.
    pub db: DbIndex,
    /// The bytes of a transaction that has not ended. They do not count as applied.
    pub unapplied: Vec<u8>,

    /// An offset in the AOF's stream, and the one in the primary's that it covers.
    pub checkpoint: (u64, u64),
    /// How much of the primary's stream is synced to the AOF.
    pub synced: u64,
}

impl Upstream {
    pub fn new(address: (String, u16)) -> Self {
        Self {
            address,
            link: Link::Down {
                retry_at: Instant::DAWN,
            },
            backoff_millis: BACKOFF_MILLIS[0],
            lost_at: None,
            error: None,
            db: DbIndex::default(),
            unapplied: Vec::new(),

            checkpoint: (0, 0),
            synced: 0,
        }
    }

    pub fn client(&self) -> Option<ClientId> {
        if let Link::Up { client, .. } = self.link {
            Some(client)
        } else {
            None
        }
    }

    pub fn db(&self, clients: &Clients) -> DbIndex {
        self.client().map_or(self.db, |id| clients[id].db)
    }

    /// As `ROLE` names it.
    pub fn state(&self) -> &'static str {
        match &self.link {
            Link::Down { .. } => "connect",
            Link::Connecting(is_syncing) if is_syncing.load(Ordering::Relaxed) => "sync",
            Link::Connecting(_) => "connecting",
            Link::Up { .. } => "connected",
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.address.0.escape_debug(), self.address.1)
    }

    /// The link has closed, with this database selected.
    pub fn lose(&mut self, db: DbIndex, can_resume: bool, now: Instant) {
        tracing::warn!("Lost the link to the primary {}", self.name());
        // A stream that could not be applied may well have the same in it after a full sync.
        let patience = if self.error.is_some() {
            LASTING_BACKOFF_MILLIS
        } else {
            BACKOFF_MILLIS[1]
        };
        if can_resume
            || matches!(self.link, Link::Up { since, .. } if now.millis_since(since) > patience)
        {
            self.backoff_millis = BACKOFF_MILLIS[0];
        }
        (self.db, self.lost_at) = (db, Some(now));
        self.retry_later(self.error.is_some(), now);
    }

    pub fn retry_later(&mut self, is_lasting: bool, now: Instant) {
        let (factor, most) = if is_lasting {
            (4, LASTING_BACKOFF_MILLIS)
        } else {
            (2, BACKOFF_MILLIS[1])
        };
        self.link = Link::Down {
            retry_at: now.plus_millis(self.backoff_millis.min(most)),
        };
        self.backoff_millis = (factor * self.backoff_millis).min(most);
    }
}
