//! The server without its sockets: bytes and the time go in, bytes and the next deadline come out.
//!
//! The engine runs one command at a time, and every caller (a client, `EXEC`, a script) goes
//! through [`Call::run`]. What it needs of the world it asks of a [`Host`], so a test can drive a
//! whole server with no socket and no sleep.

mod acknowledgement;
mod acl;
mod admin;
mod admission;
mod blocking;
mod call;
mod client;
mod client_command;
mod clients;
mod connection;
mod debug;
mod host;
mod info;
mod input;
mod introspection;
mod listeners;
mod locks;
mod memory;
mod migrate;
mod monitoring;
mod object;
mod pause;
mod persistence;
mod propagation;
mod pubsub;
mod queues;
pub(crate) mod registry;
mod replication;
mod scripting;
mod shutdown;
mod stats;
mod syntax;
#[cfg(test)]
pub(crate) mod tests;
mod timers;
mod tracking;
mod transaction;
mod watch;

pub use client::{ClientId, Peer, Wants};
pub use host::{Host, Line, Unapplied};

use crate::commands::{Outcome, Row};
use crate::config::Config;
use crate::persist::{Disk, LoadError};
use crate::repl::{LinkError, Synced};
use crate::resp::{Args, Batch, Reply};
use crate::store::{Garbage, Journal, Limits, Store};
use crate::time::{Instant, Now};
use acl::Acl;
use blocking::Waiters;
use call::Call;
use client::Activity;
use clients::Clients;
use locks::Locks;
use memory::{Compaction, Eviction};
use monitoring::Monitoring;
use pause::Pause;
use persistence::Persistence;
use propagation::Propagation;
use pubsub::PubSub;
use replication::Replication;
use scripting::Scripts;
use stats::Stats;
use timers::Clock;
use tracking::Tracking;
use watch::Watches;

/// How long one client, or expiry, may run before the others get a turn.
const SLICE_MICROS: i64 = 1000;

/// A command that needs more than a database. `args` begins after its name and subcommand.
type Handler = fn(&mut Call, Args, &mut Reply) -> Outcome;

const fn row(
    name: &'static str,
    arity: i32,
    flags: &'static str,
    handler: Handler,
) -> Row<Handler> {
    Row::new(name, arity, flags, handler)
}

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

pub struct Engine {
    config: Config,
    store: Store,
    clients: Clients,
    acl: Acl,
    watches: Watches,
    waiters: Waiters,
    locks: Locks,
    pubsub: PubSub,
    tracking: Tracking,
    pause: Pause,
    clock: Clock,
    propagation: Propagation,
    persistence: Persistence,
    replication: Replication,
    /// Whether the server's state refuses any command.
    is_restricted: bool,
    /// Whether a snapshot is being walked to its end for nobody.
    is_snapshot_abandoned: bool,
    scripts: Scripts,
    stats: Stats,
    monitoring: Monitoring,
    eviction: Eviction,
    compaction: Compaction,
    is_stopping: bool,
    shutdown: Option<shutdown::Shutdown>,
    /// Working memory, taken out while in use and kept for next time.
    batch: Option<Box<Batch>>,
    changes: Journal,
}

impl Engine {
    pub fn new(config: Config, now: Now) -> Self {
        let mut engine = Self {
            store: Store::new(config.databases, now),
            acl: Acl::new(&config),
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
            is_restricted: false,
            is_snapshot_abandoned: false,
            scripts: Scripts::default(),
            stats: Stats::new(now),
            monitoring: Monitoring::default(),
            eviction: Eviction::default(),
            compaction: Compaction::default(),
            is_stopping: false,
            shutdown: None,
            batch: None,
            changes: Journal::default(),
        };
        engine.apply_config();
        replication::start(&mut engine);
        engine
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Passes settings on to the subsystems that keep their own copy.
    fn apply_config(&mut self) {
        self.store.limits = Limits {
            max_string_len: self.config.proto_max_bulk_len,
            is_in_eval: false,
            idempotence_window: crate::types::stream::Window {
                seconds: self.config.stream_idmp_duration,
                max_size: self.config.stream_idmp_maxsize,
            },
        };
        self.clients.output_limits = self.config.client_output_buffer_limit;
        self.locks
            .set_patterns(&self.config.lock_keys, &mut self.store);
        self.monitoring.configure(&self.config);
        memory::configure(self);
        listeners::update(self);
        self.update_restrictions();
    }

    fn update_restrictions(&mut self) {
        self.is_restricted = admission::is_restricted(self);
        self.store.is_frozen = self.pause.is_on() || self.replication.is_replica();
    }

    /// Reads the users, and begins to load the data, which `run_timers` goes on with.
    pub fn open(&mut self, disk: Disk) -> Result<(), LoadError> {
        self.acl = Acl::load(&self.config).map_err(|error| LoadError::Users(error.to_string()))?;
        self.persistence.disk = disk;
        persistence::open(self)
    }

    pub fn is_loading(&self) -> bool {
        self.persistence.is_loading()
    }

    /// Why it has stopped, if not because it was told to.
    pub fn take_failure(&mut self) -> Option<LoadError> {
        self.persistence.failure.take()
    }

    fn abandon_snapshot(&mut self) {
        replication::abort_sync(self);
        self.store.abandon_snapshot();
        self.is_snapshot_abandoned = self.store.is_capturing();
    }

    /// Makes way for a new snapshot at once.
    fn end_snapshot(&mut self) {
        self.abandon_snapshot();
        while self.store.is_capturing() {
            self.store.step_snapshot();
        }
        self.is_snapshot_abandoned = false;
    }

    /// What `maxmemory` limits.
    pub(crate) fn used_memory(&self) -> usize {
        self.store.used_memory() + self.locks.memory()
    }

    pub fn connect(&mut self, peer: Peer, host: &mut dyn Host) -> Result<ClientId, Refusal> {
        timers::read_clock(self, host);
        let is_open = self.acl.default_user().needs_no_password;
        let refusal = if self.clients.len() >= self.config.maxclients {
            Refusal::Full
        } else if self.config.protected_mode && is_open && !peer.is_local {
            Refusal::Protected
        } else {
            self.stats.connections += 1;
            let id = self.clients.add(peer, false, self.store.now.instant());
            self.acl.log_out(&mut self.clients[id]);
            return Ok(id);
        };
        self.stats.rejected_connections += 1;
        Err(refusal)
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
        replication::link_established(self, host, peer, synced)
    }

    pub fn link_failed(&mut self, error: &LinkError, host: &mut dyn Host) {
        replication::link_failed(self, host, error);
    }

    /// Takes bytes from a client, and runs its commands for one turn. With no bytes, it goes on
    /// with those that an earlier turn left.
    pub fn receive(&mut self, id: ClientId, bytes: &[u8], host: &mut dyn Host) {
        input::receive(self, id, bytes, &Batch::default(), host);
    }

    /// The same, where `parsed` may hold the requests at the start of `bytes`.
    pub fn receive_parsed(
        &mut self,
        id: ClientId,
        bytes: &[u8],
        parsed: &Batch,
        host: &mut dyn Host,
    ) {
        input::receive(self, id, bytes, parsed, host);
    }

    /// Whether the client's next bytes will be the start of its next request.
    pub fn is_at_boundary(&self, id: ClientId) -> bool {
        self.clients[id].input.is_empty()
    }

    /// The peer has closed its end. Nothing may be handed to it from now on, as it may be lost.
    pub fn hang_up(&mut self, id: ClientId) {
        self.clients[id].has_hung_up = true;
        if self.clients[id].is_held {
            self.close(id);
        }
    }

    /// The client will send no more. What it has sent is still run and answered.
    pub fn end_input(&mut self, id: ClientId, host: &mut dyn Host) {
        self.hang_up(id);
        self.clients[id].has_input_ended = true;
        self.receive(id, &[], host);
    }

    /// Forgets a client whose connection is gone.
    pub fn disconnect(&mut self, id: ClientId) {
        self.close(id);
        self.clients.remove(id);
    }

    /// Runs no more of a client's commands. Its connection closes once its output is sent.
    fn close(&mut self, id: ClientId) {
        self.watches.forget(id);
        self.waiters.remove(id);
        self.pause.forget(id);
        self.pubsub.forget(id);
        self.tracking.forget(id, &mut self.store);
        monitoring::stop_monitor(self, id);
        self.locks.abandon(id);
        replication::forget(self, id);
        self.clients[id].close();
        self.clients.touch(id);
    }

    /// Like `close`, without waiting for the output.
    pub fn kill(&mut self, id: ClientId) {
        self.close(id);
        self.clients[id].discard_output();
    }

    pub fn wants(&self, id: ClientId) -> Wants {
        self.clients[id].wants()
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
        let has_some = self.may_send(id) && !self.clients[id].output.is_empty();
        has_some.then(|| std::mem::take(&mut self.clients[id].output))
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
    }

    /// The time on the host's clock after which `run_timers` has something to do.
    pub fn next_deadline(&self) -> Instant {
        if self.persistence.has_work()
            || replication::has_work(self)
            || memory::has_work(self)
            || self.is_snapshot_abandoned
            || self.waiters.is_acknowledged()
        {
            return Instant::default();
        }
        self.clock.on_host(timers::next_deadline(self))
    }

    /// Does what has come due, for one turn. The host calls it before it sends output.
    pub fn run_timers(&mut self, host: &mut dyn Host) {
        timers::expire(self, host);
        if self.is_snapshot_abandoned {
            (0..10).for_each(|_| _ = self.store.step_snapshot());
            self.is_snapshot_abandoned = self.store.is_capturing();
        }
        if !self.is_stopping {
            persistence::tick(self, host);
            replication::tick(self, host);
            memory::tick(self, host);
            shutdown::tick(self, host);
        }
        blocking::serve_acknowledged(self, host);
        self.tracking.flush_broadcasts(&mut self.clients);
    }

    /// Passes the writes so far to the log and the replicas. The host calls it before it sends any output.
    pub fn commit(&mut self, host: &mut dyn Host) {
        let start = (!self.propagation.log.pending().is_empty()).then(|| host.stopwatch());
        persistence::commit(self);
        if let Some(nanos) = start.map(|start| host.stopwatch().saturating_sub(start)) {
            self.stats.turns.in_log += nanos;
            monitoring::note_pause(self, "aof-write", nanos as i64 / 1000);
        }
        replication::distribute(self);
        memory::limit_clients(self);
    }

    /// False while a client's output answers a write that is not logged, or is taken out of it.
    pub fn may_send(&self, id: ClientId) -> bool {
        !self.clients[id].awaits_log && self.clients[id].activity == Activity::Ready
    }

    /// Makes time pass at once. False if that is too far.
    pub fn advance_clock(&mut self, millis: i64, host: &mut dyn Host) -> bool {
        timers::read_clock(self, host);
        timers::advance(self, host, millis).is_ok()
    }

    /// Housekeeping, `hz` times a second.
    pub fn cron(&mut self, host: &mut dyn Host) {
        let start = host.stopwatch();
        self.keep_house();
        self.stats.turns.in_cron += host.stopwatch().saturating_sub(start);
    }

    fn keep_house(&mut self) {
        self.stats.sample(&self.store);
        self.clients.trim_buffer_pool();
        persistence::cron(self);
        memory::cron(self);
        self.clients.enforce_soft_limits(self.store.now.instant());
        self.tracking
            .shed(self.config.tracking_table_max_keys, 1000, &mut self.clients);
        if self.config.timeout > 0 {
            let idle_since = self
                .store
                .now
                .instant()
                .plus_millis(-1000 * self.config.timeout);
            for id in self.clients.idle_since(idle_since) {
                // Closing the holder of an ephemeral lock would take the lock from it.
                if self.locks.is_tied_to(id) {
                    continue;
                }
                tracing::debug!(client = id.serial(), "Closing an idle client");
                self.kill(id);
            }
        }
    }

    /// What has been deleted and is slow to free.
    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        self.store.take_garbage()
    }

    /// Stops as `SHUTDOWN` does: maybe later, and not if the data cannot be saved.
    pub fn shut_down(&mut self, host: &mut dyn Host) {
        timers::read_clock(self, host);
        shutdown::request(self, host);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }
}
