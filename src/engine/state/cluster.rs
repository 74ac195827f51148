//! This server as a node of a cluster. `crate::cluster` decides, and `duties/cluster.rs` acts on that.

use super::client::ClientId;
use crate::cluster::{Key, Membership};
use crate::commands::ReplyError;
use crate::files::NodesFile;

pub struct Cluster {
    pub membership: Membership,
    pub file: NodesFile,
    /// The port that the bus has listened on since the start.
    pub bus_port: u16,
    /// The membership's revision that waiters and subscribers are in line with.
    pub revision: u64,
    /// Whether the keys that were loaded have been set against the slots.
    pub has_checked_keys: bool,
    /// The replicas that have been told which slots are moving.
    pub told: Vec<ClientId>,
}

/// Why this node does not run a request.
#[derive(Debug, thiserror::Error)]
pub enum Redirection {
    #[error("MOVED {0} {1}")]
    Moved(u16, String),
    #[error("ASK {0} {1}")]
    Ask(u16, String),
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    Split,
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CLUSTERDOWN Hash slot not served")]
    Unserved,
    #[error("CLUSTERDOWN The cluster is down")]
    Down,
    #[error("CLUSTERDOWN The cluster is down and only accepts read commands")]
    DownForWrites,
}

impl ReplyError for Redirection {}

impl Redirection {
    pub fn is_text_of_one(error: &[u8]) -> bool {
        let codes = ["MOVED ", "ASK ", "TRYAGAIN ", "CROSSSLOT ", "CLUSTERDOWN "];
        codes.iter().any(|code| error.starts_with(code.as_bytes()))
    }
}

impl Cluster {
    /// Where a client that has or has not come by TLS reaches a node.
    pub fn endpoint(&self, key: Key, is_tls: bool) -> String {
        let node = self.membership.node(key);
        let host = node.endpoint(self.membership.settings().preferred_endpoint_type);
        format!("{host}:{}", node.address.port_for(is_tls))
    }
}
