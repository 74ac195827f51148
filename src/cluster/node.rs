//! What is known of one node.

use std::collections::BTreeMap;
use std::fmt;

use super::slot_set::SlotSet;
use crate::config::cluster::Endpoint;
use crate::psync::{ID_LEN, random_id};
use crate::time::Instant;

/// A node's place in this node's table. It is used again once the node is forgotten.
pub type Key = usize;
pub const ME: Key = 0;

/// A connection of the bus. No two ever have the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub usize);

/// The name of a node or a shard: 40 digits and small letters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; ID_LEN]);

impl NodeId {
    pub fn random() -> Self {
        Self::parse(random_id().as_bytes()).expect("a random id is valid")
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = text
            .iter()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z'));
        text.try_into().ok().filter(|_| is_valid).map(Self)
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.0))
    }
}

/// An address or a name from another node, if it cannot break the lines that it will be put in.
pub fn plain_name(text: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%/".contains(byte);
    (text.len() < 256 && text.iter().all(is_plain)).then(|| String::from_utf8_lossy(text).into())
}

bitflags::bitflags! {
    /// With the values that they have on the bus.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// This node has had no answer from it in time.
        const SUSPECTED = 1 << 2;
        /// Nor have most primaries.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// It has yet to tell its id.
        const HANDSHAKE = 1 << 5;
        /// Another node answers at its address.
        const NO_ADDRESS = 1 << 6;
        /// It is to be asked to take this node in.
        const MEET = 1 << 7;
        /// It is a primary that is meant to have replicas.
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
        const TAKES_EXTENSIONS = 1 << 10;
    }
}

impl Flags {
    pub const ROLE: Self = Self::PRIMARY.union(Self::REPLICA);
    pub const FAILING: Self = Self::SUSPECTED.union(Self::FAILED);
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty if it is not known.
    pub ip: String,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    /// The bus carries first the port that is encrypted as the bus is. This converts both ways.
    pub(super) fn for_bus(mut self, is_tls: bool) -> Self {
        if is_tls {
            std::mem::swap(&mut self.port, &mut self.tls_port);
        }
        self
    }

    pub fn port_for(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }
}

pub struct Node {
    pub id: NodeId,
    pub flags: Flags,
    pub address: Address,
    pub hostname: String,
    pub nickname: String,
    /// A replica's is its primary's, while that is known.
    pub(super) shard: NodeId,
    pub primary: Option<Key>,
    /// Of two claims to a slot, the one with the greater epoch wins.
    pub epoch: u64,
    pub slots: SlotSet,
    pub slot_count: usize,
    /// Whether some of `slots` are no longer claimed by it.
    pub(super) disowns: bool,
    pub offset: u64,

    pub(super) outbound: Option<LinkId>,
    pub(super) inbound: Option<LinkId>,
    pub(super) created_at: Instant,
    pub(super) connect_at: Instant,
    /// Since when an answer has been awaited.
    pub(super) pinged_at: Option<Instant>,
    /// When it last answered this node, or another by that one's account.
    pub(super) ponged_at: Option<Instant>,
    /// When anything last came from it.
    pub(super) heard_at: Option<Instant>,
    pub(super) failed_at: Instant,
    /// When each primary last said that it is failing.
    pub(super) reports: BTreeMap<Key, Instant>,
    /// When this node last voted for one of its replicas.
    pub(super) voted_at: Instant,
    pub(super) orphaned_at: Option<Instant>,
    /// Whether it answers questions about fencing tokens, once that is known.
    pub(super) has_tokens: Option<bool>,
    /// Its last such question, and when that came.
    pub(super) question: Option<(u64, Instant)>,
}

impl Node {
    pub(super) fn new(id: NodeId, flags: Flags, address: Address, now: Instant) -> Self {
        Self {
            id,
            flags,
            address,
            hostname: String::new(),
            nickname: String::new(),
            shard: id,
            primary: None,
            epoch: 0,
            slots: SlotSet::default(),
            slot_count: 0,
            disowns: false,
            offset: 0,
            outbound: None,
            inbound: None,
            created_at: now,
            connect_at: now,
            pinged_at: None,
            ponged_at: None,
            heard_at: None,
            failed_at: now,
            reports: BTreeMap::new(),
            voted_at: Instant::DAWN,
            orphaned_at: None,
            has_tokens: None,
            question: None,
        }
    }

    /// Whether it has any of these flags.
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Only the primaries with slots decide anything.
    pub fn is_voter(&self) -> bool {
        self.slot_count > 0
    }

    /// The host that clients are sent to.
    pub fn endpoint(&self, kind: Endpoint) -> &str {
        match kind {
            Endpoint::Ip => &self.address.ip,
            Endpoint::Hostname if self.hostname.is_empty() => "?",
            Endpoint::Hostname => &self.hostname,
            Endpoint::Unknown => "",
        }
    }
}

/// How the log names it.
impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address {
            ip, port, tls_port, ..
        } = &self.address;
        match self.nickname.as_str() {
            "" => write!(
                out,
                "{} ({ip}:{})",
                self.id,
                if *port == 0 { tls_port } else { port }
            ),
            name => write!(out, "{} ({name})", self.id),
        }
    }
}
