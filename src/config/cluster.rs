//! The settings for cluster mode.

use std::path::PathBuf;

/// How clients are told to reach a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Endpoint {
    #[default]
    Ip,
    Hostname,
    /// By the host that they have reached this node at.
    Unknown,
}

/// The fields are named after their directives, without `cluster-`.
#[derive(Clone, Default)]
pub struct ClusterSettings {
    pub enabled: bool,
    pub config_file: PathBuf,
    pub port: u16,
    pub node_timeout: i64,
    pub ping_interval: i64,
    pub message_gossip_perc: usize,
    pub link_sendbuf_limit: usize,
    pub blacklist_ttl: i64,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_pubsubshard_when_down: bool,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
    pub replica_no_failover: bool,
    pub replica_validity_factor: i64,
    pub manual_failover_timeout: i64,
    pub announce_ip: String,
    pub announce_port: u16,
    pub announce_tls_port: u16,
    pub announce_bus_port: u16,
    pub announce_hostname: String,
    pub announce_human_nodename: String,
    pub preferred_endpoint_type: Endpoint,
    pub slot_stats_enabled: Vec<&'static str>,
}

impl ClusterSettings {
    /// Whether `CLUSTER SLOT-STATS` has the figures of this kind: `cpu` or `net`.
    pub fn counts(&self, kind: &str) -> bool {
        self.enabled && (self.slot_stats_enabled.iter()).any(|&word| word == kind || word == "yes")
    }
}
