//! What every floor above `state` works on: the [`Engine`], one [`Call`] into it, and the [`Host`] that
//! runs it. There is no logic here, only data and the ways to reach it.

use std::sync::Weak;
use std::time::Duration;

use super::registry::{Command, Registry};
use super::state::stats::Stats;
use crate::commands::Outcome;
use crate::config::Config;
use crate::config::consensus::Address;
use crate::consensus::Order;
use crate::engine::state::acl::users::Acl;
use crate::engine::state::client::{Client, ClientId};
use crate::engine::state::clients::Clients;
use crate::engine::state::clock::Clock;
use crate::engine::state::cluster::Cluster;
use crate::engine::state::compaction::Compaction;
use crate::engine::state::eviction::Eviction;
use crate::engine::state::extensions::Extensions;
use crate::engine::state::group::Group;
use crate::engine::state::locks::grants::Locks;
use crate::engine::state::lookahead::Lookahead;
use crate::engine::state::monitoring::Monitoring;
use crate::engine::state::pause::Pause;
use crate::engine::state::persistence::Persistence;
use crate::engine::state::propagation::{Propagation, Targets};
use crate::engine::state::pubsub::PubSub;
use crate::engine::state::replication::Replication;
use crate::engine::state::scripts::Scripts;
use crate::engine::state::shutdown::Shutdown;
use crate::engine::state::tracking::Tracking;
use crate::engine::state::transfers::{Line, Transfers};
use crate::engine::state::waiters::Waiters;
use crate::engine::state::watch::Watches;
use crate::psync::LinkRequest;
use crate::resp::{Args, Batch, Reply};
use crate::store::{Db, DbIndex, Journal, Manner, Store};
use crate::time::Now;

/// How long one client, or expiry, may run before the others get a turn.
pub const SLICE_MICROS: i64 = 1000;

/// A command that needs more than a database. `args` begins after its name and subcommand.
pub type Handler = fn(&mut Call, Args, &mut Reply) -> Outcome;

/// What runs the command of an extension that has this number. It gets the whole request.
pub type ExtensionHandler = fn(&mut Call, &'static Command, u16, Args, &mut Reply) -> Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Transaction,
    /// Also an extension's handler or hook.
    Script,
    /// A client that was blocked, whose command is run again.
    Woken,
    /// The same for the last time, for a command whose answer at its timeout is not fixed.
    TimedOut,
}

/// The engine, running commands on behalf of one client. All that is true only of those commands is
/// here, so a waiter that they wake, which gets a `Call` of its own, inherits nothing.
pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
    pub id: ClientId,
    pub origin: Origin,
    /// The database. It is the client's, unless a script has selected another for itself.
    pub db: DbIndex,
    pub manner: Manner,
    /// Who gets the writes. A script can change that for its own.
    pub targets: Targets,
    pub script: ScriptRules,
    /// The stopwatch when the last command ended, or its batch began.
    pub lap: u64,
    /// For a woken `LOCK.ACQUIRE`: the token that it gets once enough replicas have its grant.
    pub unconfirmed_token: Option<i64>,
    /// The error that the handler returns is another command's, and has been counted.
    pub is_passing_error_on: bool,
}

/// What the script that makes a call has been allowed.
#[derive(Clone, Copy, Default)]
pub struct ScriptRules {
    pub is_read_only: bool,
    /// It is no script but an extension, whose rights are checked before it calls `run`.
    pub is_extension: bool,
    /// One with a header was checked for memory before it began.
    pub has_header: bool,
    /// In a cluster, whether all its keys must be in one slot, and which that is once it is known.
    pub keeps_to_one_slot: bool,
    pub slot: Option<u16>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(
        engine: &'a mut Engine,
        host: &'a mut dyn Host,
        id: ClientId,
        origin: Origin,
    ) -> Self {
        let client = &engine.clients[id];
        Self {
            db: client.db,
            manner: client.manner(),
            engine,
            host,
            id,
            origin,
            targets: Targets::all(),
            script: ScriptRules::default(),
            lap: 0,
            unconfirmed_token: None,
            is_passing_error_on: false,
        }
    }

    #[inline]
    pub fn client(&self) -> &Client {
        &self.engine.clients[self.id]
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    #[inline]
    pub fn db(&mut self) -> Db<'_> {
        self.engine.store.db_in(self.db, self.manner)
    }

    pub fn may_wait(&self) -> bool {
        matches!(self.origin, Origin::Client | Origin::Woken) && !self.manner.is_replayed
    }

    /// For the commands that a transaction or a script is made of.
    pub fn nested(&mut self, origin: Origin) -> Call<'_> {
        Call::new(self.engine, self.host, self.id, origin)
    }

    /// Catches up with a change to the client's database or modes.
    pub fn follow_client(&mut self) {
        (self.db, self.manner) = (self.client().db, self.client().manner());
    }

    #[inline]
    pub fn needs_auth(&self) -> bool {
        !self.client().identity.is_authenticated && !self.engine.acl.is_open()
    }

    /// The command that a request of this client asks for.
    #[inline]
    pub fn resolve(&self, request: &Args) -> Option<&'static Command> {
        let names = &self.engine.acl.names;
        if names.are_original() || self.manner.is_replayed {
            self.engine.registry.resolve(request)
        } else {
            names.resolve(request)
        }
    }
}

/// Every subsystem's state. Its methods, which the reactor calls, are in `mod.rs`.
pub struct Engine {
    pub(super) registry: &'static Registry,
    /// By the number in `Action::Server`.
    pub(super) handlers: Box<[Handler]>,
    pub(super) extension_handler: ExtensionHandler,
    pub(super) extensions: Extensions,
    pub(super) config: Config,
    pub(super) store: Store,
    pub(super) clients: Clients,
    pub(super) acl: Acl,
    pub(super) watches: Watches,
    pub(super) waiters: Waiters,
    pub(super) locks: Locks,
    pub(super) pubsub: PubSub,
    pub(super) tracking: Tracking,
    pub(super) pause: Pause,
    pub(super) clock: Clock,
    pub(super) propagation: Propagation,
    pub(super) persistence: Persistence,
    pub(super) replication: Replication,
    /// Only in consensus mode.
    pub(super) group: Option<Box<Group>>,
    pub(super) cluster: Option<Box<Cluster>>,
    pub(super) transfers: Transfers,
    /// Whether the server's state refuses any command.
    pub(super) is_restricted: bool,
    /// Whether any key may be elsewhere, or on its way there.
    pub(super) is_routed: bool,
    /// Whether a snapshot is being walked to its end for nobody.
    pub(super) is_snapshot_abandoned: bool,
    pub(super) scripts: Scripts,
    pub(super) stats: Stats,
    pub(super) monitoring: Monitoring,
    pub(super) eviction: Eviction,
    pub(super) compaction: Compaction,
    pub(super) is_stopping: bool,
    pub(super) shutdown: Option<Shutdown>,
    /// Working memory, taken out while in use and kept for next time.
    pub(super) scratch: Option<Box<(Batch, Lookahead)>>,
    pub(super) changes: Journal,
}

impl Engine {
    /// For code that runs only in consensus mode.
    pub(super) fn group(&mut self) -> &mut Group {
        self.group.as_mut().expect("this server is in a group")
    }

    /// What `maxmemory` limits.
    pub(crate) fn used_memory(&self) -> usize {
        self.store.used_memory() + self.locks.memory()
    }
}

pub trait Host {
    fn now(&mut self) -> Now;

    /// Nanoseconds since any fixed moment. It times every command, so it should be cheap.
    fn stopwatch(&mut self) -> u64 {
        self.now().micros as u64 * 1000
    }

    /// Gives the other clients a turn in the middle of a long script, so that they hear `BUSY` and
    /// can send `SCRIPT KILL`. It does not wait, and leaves alone a client that wants `Nothing`.
    fn serve_others(&mut self, engine: &mut Engine);

    /// Puts the settings that concern the host into effect, or else says why not and changes nothing.
    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), Unapplied>;

    /// Ends any attempt to reach a primary, and starts this one. It does not wait: the engine is
    /// told later, by `link_established` or `link_failed`.
    fn link(&mut self, request: Option<LinkRequest>);

    /// A way to another server, which is not open yet.
    fn dial(&mut self, host: &str, port: u16, timeout: Duration) -> Box<dyn Line>;

    /// Does something for the group. It does not wait.
    fn run_errand(&mut self, errand: Errand);
}

pub enum Errand {
    /// For the consensus thread, whose news comes to `Engine::hear`.
    Order(Order),
    /// When this client is disconnected, its connection goes to that thread.
    Link(ClientId),
    /// A connection to the leader. The engine is told by `relay_opened` or `relay_failed`.
    Relay(RelayRequest),
}

pub struct RelayRequest {
    pub client: ClientId,
    pub leader: Address,
    /// The request that follows the login, and must be answered with `OK`.
    pub greeting: Vec<u8>,
    /// It is dead once the connection is no longer wanted.
    pub attempt: Weak<()>,
}

/// The directive that could not be put into effect, and why.
pub type Unapplied = (&'static str, String);
