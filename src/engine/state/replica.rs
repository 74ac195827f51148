//! One replica of this server, and how far it has got.

use super::client::ClientId;
use super::job::Image;
use crate::rdb::Dialect;
use crate::resp::Reply;
use crate::time::Instant;

#[derive(Default)]
pub struct Greeting {
    pub address: Option<String>,
    pub port: u16,
    /// It can take a snapshot whose length is not known beforehand.
    pub takes_mark: bool,
    pub takes_new_id: bool,
    /// It wants no stream after the snapshot.
    pub is_backup: bool,
    pub wants_only_functions: bool,
    /// It has told its version, as Valkey does, and keylatch so that Valkey sends it everything.
    pub has_version: bool,
    pub is_keylatch: bool,
}

impl Greeting {
    pub fn dialect(&self) -> Dialect {
        if self.has_version && !self.is_keylatch {
            Dialect::Valkey
        } else {
            Dialect::Redis
        }
    }
}

pub enum State {
    /// For a snapshot to begin.
    Waiting,
    /// The snapshot is collected here if its length must come first.
    Receiving(Option<Reply>),
    /// It finds the mark only at the end of what it has read, so nothing may follow until it answers.
    Loading,
    Online,
}

pub struct Replica {
    pub client: ClientId,
    pub greeting: Greeting,
    pub state: State,
    /// It has used `SYNC`, and so knows of no offsets.
    pub is_old: bool,
    /// The stream since its snapshot's instant, until that has been sent.
    pub held: Reply,
    pub applied: u64,
    pub synced: Option<u64>,
    pub heard_at: Instant,
    /// How much it had read at the last heartbeat.
    pub has_read: u64,
    /// It has been told, since its sync, how far tokens may have got.
    pub has_ceiling: bool,
    /// The bytes that writes have added to its snapshot since the walk stopped for it.
    pub overrun: usize,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.state, State::Online)
    }

    pub fn lag(&self, now: Instant) -> i64 {
        now.millis_since(self.heard_at) / 1000
    }

    pub fn address(&self) -> &str {
        self.greeting.address.as_deref().unwrap_or_default()
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.address(), self.greeting.port)
    }

    pub fn go_online(&mut self, output: &mut Reply, now: Instant) {
        output.append(&mut self.held);
        (self.state, self.heard_at) = (State::Online, now);
        tracing::info!("Replica {} is in sync", self.name());
    }
}

pub struct FullSync {
    pub image: Image,
    pub mark: String,
}
