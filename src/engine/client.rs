//! One connection's state.

use std::sync::Arc;

use bytes::BytesMut;

use super::acl::User;
use super::registry::Command;
use super::transaction::Transaction;
use crate::config::{OutputLimit, OutputLimits};
use crate::resp::{Mark, Parser, Reply};
use crate::store::{DbIndex, Manner};
use crate::time::Instant;

/// Past this much unsent output, a client's commands wait until it reads. Its input is still
/// taken, because many clients write a whole pipeline before they read any of it.
const OUTPUT_PAUSE: usize = 64 << 20;
const OUTPUT_PAUSE_BEFORE_AUTH: usize = 64 << 10;

/// A slot is reused, and a serial number is not: a stale id never reaches another client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId {
    pub(super) serial: u64,
    pub(super) slot: usize,
}

impl ClientId {
    /// What `CLIENT ID` answers.
    pub fn serial(self) -> u64 {
        self.serial
    }

    /// A small number that no other connected client has.
    pub fn slot(self) -> usize {
        self.slot
    }
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub descriptor: i32,
    /// Whether it comes from this machine.
    pub is_local: bool,
    pub is_unix: bool,
}

/// What the host should do for a client next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wants {
    Input,
    /// It has commands left from an earlier turn.
    Turn,
    /// It is in the middle of a command, or waits for its output to drain.
    Nothing,
    /// Its output is sent, and the connection should close.
    Disconnect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Ready,
    /// Its input and output have been taken out of it, to run its commands.
    Running,
}

/// What `CLIENT REPLY` has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// For this many commands, counting the one that asked.
    Skipped(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Normal,
    /// It has no connection, and runs the commands of the log.
    Log,
    /// The link to this server's primary.
    Primary,
    Replica,
}

pub struct Client {
    pub id: ClientId,
    pub peer: Peer,
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub db: DbIndex,
    pub is_authenticated: bool,
    /// No password was needed when its input last came. Unlike a login, that does not last.
    pub found_it_open: bool,
    /// The log and a primary have none.
    pub user: Option<Arc<User>>,
    /// Whether there is anything that its user may not do.
    pub is_checked: bool,
    pub transaction: Option<Transaction>,
    pub last_command: Option<&'static Command>,
    pub connected_at: Instant,
    pub active_at: Instant,
    pub role: Role,
    /// Where its last write ends in the log's stream.
    pub log_offset: u64,
    /// The same in the replicas' stream.
    pub replica_offset: u64,

    /// Its output answers a write that is not in the log yet.
    pub awaits_log: bool,
    /// It is blocked or paused, so its next command must wait.
    pub is_held: bool,
    pub replies: Replies,
    pub is_subscriber: bool,
    pub is_monitor: bool,
    pub no_evict: bool,
    pub no_touch: bool,

    /// Input that has not been run. It holds no memory while it is empty.
    pub input: BytesMut,
    pub parser: Parser,
    /// Whether `input` may hold a whole request.
    pub has_backlog: bool,
    /// The peer has closed its end, though some of its input may be unread.
    pub has_hung_up: bool,
    pub has_input_ended: bool,
    pub output: Reply,
    /// An I/O thread is sending a piece of its output.
    pub has_lent_output: bool,
    /// How many of its commands have failed, those inside a transaction or a script too.
    pub failures: u64,
    /// Bytes that it has been sent.
    pub sent: u64,
    /// Its share of the total that `maxmemory-clients` limits.
    pub counted_memory: usize,
    /// Bytes of messages since its output was last empty.
    pub pushed: usize,
    pub over_soft_limit_since: Option<Instant>,
    pub activity: Activity,
    pub is_closing: bool,
    pub is_touched: bool,
}

impl Client {
    pub fn new(id: ClientId, peer: Peer, is_authenticated: bool, now: Instant) -> Self {
        Self {
            id,
            peer,
            name: Vec::new(),
            library_name: Vec::new(),
            library_version: Vec::new(),
            db: DbIndex::default(),
            is_authenticated,
            found_it_open: false,
            user: None,
            is_checked: false,
            transaction: None,
            last_command: None,
            connected_at: now,
            active_at: now,
            role: Role::Normal,
            log_offset: 0,
            replica_offset: 0,

            awaits_log: false,
            is_held: false,
            pushed: 0,
            has_lent_output: false,
            sent: 0,
            failures: 0,
            counted_memory: 0,
            is_monitor: false,
            replies: Replies::On,
            is_subscriber: false,
            no_evict: false,
            no_touch: false,
            has_hung_up: false,
            over_soft_limit_since: None,
            input: BytesMut::new(),
            parser: Parser::default(),
            has_backlog: false,
            has_input_ended: false,
            output: Reply::default(),
            activity: Activity::Ready,
            is_closing: false,
            is_touched: false,
        }
    }

    /// Whether it gets the limits of a client that has logged in.
    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.is_authenticated || self.found_it_open
    }

    /// Whether its next command may run, given how much output it has not read.
    #[inline]
    pub fn may_run(&self, unsent: usize, limits: &OutputLimits) -> bool {
        !self.is_closing
            && !self.is_held
            && (unsent < OUTPUT_PAUSE_BEFORE_AUTH || unsent < self.output_pause(limits))
    }

    /// A client that has a limit runs into it, and is closed.
    fn output_pause(&self, limits: &OutputLimits) -> usize {
        match self.output_limit(limits) {
            _ if self.role == Role::Replica => usize::MAX,
            _ if !self.is_trusted() => OUTPUT_PAUSE_BEFORE_AUTH,
            OutputLimit { hard: 0, soft, .. } => soft.max(OUTPUT_PAUSE),
            OutputLimit { hard, .. } => hard,
        }
    }

    #[inline]
    pub fn output_limit(&self, limits: &OutputLimits) -> OutputLimit {
        match self.role {
            Role::Replica => limits.replica,
            _ if self.is_subscriber => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// It is closing, and has nothing left to be sent.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.is_closing && self.output.is_empty() && !self.has_lent_output
    }

    pub fn wants(&self, limits: &OutputLimits) -> Wants {
        if self.activity == Activity::Running {
            Wants::Nothing
        } else if self.is_finished() {
            Wants::Disconnect
        } else if self.has_backlog && self.may_run(self.output.len(), limits) {
            Wants::Turn
        } else if self.is_closing || self.has_input_ended {
            Wants::Nothing
        } else {
            Wants::Input
        }
    }

    /// Its user, unless that may do everything.
    #[inline]
    pub fn restricted_user(&self) -> Option<&User> {
        self.user.as_deref().filter(|_| self.is_checked)
    }

    pub fn user_name(&self) -> &[u8] {
        self.user.as_ref().map_or(b"(superuser)", |user| &user.name)
    }

    pub fn is_replaying(&self) -> bool {
        matches!(self.role, Role::Log | Role::Primary)
    }

    /// How its commands see the data.
    #[inline]
    pub fn manner(&self) -> Manner {
        Manner {
            is_replayed: self.is_replaying(),
            is_muted: self.no_touch,
            is_in_eval: false,
        }
    }

    pub fn resume(&mut self, now: Instant) {
        (self.is_held, self.active_at) = (false, now);
    }

    /// Takes back the reply that begins at `start`, if the client has asked not to get it.
    pub fn hush(&mut self, reply: &mut Reply, start: Mark) {
        if self.replies != Replies::On {
            reply.rewind(start);
        }
        self.replies = match self.replies {
            Replies::Skipped(1) => Replies::On,
            Replies::Skipped(count) => Replies::Skipped(count - 1),
            other => other,
        };
    }

    pub fn close(&mut self) {
        self.is_closing = true;
        self.transaction = None;
        self.input = BytesMut::new();
    }

    /// For a client that is closing, and need not be waited for.
    pub fn discard_output(&mut self) {
        self.output.clear();
        self.has_lent_output = false;
    }

    /// Bytes of the commands that it has queued for `EXEC`.
    pub fn queued_size(&self) -> usize {
        self.transaction.as_ref().map_or(0, Transaction::size)
    }

    pub fn is_evictable(&self) -> bool {
        self.role == Role::Normal && !self.no_evict && !self.is_finished()
    }

    /// Spare room in its output is not counted: that buffer is the pool's, and was grown by others.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.input.capacity() + self.output.len() + self.queued_size()
    }
}
