//! The types that openraft is given, and those that go to disk and to other members. Both are
//! MessagePack with named fields, so that a later version can add some.

use std::fs::File;
use std::io;

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::consensus::Address;
use crate::consensus::messages::{Entry, Position};

openraft::declare_raft_types!(
    pub Types: D = Entry, R = (), Node = Address, SnapshotData = OpenSnapshot
);

pub type Raft = openraft::Raft<Types>;
pub type RaftEntry = openraft::Entry<Types>;
pub type LogId = openraft::LogId<u64>;
pub type Vote = openraft::Vote<u64>;
pub type Meta = openraft::SnapshotMeta<u64, Address>;
pub type Membership = openraft::StoredMembership<u64, Address>;
pub type Metrics = openraft::RaftMetrics<u64, Address>;
pub type StorageResult<T> = Result<T, openraft::StorageError<u64>>;

/// What is known of a snapshot beside its file, which is a plain RDB file, or empty for no data.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Label {
    pub name: u64,
    pub meta: Meta,
    pub position: Position,
}

impl Label {
    pub fn last(&self) -> LogId {
        self.meta.last_log_id.unwrap_or_default()
    }
}

/// The file can still be read when a newer snapshot has replaced it.
pub struct OpenSnapshot {
    pub label: Label,
    pub file: File,
}

impl From<OpenSnapshot> for openraft::Snapshot<Types> {
    fn from(snapshot: OpenSnapshot) -> Self {
        Self {
            meta: snapshot.label.meta.clone(),
            snapshot: snapshot.into(),
        }
    }
}

/// All that is stored beside the entries.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    /// Drawn when the Raft log is made. So a node that has lost it is another node.
    pub id: u64,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub snapshot: Option<Label>,
}

#[derive(Serialize, Deserialize)]
pub enum Record {
    /// It replaces the last one. Every file of the Raft log begins with one.
    State(State),
    /// It replaces any entries from its index on.
    Entry(RaftEntry),
    /// Takes back the entries from this index on.
    Cut(u64),
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly all are large")]
pub enum Request {
    Greet,
    /// For the member with this id, and not for whoever has its address now.
    To(u64, Message),
}

#[derive(Serialize, Deserialize)]
pub enum Message {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    /// So many bytes of the file follow.
    Snapshot {
        vote: Vote,
        label: Label,
        size: u64,
    },
    /// The leader is leaving, and asks this node to stand for election.
    TakeOver,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Greeting(Greeting),
    Append(AppendEntriesResponse<u64>),
    Vote(VoteResponse<u64>),
    Snapshot(SnapshotResponse<u64>),
    Done,
    Refused(String),
}

/// What a node tells of itself to any other that asks.
#[derive(Clone, Serialize, Deserialize)]
pub struct Greeting {
    pub id: u64,
    /// `None` until it has been a member of a group.
    pub last_log: Option<LogId>,
    pub founders: Vec<Address>,
    pub has_seed: bool,
    /// The ids of the members that it knows of.
    pub members: Vec<u64>,
    pub leads: bool,
    /// It would vote in an election.
    pub misses_a_leader: bool,
}

pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) {
    rmp_serde::encode::write_named(out, value).expect("writing to a vector cannot fail");
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(32);
    T::deserialize(&mut decoder).map_err(|_| io::Error::other("it is in an unknown format"))
}

/// For fuzzing: whether the bytes are a record, a request or a response.
#[cfg(any(test, feature = "fuzz"))]
pub fn decode_anything(bytes: &[u8]) -> bool {
    decode::<Record>(bytes).is_ok()
        | decode::<Request>(bytes).is_ok()
        | decode::<Response>(bytes).is_ok()
}
