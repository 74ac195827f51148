//! What the engine and the consensus thread tell each other.

use std::fs::File;
use std::io;

use bytes::Bytes;

use crate::config::consensus::Address;
use crate::rdb::{Extras, Fault, Loader, Reader};
use crate::store::Store;
use crate::time::Now;

/// Where the data stands: which entry made it, and at what time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "consensus", derive(serde::Serialize, serde::Deserialize))]
pub struct Position {
    /// A random number for each unbroken time of one node as the leader; 0 before the first.
    pub reign: u64,
    /// The entry's place in its reign. Entry 0 opens it.
    pub number: u64,
    /// The group's timeline, on which every deadline lies.
    pub micros: i64,
    /// What turns that into the Unix times that the entry or the snapshot has in it.
    pub unix_offset: i64,
}

impl Position {
    pub fn new(reign: u64, number: u64, now: Now) -> Self {
        Self {
            reign,
            number,
            micros: now.micros,
            unix_offset: now.unix_offset,
        }
    }

    pub fn now(self) -> Now {
        Now {
            micros: self.micros,
            unix_offset: self.unix_offset,
        }
    }
}

/// What the leader's commands did, as commands that do the same on any node.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "consensus", derive(serde::Serialize, serde::Deserialize))]
pub struct Entry {
    /// The term in which they ran.
    pub term: u64,
    pub position: Position,
    pub effects: Bytes,
}

#[derive(Clone)]
pub struct Committed {
    pub index: u64,
    /// The term in which it got into the Raft log.
    pub term: u64,
    /// `None` for Raft's own entries.
    pub entry: Option<Entry>,
}

impl Committed {
    /// The entry, unless it is void: its effects are right only for the data that they ran on.
    pub fn valid_after(self, last: Position) -> Option<Entry> {
        self.entry.filter(|entry| {
            let Position { reign, number, .. } = entry.position;
            entry.term == self.term
                && (number == 0 || (reign, number - 1) == (last.reign, last.number))
        })
    }
}

/// The data as of one index of the Raft log.
pub struct Restored {
    pub index: u64,
    pub term: u64,
    pub position: Position,
    pub store: Store,
    pub extras: Extras,
    /// Of its file.
    pub size: u64,
}

impl Restored {
    /// It keeps what has expired, since only the leader's entries remove a key. An empty file is no data.
    pub fn load(
        file: File,
        (term, index): (u64, u64),
        position: Position,
        databases: usize,
    ) -> io::Result<Self> {
        let (size, mut store) = (
            file.metadata()?.len(),
            Store::new(databases, position.now()),
        );
        let read = || -> Result<Extras, Fault> {
            let mut reader = Reader::new(file, size);
            let mut loader = Loader::begin(&mut reader)?;
            while !loader.step(&mut reader, &mut store)? {}
            Ok(loader.extras)
        };
        let extras = (size > 0)
            .then(read)
            .transpose()
            .map_err(|fault| io::Error::other(fault.to_string()))?;
        Ok(Self {
            index,
            term,
            position,
            store,
            extras: extras.unwrap_or_default(),
            size,
        })
    }
}

#[derive(Clone, Debug)]
pub enum Change {
    Add(Address),
    Remove(Address),
}

pub enum Order {
    Append(Entry),
    /// Asks a majority whether this node still leads in this term.
    Confirm {
        term: u64,
        ticket: u64,
    },
    /// Asks for `Restored`, and for all that follows it once more.
    Reload,
    /// A snapshot of committed data is on disk under this name, so the Raft log up to `index` can go.
    Compacted {
        name: u64,
        index: u64,
        position: Position,
    },
    Change {
        change: Change,
        ticket: u64,
    },
    /// Asks that another member become the leader.
    HandOver,
}

pub enum News {
    Status(Box<Status>),
    Restored(Box<Restored>),
    /// The entries that follow those before, or `Restored`.
    Committed(Vec<Committed>),
    Confirmed {
        ticket: u64,
    },
    Changed {
        ticket: u64,
        outcome: Result<(), String>,
    },
    /// The thread cannot go on.
    Failed(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    pub own: Address,
    pub id: u64,
    pub term: u64,
    /// This node is the leader, and has lately heard from a majority.
    pub leads: bool,
    /// Another node that leads, and has lately been heard from.
    pub leader: Option<Address>,
    pub members: Vec<Seat>,
    /// The leader does not count this node among them.
    pub is_left_out: bool,
    pub last_index: u64,
    pub committed_index: u64,
    pub snapshot_index: u64,
    pub log_size: u64,
    /// Why this node cannot take part, if that is known.
    pub trouble: Option<String>,
}

impl Status {
    /// The leader's address, be it this node or another.
    pub fn leading_node(&self) -> Option<&Address> {
        self.leader.as_ref().or(self.leads.then_some(&self.own))
    }

    pub fn voters(&self) -> usize {
        self.members.iter().filter(|seat| seat.votes).count()
    }
}

/// A member of the group.
#[derive(Clone, Debug, PartialEq)]
pub struct Seat {
    pub id: u64,
    pub address: Address,
    /// One that is being added does not yet.
    pub votes: bool,
    pub is_reachable: bool,
    /// How many entries it lacks. Only the leader knows.
    pub lag: Option<u64>,
}
