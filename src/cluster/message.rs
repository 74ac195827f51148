//! The messages of the bus. `wire.rs` has their bytes.

use super::node::{Address, Flags, NodeId};
use super::slot_set::SlotSet;

/// By their numbers on the bus, as `CLUSTER INFO` names them.
pub const KINDS: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

/// What each message says of its sender. A replica gives its primary's epoch and slots.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    pub address: Address,
    pub flags: Flags,
    pub primary: Option<NodeId>,
    pub current_epoch: u64,
    pub epoch: u64,
    pub offset: u64,
    pub slots: SlotSet,
    pub is_down: bool,
    /// It holds writes back for a manual failover, so its offset is final.
    pub is_paused: bool,
    /// It asks for a vote though its primary works.
    pub is_forced: bool,
    pub takes_extensions: bool,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Rumour {
    pub id: NodeId,
    pub address: Address,
    pub flags: Flags,
    /// In Unix seconds, or 0.
    pub pinged_at: u32,
    pub ponged_at: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gossip {
    pub rumours: Vec<Rumour>,
    pub hostname: String,
    pub nickname: String,
    pub shard: Option<NodeId>,
    /// Nodes to forget, each for so many seconds.
    pub forgotten: Vec<(NodeId, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that a node takes from a stranger.
    Meet,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Publication {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

/// It travels as a module's message, which Redis and Valkey drop.
#[derive(Clone, Debug, PartialEq)]
pub struct Tokens {
    /// The number of the question that this is, or answers.
    pub serial: u64,
    /// No token that the sender has granted is greater.
    pub last: i64,
    /// In an answer: the slots in which the sender may grant more.
    pub granting: Option<SlotSet>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Heartbeat(Beat, Gossip),
    Fail(NodeId),
    Publish(Publication),
    VoteRequest,
    Vote,
    /// The receiver's claim is out of date: this node has these slots, at this epoch.
    Update(NodeId, u64, SlotSet),
    /// A replica asks its primary to hold writes back.
    Handover,
    Tokens(Tokens),
}

impl Body {
    /// Its place in [`KINDS`].
    pub fn kind(&self) -> usize {
        match self {
            Self::Heartbeat(beat, _) => *beat as usize,
            Self::Fail(_) => 3,
            Self::Publish(publication) if publication.is_sharded => 10,
            Self::Publish(_) => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update(..) => 7,
            Self::Handover => 8,
            Self::Tokens(_) => 9,
        }
    }
}
