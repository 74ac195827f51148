//! This node's part in a consensus group. `docs/consensus.md` is the user's side of it.
//!
//! The leader runs commands as a lone server does, and holds all their output. Then it starts a
//! round: it appends their effects as one entry or, if they wrote nothing, asks a majority whether it
//! still leads. When the round has succeeded, the output goes. One round is under way at a time,
//! and the next gathers all that happens meanwhile. The other nodes only apply committed entries.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::HashSet;

use super::client::ClientId;
use crate::config::consensus::Address;
use crate::consensus::{Committed, Position, Status};
use crate::time::Instant;

/// Past this much that is not committed, commands wait.
const MAX_UNCOMMITTED: u64 = 16 << 20;

pub enum Phase {
    /// It has no data, and waits for the snapshot.
    Loading,
    Following,
    /// It has been elected, and waits for the entry that opens its reign.
    Opening {
        reign: u64,
    },
    Leading(Reign),
}

/// One unbroken time as the leader.
#[derive(Default)]
pub struct Reign {
    pub term: u64,
    pub round: Option<Round>,
    /// The clients that may have output for the next round.
    pub answered: HashSet<ClientId>,
    /// The waiters that have been given a lock since the last round began, and when each lease ends.
    pub leases: Vec<(ClientId, Instant)>,
}

pub struct Round {
    pub goal: Goal,
    /// Where its effects end in their stream.
    pub offset: u64,
    /// How far each client's output may go after it.
    pub outputs: Vec<(ClientId, u64)>,
    pub leases: Vec<(ClientId, Instant)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Commit(Position),
    Confirmation { ticket: u64 },
}

/// A snapshot that is to replace the Raft log.
pub struct Compaction {
    pub name: u64,
    pub position: Position,
    /// On the leader, it is known only once the entry at `position` is committed.
    pub index: Option<u64>,
    /// The file's size, once it is written.
    pub size: Option<u64>,
    /// `Group::logged` at its start.
    pub logged: u64,
}

/// A client whose next command needs the leader. Its times are on the host's clock.
pub struct Seeker {
    pub give_up_at: Instant,
    pub retry_at: Instant,
    /// A connection is being made for it for as long as this lives.
    pub attempt: Option<Arc<()>>,
    /// Why the last one failed.
    pub failure: Option<String>,
}

pub struct Group {
    pub status: Status,
    pub phase: Phase,
    /// Runs the entries' commands.
    pub applier: ClientId,
    pub inbox: VecDeque<Committed>,
    /// The term and index of the last entry that was taken from the inbox.
    pub applied: (u64, u64),
    /// That of the last one that was not void.
    pub position: Position,
    /// How much of the stream of effects is committed.
    pub committed_offset: u64,
    /// The group's timeline is at least so many milliseconds ahead of the host's clock.
    pub skew_millis: i64,
    pub last_ticket: u64,
    /// The last index at which it knew that it had all that was committed.
    current_at: Option<u64>,

    /// Bytes of the entries since the last snapshot, and of that snapshot.
    pub logged: u64,
    pub snapshot_size: u64,
    pub compaction: Option<Compaction>,

    pub seekers: BTreeMap<ClientId, Seeker>,
    pub next_look_at_seekers: Instant,
    /// The links to the leader that are not read until their clients have caught up.
    pub stalled_links: Vec<ClientId>,
    /// The clients that wait for a change of members.
    pub changers: Vec<ClientId>,
    /// The last leader that Sentinel clients were told of.
    pub announced: Option<Address>,
    pub is_handing_over: bool,
    #[cfg(feature = "testing")]
    pub plant: Option<Plant>,
}

/// A fault that a test plants, to show that its checks catch it. It is not in the program.
/// With either, a leader goes on until it hears of a later term.
#[cfg(feature = "testing")]
#[derive(Clone, Copy, PartialEq)]
pub enum Plant {
    /// Reads are answered without asking a majority.
    StaleRead,
    /// Writes are answered before they are committed.
    EarlyReply,
}

#[cfg(feature = "testing")]
impl Plant {
    /// Whether the reply to this command is sent at once.
    pub fn hastens(self, command: Option<&crate::engine::registry::Command>) -> bool {
        self == Self::EarlyReply || command.is_some_and(|it| it.spec.name == "get")
    }
}

impl Group {
    pub fn new(applier: ClientId) -> Self {
        Self {
            status: Status::default(),
            phase: Phase::Loading,
            applier,
            inbox: VecDeque::new(),
            applied: (0, 0),
            position: Position::default(),
            committed_offset: 0,
            skew_millis: 0,
            last_ticket: 0,
            current_at: None,
            logged: 0,
            snapshot_size: 0,
            compaction: None,
            seekers: BTreeMap::new(),
            next_look_at_seekers: Instant::default(),
            stalled_links: Vec::new(),
            changers: Vec::new(),
            announced: None,
            is_handing_over: false,
            #[cfg(feature = "testing")]
            plant: match std::env::var("KEYLATCH_PLANT").as_deref() {
                Ok("stale-read") => Some(Plant::StaleRead),
                Ok("early-reply") => Some(Plant::EarlyReply),
                _ => None,
            },
        }
    }

    pub fn reign(&mut self) -> Option<&mut Reign> {
        match &mut self.phase {
            Phase::Leading(reign) => Some(reign),
            _ => None,
        }
    }

    pub fn is_leading(&self) -> bool {
        matches!(self.phase, Phase::Leading(_))
    }

    pub fn role(&self) -> &'static str {
        match self
            .status
            .members
            .iter()
            .find(|it| it.id == self.status.id)
        {
            _ if self.is_leading() => "leader",
            _ if self.status.is_left_out => "outsider",
            Some(seat) if seat.votes => "follower",
            Some(_) => "learner",
            None => "outsider",
        }
    }

    /// Unless this node leads: the leader's host and port, which are `?` and 0 while there is none.
    pub fn followed(&self) -> Option<(&str, u16)> {
        let leader = self.status.leader.as_ref();
        (!self.status.leads).then(|| leader.map_or(("?", 0), |it| (&it.host, it.port)))
    }

    pub fn has_data(&self) -> bool {
        !matches!(self.phase, Phase::Loading)
    }

    pub fn note_progress(&mut self) {
        let (status, (term, index)) = (&self.status, self.applied);
        if self.has_data()
            && status.leading_node().is_some()
            && term == status.term
            && index >= status.committed_index
        {
            self.current_at = Some(index);
        }
    }

    /// After a start it has only its snapshot, until it hears from a leader. That must not replace a newer `dump.rdb`.
    pub fn is_worth_saving(&self) -> bool {
        self.has_data() && self.current_at.is_some_and(|index| self.applied.1 >= index)
    }

    /// Whether the data is all committed, where the stream of effects ends at `offset`.
    pub fn has_committed(&self, offset: u64) -> bool {
        self.has_data() && self.committed_offset >= offset
    }

    /// Whether it runs clients' commands now.
    pub fn is_serving(&self, offset: u64) -> bool {
        self.is_leading() && offset - self.committed_offset < MAX_UNCOMMITTED
    }

    /// How many other nodes have a write by the time that it is answered.
    pub fn assured_copies(&self) -> usize {
        self.status.voters() / 2
    }

    pub fn is_holding(&self, id: ClientId) -> bool {
        self.seekers.contains_key(&id) || self.changers.contains(&id)
    }

    pub fn forget(&mut self, id: ClientId) {
        self.seekers.remove(&id);
        self.changers.retain(|&other| other != id);
        self.stalled_links.retain(|&other| other != id);
    }
}
