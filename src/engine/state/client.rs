//! One connection's state.

use std::sync::Arc;

use bytes::BytesMut;

use super::transaction::Transaction;
use crate::commands::Wait;
use crate::config::{OutputLimit, OutputLimits};
use crate::engine::registry::Command;
use crate::engine::state::acl::user::User;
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
    pub serial: u64,
    pub slot: usize,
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
    pub is_tls: bool,
}

impl Peer {
    /// The address without its port.
    pub fn host(&self) -> &str {
        self.address
            .rsplit_once(':')
            .unwrap_or_default()
            .0
            .trim_matches(['[', ']'])
    }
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// For this many commands, counting the one that asked.
    Skipped(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Normal,
    /// It has no connection, and runs the commands of the AOF or the Raft log.
    Log,
    /// The link to this server's primary.
    Primary,
    Replica,
    /// A link to the leader of a group, for this one client.
    Relay(ClientId),
}

/// In a group, where a client's commands go.
#[derive(Clone, Default)]
pub enum Route {
    #[default]
    Here,
    /// No leader could be reached, so until then on the host's clock they get this error at once.
    Refused(Instant, Box<str>),
    Leader(Relay),
}

#[derive(Clone, Copy)]
pub struct Relay {
    pub link: ClientId,
    pub is_in_transaction: bool,
    /// It has sent a command that can wait.
    pub may_block: bool,
}

/// Why a client's next command must wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// It is blocked on a key.
    Key,
    /// It waits until its writes have reached the AOF or replicas.
    Receipt,
    Pause,
    /// It has asked for a shutdown, which waits for replicas.
    Shutdown,
    /// It waits for a leader, for the Raft log to catch up, or for a change of members.
    Group,
}

impl Hold {
    pub fn of(wait: &Wait) -> Self {
        if wait.receipt.is_some() {
            Self::Receipt
        } else {
            Self::Key
        }
    }
}

/// Who a client is.
#[derive(Default)]
pub struct Identity {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    /// The AOF and a primary have none.
    pub user: Option<Arc<User>>,
    pub is_authenticated: bool,
    /// No password was needed when its input last came. Unlike a login, that does not last.
    pub found_it_open: bool,
    /// Whether there is anything that its user may not do.
    pub is_checked: bool,
    /// It has said that it follows `REDIRECT` to a primary.
    pub takes_redirects: bool,
    /// Another member of the group has made this connection, for a client of its own.
    pub is_relayed: bool,
    /// It has asked a question of Sentinel's.
    pub takes_us_for_sentinel: bool,
}

/// What a client has asked to be, until `RESET`.
#[derive(Default)]
pub struct Modes {
    pub replies: Replies,
    pub is_subscriber: bool,
    pub is_monitor: bool,
    pub no_evict: bool,
    pub no_touch: bool,
    /// Its reads are not redirected.
    pub reads_from_replica: bool,
    /// It has just sent `ASKING`.
    pub will_ask: bool,
    /// Its present command or transaction has followed `ASKING`.
    pub is_asking: bool,
    /// It copies data in, and so sees keys that have expired.
    pub is_import_source: bool,
    /// It has asked for its next script to be debugged.
    pub expects_debugger: bool,
}

/// What a client has sent, and has not been run.
#[derive(Default)]
pub struct Input {
    /// It holds no memory while it is empty.
    pub bytes: BytesMut,
    pub parser: Parser,
    /// Whether `bytes` may hold a whole request.
    pub has_backlog: bool,
    /// The peer has closed its end, though some of its input may be unread.
    pub has_hung_up: bool,
    pub has_ended: bool,
    /// No more is read for now.
    pub is_stalled: bool,
}

/// How a client's output is getting to it.
#[derive(Default)]
pub struct Delivery {
    /// From this byte on, as `sent` counts them, the output may tell of writes that are not safe
    /// yet: not in the AOF, or not committed by the group.
    pub held_from: Option<u64>,
    /// An I/O thread is sending a piece of it.
    pub is_lent: bool,
    /// Bytes that the client has been sent.
    pub sent: u64,
    /// Bytes of messages since the output was last empty.
    pub pushed: usize,
    pub over_soft_limit_since: Option<Instant>,
}

impl Delivery {
    /// Where the client's `output` ends, as `sent` counts.
    #[inline]
    pub fn end_of(&self, output: &Reply) -> u64 {
        self.sent + output.len() as u64
    }
}

pub struct Client {
    pub id: ClientId,
    pub peer: Peer,
    pub role: Role,
    pub identity: Identity,
    pub modes: Modes,
    pub input: Input,
    pub output: Reply,
    pub delivery: Delivery,
    pub route: Route,

    pub db: DbIndex,
    pub transaction: Option<Transaction>,
    pub hold: Option<Hold>,
    pub activity: Activity,
    /// Where its last write ends in the AOF's stream, and in the replicas'.
    pub log_offset: u64,
    pub replica_offset: u64,

    pub connected_at: Instant,
    pub active_at: Instant,
    pub last_command: Option<&'static Command>,
    /// How many of its commands have failed, those inside a transaction or a script too.
    pub failures: u64,
    /// Its share of the total that `maxmemory-clients` limits.
    pub counted_memory: usize,
    pub is_closing: bool,
    pub is_touched: bool,
}

impl Client {
    pub fn new(id: ClientId, peer: Peer, is_authenticated: bool, now: Instant) -> Self {
        Self {
            id,
            peer,
            role: Role::Normal,
            identity: Identity {
                is_authenticated,
                ..Identity::default()
            },
            modes: Modes::default(),
            input: Input::default(),
            output: Reply::default(),
            delivery: Delivery::default(),
            route: Route::Here,
            db: DbIndex::default(),
            transaction: None,
            hold: None,
            activity: Activity::Ready,
            log_offset: 0,
            replica_offset: 0,
            connected_at: now,
            active_at: now,
            last_command: None,
            failures: 0,
            counted_memory: 0,
            is_closing: false,
            is_touched: false,
        }
    }

    /// Whether it gets the limits of a client that has logged in.
    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.identity.is_authenticated || self.identity.found_it_open
    }

    /// Whether its next command may run, given how much output it has not read.
    #[inline]
    pub fn may_run(&self, unsent: usize, limits: &OutputLimits) -> bool {
        !self.is_closing
            && self.hold.is_none()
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
            _ if self.modes.is_subscriber => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// How much of its output may be sent.
    #[inline]
    pub fn sendable(&self) -> usize {
        let (len, delivery) = (self.output.len(), &self.delivery);
        (delivery.held_from).map_or(len, |at| len.min(at.saturating_sub(delivery.sent) as usize))
    }

    /// Where its output ends, as `Delivery::sent` counts.
    pub fn output_end(&self) -> u64 {
        self.delivery.end_of(&self.output)
    }

    pub fn discard_held_output(&mut self) {
        self.output = self.output.split_front(self.sendable());
    }

    /// It is closing, and has nothing left to be sent.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.is_closing && self.output.is_empty() && !self.delivery.is_lent
    }

    pub fn wants(&self, limits: &OutputLimits) -> Wants {
        if self.activity == Activity::Running {
            Wants::Nothing
        } else if self.is_finished() {
            Wants::Disconnect
        } else if self.input.has_backlog && self.may_run(self.output.len(), limits) {
            Wants::Turn
        } else if self.is_closing || self.input.has_ended || self.input.is_stalled {
            Wants::Nothing
        } else {
            Wants::Input
        }
    }

    /// Its user, unless that may do everything.
    #[inline]
    pub fn restricted_user(&self) -> Option<&User> {
        self.identity
            .user
            .as_deref()
            .filter(|_| self.identity.is_checked)
    }

    pub fn user_name(&self) -> &[u8] {
        self.identity
            .user
            .as_ref()
            .map_or(b"(superuser)", |user| &user.name)
    }

    pub fn is_replaying(&self) -> bool {
        matches!(self.role, Role::Log | Role::Primary)
    }

    /// How its commands see the data.
    #[inline]
    pub fn manner(&self) -> Manner {
        Manner {
            is_replayed: self.is_replaying(),
            is_muted: self.modes.no_touch,
            is_in_eval: false,
            sees_expired: self.is_replaying() || self.modes.is_import_source,
        }
    }

    pub fn resume(&mut self, now: Instant) {
        (self.hold, self.active_at) = (None, now);
    }

    /// Takes back the reply that begins at `start`, if the client has asked not to get it.
    pub fn hush(&mut self, reply: &mut Reply, start: Mark) {
        if self.modes.replies != Replies::On {
            reply.rewind(start);
        }
        self.modes.replies = match self.modes.replies {
            Replies::Skipped(1) => Replies::On,
            Replies::Skipped(count) => Replies::Skipped(count - 1),
            other => other,
        };
    }

    pub fn close(&mut self) {
        self.is_closing = true;
        self.transaction = None;
        self.input.bytes = BytesMut::new();
    }

    /// For a client that is closing, and need not be waited for.
    pub fn discard_output(&mut self) {
        self.output.clear();
        self.delivery.is_lent = false;
    }

    /// Bytes of the commands that it has queued for `EXEC`.
    pub fn queued_size(&self) -> usize {
        self.transaction.as_ref().map_or(0, Transaction::size)
    }

    pub fn is_evictable(&self) -> bool {
        self.role == Role::Normal && !self.modes.no_evict && !self.is_finished()
    }

    /// Spare room in its output is not counted: that buffer is the pool's, and was grown by others.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.input.bytes.capacity() + self.output.len() + self.queued_size()
    }
}
