//! One connection of the bus. A node opens one to each other node, and answers on those that it accepts.

use super::node::{Key, LinkId};
use crate::resp::Reply;
use crate::time::Instant;

/// What the host is to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Order {
    /// It reports back with `opened` or `close`.
    Connect(LinkId, String, u16),
    /// The link has new output.
    Send(LinkId),
    Close(LinkId),
}

#[derive(Default)]
pub struct Link {
    /// One that was accepted has none until a known node speaks on it.
    pub node: Option<Key>,
    pub is_outbound: bool,
    pub is_open: bool,
    pub created_at: Instant,
    pub output: Reply,
    pub(super) heard_at: Instant,
    /// The two ends of one that was accepted.
    pub(super) peer_ip: String,
    pub(super) local_ip: String,
    /// The start of a message.
    pub(super) input: Vec<u8>,
}
