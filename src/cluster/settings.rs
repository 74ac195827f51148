//! What a node is told by its config.

use std::ops::Deref;

use super::node::Address;
use crate::config::Config;
use crate::config::cluster::ClusterSettings;

/// Thirty years. Sums and small multiples of times stay far from overflowing.
pub const MAX_MILLIS: i64 = 1 << 40;

#[derive(Clone)]
pub struct Settings {
    cluster: ClusterSettings,
    /// What this node announces. Without an IP, others take the one that they see.
    pub(super) address: Address,
    /// Whether the bus is encrypted, which also puts the TLS port first in its messages.
    pub is_tls: bool,
    pub(super) replicates_by_tls: bool,
    pub(super) replica_ping_millis: i64,
}

impl Settings {
    /// `bus_port` is the one that the node has listened on since its start.
    pub fn new(config: &Config, bus_port: u16) -> Self {
        let mut cluster = config.cluster.clone();
        cluster.node_timeout = cluster.node_timeout.min(MAX_MILLIS);
        cluster.blacklist_ttl = cluster.blacklist_ttl.min(MAX_MILLIS / 1000);
        let or = |announced, own| if announced == 0 { own } else { announced };
        Self {
            address: Address {
                ip: cluster.announce_ip.clone(),
                port: or(cluster.announce_port, config.port),
                tls_port: or(cluster.announce_tls_port, config.tls.port),
                bus_port: or(cluster.announce_bus_port, bus_port),
            },
            cluster,
            is_tls: config.tls.cluster,
            replicates_by_tls: config.tls.replication,
            replica_ping_millis: 1000 * config.repl_ping_replica_period,
        }
    }
}

impl Deref for Settings {
    type Target = ClusterSettings;

    fn deref(&self) -> &ClusterSettings {
        &self.cluster
    }
}
