//! The server without its sockets: bytes and the time go in, bytes and the next deadline come out.
//!
//! The engine runs one command at a time, and every caller (a client, `EXEC`, a script) goes
//! through `dispatch::run`. What it needs of the world it asks of a [`Host`], so a test can drive a
//! whole server with no socket and no sleep.
//!
//! It is built in floors, each of which uses only those below it: this file and `turn`, `handlers`,
//! `duties`, `dispatch`, `reactions`, `context`, `state`, `registry`.
//!
//! In each turn, the host sleeps until [`Engine::next_deadline`], gives each ready client's bytes to
//! [`Engine::receive`], calls [`Engine::run_timers`], [`Engine::cron`] if that is due, and
//! [`Engine::commit`], and only then sends the output of those in [`Engine::take_touched`].

mod context;
mod dispatch;
mod duties;
mod handlers;
mod reactions;
pub(crate) mod registry;
mod state;
#[cfg(test)]
mod tests;
mod turn;

pub use context::{Engine, Errand, Host, RelayRequest, Unapplied};
pub use duties::shutdown::{StopRequest, TERMINAL};
pub use handlers::additions::{AdditionError, Additions};
pub use handlers::table::command_table;
pub use state::client::{ClientId, Peer, Wants};
pub use state::transfers::Line;

use dispatch::wake;
use duties::{
    aof, downstream, group, housekeeping, loading, memory, persistence, replication, role,
    settings, snapshot, timers, upstream,
};
use duties::{cluster, hooks, shutdown, transfers};
use handlers::table::server_handlers;
use reactions::{closing, invariants};
use state::acl::users::Acl;
use state::client::{Activity, Hold};
use state::clients::Clients;
use state::clock::Clock;
use state::command_stats::CommandStats;
use state::compaction::Compaction;
use state::eviction::Eviction;
use state::locks::grants::Locks;
use state::monitoring::Monitoring;
use state::pause::Pause;
use state::persistence::Persistence;
use state::propagation::Propagation;
use state::pubsub::PubSub;
use state::replication::Replication;
use state::scripts::Scripts;
use state::stats::Stats;
use state::tracking::Tracking;
use state::waiters::Waiters;
use state::watch::Watches;

use crate::cluster::Membership;
use crate::config::Config;
use crate::consensus::News;
use crate::files::{Disk, LoadError};
use crate::psync::{LinkError, Synced};
use crate::resp::{Batch, Reply};
use crate::store::{Garbage, Journal, Store};
use crate::time::{Instant, Now};

/// Why a connection is turned away. The text is the error that it is sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("ERR max number of clients reached")]
    Full,
    #[error(
        "DENIED Redis is running in protected mode because protected mode is enabled and no \
         password is set for the default user. Only clients on the server's own machine may \
         connect. Set 'requirepass', or 'protected-mode no' if the network is trusted."
    )]
    Protected,
}

/// What is wrong with the lines of a config that only the engine can check, a line to each.
pub fn mistakes_in_users(config: &Config, additions: &Additions) -> Option<String> {
    let loaded = Acl::load(config, additions.registry);
    loaded.err().map(|error| error.to_string())
}

impl Engine {
    pub fn new(config: Config, now: Now) -> Self {
        let registry = command_table();
        let mut engine = Self {
            registry,
            handlers: server_handlers(),
            extension_handler: handlers::extensions::handle,
            extensions: Default::default(),
            store: Store::new(config.databases, now),
            acl: Acl::new(&config, registry),
            config,
            clients: Clients::default(),
            watches: Watches::default(),
            waiters: Waiters::default(),
            locks: Locks::new(now),
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            pause: Pause::default(),
            clock: Clock::default(),
            propagation: Propagation::default(),
            persistence: Persistence::default(),
            replication: Replication::new(),
            group: None,
            cluster: None,
            transfers: Default::default(),
            is_restricted: false,
            is_routed: false,
            is_snapshot_abandoned: false,
            scripts: Scripts::default(),
            stats: Stats::new(now),
            monitoring: Monitoring::new(registry),
            eviction: Eviction::default(),
            compaction: Compaction::default(),
            is_stopping: false,
            shutdown: None,
            scratch: None,
            changes: Journal::default(),
        };
        settings::apply_config(&mut engine);
        role::start(&mut engine);
        engine
    }

    /// Takes on extensions, before `open`.
    pub fn extend(&mut self, additions: Additions) {
        (self.registry, self.extensions) = (additions.registry, additions.extensions);
        self.acl = Acl::new(&self.config, self.registry);
        self.monitoring.commands = CommandStats::new(self.registry);
    }

    /// Runs their last hooks, once the host's loop has ended.
    pub fn stop_extensions(&mut self, host: &mut dyn Host) {
        hooks::stop(self, host);
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Reads the users, and begins to load the data, which `run_timers` goes on with.
    pub fn open(&mut self, disk: Disk) -> Result<(), LoadError> {
        self.acl = Acl::load(&self.config, self.registry)
            .map_err(|error| LoadError::Users(error.to_string()))?;
        if self.acl.is_open() && !self.config.requirepass.is_empty() {
            tracing::warn!(
                "requirepass has no effect, and no password is needed: a `user default` line with nopass overrides it."
            );
        }
        self.persistence.disk = disk;
        loading::measure_bare_memory(self);
        if self.config.consensus.is_on() {
            group::start(self);
            return Ok(());
        }
        cluster::open(self)?;
        loading::open(self)
    }

    pub fn is_loading(&self) -> bool {
        self.persistence.is_loading()
    }

    /// Why it has stopped, if not because it was told to.
    pub fn take_failure(&mut self) -> Option<LoadError> {
        self.persistence.failure.take()
    }

    pub fn connect(&mut self, peer: Peer, host: &mut dyn Host) -> Result<ClientId, Refusal> {
        timers::read_clock(self, host);
        let is_open = self.acl.default_user().needs_no_password;
        let links = self
            .cluster
            .as_ref()
            .map_or(0, |it| it.membership.links().len());
        let refusal = if self.clients.len() + links >= self.config.maxclients {
            Refusal::Full
        } else if self.config.protected_mode && is_open && !peer.is_local {
            Refusal::Protected
        } else {
            self.stats.connections += 1;
            let id = self.clients.add(peer, false, self.store.now.instant());
            self.acl.log_out(&mut self.clients[id]);
            self.extensions.on_connect(&self.clients[id]);
            return Ok(id);
        };
        self.stats.rejected_connections += 1;
        Err(refusal)
    }

    /// Follows `connect`, if the client's certificate has names that may be a user's.
    pub fn certify(&mut self, id: ClientId, names: &[Vec<u8>], host: &mut dyn Host) {
        let mut call = context::Call::new(self, host, id, context::Origin::Client);
        dispatch::access::log_in_by_certificate(&mut call, names);
    }

    /// An attempt that [`Host::link`] began has reached the primary. Returns the client that the
    /// connection belongs to, unless it is not wanted.
    pub fn link_established(
        &mut self,
        peer: Peer,
        synced: Synced,
        host: &mut dyn Host,
    ) -> Option<ClientId> {
        timers::read_clock(self, host);
        upstream::link_established(self, host, peer, synced)
    }

    pub fn link_failed(&mut self, error: &LinkError, host: &mut dyn Host) {
        upstream::link_failed(self, host, error);
    }

    /// Takes news of the consensus thread.
    pub fn hear(&mut self, news: News, host: &mut dyn Host) {
        group::hear(self, host, news);
    }

    /// Whether it has applied all the entries that it has heard of.
    pub fn wants_entries(&self) -> bool {
        self.group.as_ref().is_some_and(|it| it.inbox.is_empty())
    }

    /// A connection for [`Errand::Relay`] has been made. Returns its client, unless it is not wanted.
    pub fn relay_opened(&mut self, request: &RelayRequest, peer: Peer) -> Option<ClientId> {
        group::relaying::opened(self, request, peer)
    }

    pub fn relay_failed(&mut self, request: &RelayRequest, cause: &str, host: &mut dyn Host) {
        group::relaying::failed(self, host, request, cause);
    }

    /// Takes bytes from a client, and runs its commands for one turn. With no bytes, it goes on
    /// with those that an earlier turn left.
    pub fn receive(&mut self, id: ClientId, bytes: &[u8], host: &mut dyn Host) {
        turn::receive(self, id, bytes, &Batch::default(), host);
    }

    /// The same, where `parsed` may hold the requests at the start of `bytes`.
    pub fn receive_parsed(
        &mut self,
        id: ClientId,
        bytes: &[u8],
        parsed: &Batch,
        host: &mut dyn Host,
    ) {
        turn::receive(self, id, bytes, parsed, host);
    }

    /// Starts loading the keys of requests that several clients are about to have run.
    pub fn prefetch<'a>(&mut self, inputs: impl Iterator<Item = (ClientId, &'a [u8], &'a Batch)>) {
        turn::prefetch(self, inputs);
    }

    /// Whether the client's next bytes will be the start of its next request.
    pub fn is_at_boundary(&self, id: ClientId) -> bool {
        self.clients[id].input.bytes.is_empty()
    }

    /// The peer has closed its end. Nothing may be handed to it from now on, as it may be lost.
    pub fn hang_up(&mut self, id: ClientId) {
        self.clients[id].input.has_hung_up = true;
        // One that waits for a leader has not begun its command.
        if self.clients[id]
            .hold
            .is_some_and(|hold| hold != Hold::Group)
        {
            closing::close(self, id);
        }
    }

    /// The client will send no more. What it has sent is still run and answered.
    pub fn end_input(&mut self, id: ClientId, host: &mut dyn Host) {
        self.hang_up(id);
        self.clients[id].input.has_ended = true;
        self.receive(id, &[], host);
    }

    /// Forgets a client whose connection is gone.
    pub fn disconnect(&mut self, id: ClientId) {
        closing::disconnect(self, id);
    }

    /// Closes a client without waiting for its output to be sent.
    pub fn kill(&mut self, id: ClientId) {
        closing::kill(self, id);
    }

    pub fn wants(&self, id: ClientId) -> Wants {
        self.clients[id].wants(&self.clients.output_limits)
    }

    /// Moves into `ids` the clients that have new output, or whose `wants` may have changed.
    pub fn take_touched(&mut self, ids: &mut Vec<ClientId>) {
        self.clients.take_touched(ids);
    }

    /// Asks for a client to be in the next `take_touched`.
    pub fn touch(&mut self, id: ClientId) {
        self.clients.touch(id);
    }

    pub fn has_touched(&self) -> bool {
        self.clients.has_touched()
    }

    pub fn output(&self, id: ClientId) -> &Reply {
        &self.clients[id].output
    }

    /// The first `len` bytes of a client's output have been sent.
    pub fn sent(&mut self, id: ClientId, len: usize) {
        self.stats.output_bytes += len as u64;
        self.clients.sent(id, len, self.store.now.instant());
    }

    /// All that a client may still be sent, when the server stops.
    pub fn take_last_output(&mut self, id: ClientId) -> Option<Reply> {
        let len = if self.may_send(id) {
            self.sendable(id)
        } else {
            0
        };
        (len > 0).then(|| self.clients[id].output.split_front(len))
    }

    /// Takes the start of a client's output for another thread to send, unless that has some already.
    pub fn lend_output(&mut self, id: ClientId, max: usize) -> Option<Reply> {
        let piece = self
            .clients
            .lend_output(id, max, self.store.now.instant())?;
        self.stats.output_bytes += piece.len() as u64;
        Some(piece)
    }

    /// That piece has been sent.
    pub fn return_output(&mut self, id: ClientId, piece: Reply) {
        self.clients.return_output(id, piece);
    }

    /// A turn of the host's loop has taken so long.
    pub fn end_turn(&mut self, nanos: u64) {
        self.stats.turns.end_one(nanos, self.stats.commands);
        if cfg!(debug_assertions) {
            self.check_invariants();
        }
    }

    /// Panics unless the flags, counts and cross-references agree with the state.
    pub fn check_invariants(&self) {
        invariants::check(self);
    }

    /// The time on the host's clock after which `run_timers` has something to do.
    pub fn next_deadline(&self) -> Instant {
        if self.persistence.has_work()
            || replication::has_work(self)
            || memory::has_work(&self.eviction, &self.compaction)
            || self.is_snapshot_abandoned
            || self.waiters.is_acknowledged()
        {
            return Instant::default();
        }
        let of_group = self
            .group
            .as_ref()
            .map_or(Instant::NEVER, |it| group::next_deadline(self, it));
        self.clock
            .on_host(timers::next_deadline(self).min(cluster::next_deadline(self)))
            .min(of_group)
            .min(hooks::next_deadline(self))
    }

    /// Does what has come due, for one turn. The host calls it before it sends output.
    pub fn run_timers(&mut self, host: &mut dyn Host) {
        timers::expire(self, host);
        self.waiters.places.tick(self.store.now.instant());
        snapshot::tick(self);
        if !self.is_stopping && self.group.is_some() {
            group::tick(self, host);
        }
        if !self.is_stopping {
            persistence::tick(self, host);
            transfers::tick(self, host);
            cluster::tick(self, host);
            replication::tick(self, host);
            memory::tick(self, host);
            shutdown::tick(self, host);
        }
        wake::serve_acknowledged(self, host);
        if !self.extensions.hooks.is_empty() {
            hooks::tick(self, host);
        }
        self.tracking.flush_broadcasts(&mut self.clients);
    }

    /// Passes the writes so far to the AOF and the replicas. The host calls it before it sends any output.
    pub fn commit(&mut self, host: &mut dyn Host) {
        let start = (!self.propagation.log.pending().is_empty()).then(|| host.stopwatch());
        aof::commit(self);
        if let Some(nanos) = start.map(|start| host.stopwatch().saturating_sub(start)) {
            self.stats.turns.in_log += nanos;
            self.monitoring.pauses.note(
                &self.config,
                self.store.now,
                "aof-write",
                nanos as i64 / 1000,
            );
        }
        cluster::commit(self);
        match self.group {
            None => downstream::distribute(self),
            Some(_) => group::commit(self, host),
        }
        memory::limit_clients(self);
    }

    /// False while a client's output is taken out of it.
    pub fn may_send(&self, id: ClientId) -> bool {
        self.clients[id].activity == Activity::Ready
    }

    /// How much of its output may be sent. The rest may tell of writes that are not safe yet.
    pub fn sendable(&self, id: ClientId) -> usize {
        self.clients[id].sendable()
    }

    /// Makes time pass at once. False if that is too far.
    pub fn advance_clock(&mut self, millis: i64, host: &mut dyn Host) -> bool {
        timers::read_clock(self, host);
        self.group.is_none() && timers::advance(self, host, millis).is_ok()
    }

    /// Housekeeping, `hz` times a second.
    pub fn cron(&mut self, host: &mut dyn Host) {
        let start = host.stopwatch();
        housekeeping::keep_house(self);
        self.stats.turns.in_cron += host.stopwatch().saturating_sub(start);
    }

    /// In a cluster, what the bytes of the bus go to and come from. The host sends them after `commit`.
    pub fn membership(&mut self, now: Now) -> Option<&mut Membership> {
        let now = self.clock.at(now);
        cluster::observe(self, now)
    }

    /// The page for Prometheus.
    pub fn metrics(&self) -> String {
        handlers::info::metrics::metrics(self)
    }

    /// Why a health check should fail now, if it should.
    pub fn ailment(&self) -> Option<&'static str> {
        dispatch::admission::ailment(self)
    }

    /// What has been deleted and is slow to free.
    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        self.store.take_garbage()
    }

    /// Stops as `SHUTDOWN` does: maybe later, and not if the data cannot be saved.
    pub fn shut_down(&mut self, request: StopRequest, host: &mut dyn Host) {
        timers::read_clock(self, host);
        shutdown::request(self, host, request);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }
}
