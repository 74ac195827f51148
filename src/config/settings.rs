//! The value of every setting.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::{access, cluster, consensus, logging, memory, process, tls};

use super::compound::{Notify, OutputLimits, SaveRule};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fsync {
    Always,
    #[default]
    EverySecond,
    No,
}

/// What follows when a command from a primary or an AOF fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnReplayError {
    #[default]
    Recover,
    Stop,
    StopReplica,
}

/// Who may use something dangerous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Permit {
    #[default]
    Nobody,
    Everybody,
    Local,
}

impl Permit {
    pub fn allows(self, is_local: bool) -> bool {
        self == Self::Everybody || (self == Self::Local && is_local)
    }
}

/// The fields are named after their directives, whose rows explain them and hold their defaults.
#[derive(Clone, Default)]
pub struct Config {
    pub bind: Vec<Vec<u8>>,
    pub port: u16,
    pub unixsocket: PathBuf,
    pub unixsocketperm: u32,
    pub unixsocketgroup: Vec<u8>,
    pub bind_source_addr: Vec<u8>,
    pub socket_mark_id: u32,
    pub mptcp: bool,
    pub repl_mptcp: bool,
    pub availability_zone: Vec<u8>,
    pub tcp_backlog: i32,
    pub tcp_keepalive: u64,
    pub timeout: i64,
    pub maxclients: usize,
    pub io_threads: usize,
    pub protected_mode: bool,
    pub requirepass: Vec<u8>,
    pub databases: usize,
    pub hz: i64,
    pub loglevel: LogLevel,
    pub logfile: PathBuf,
    pub dir: PathBuf,
    pub maxmemory: usize,
    pub maxmemory_policy: memory::Policy,
    pub maxmemory_samples: usize,
    pub maxmemory_clients: memory::Share,
    pub replica_ignore_maxmemory: bool,
    pub lfu_log_factor: u32,
    pub lfu_decay_time: u32,
    pub slowlog_log_slower_than: i64,
    pub slowlog_max_len: usize,
    pub slowlog_entry_max_argc: usize,
    pub slowlog_entry_max_string_len: usize,
    pub latency_monitor_threshold: i64,
    pub latency_tracking: bool,
    pub latency_tracking_info_percentiles: Vec<f64>,
    pub proto_max_bulk_len: usize,
    pub client_query_buffer_limit: usize,
    pub busy_reply_threshold: i64,
    pub client_output_buffer_limit: OutputLimits,
    pub notify_keyspace_events: Notify,
    pub tracking_table_max_keys: usize,
    pub stream_idmp_duration: u32,
    pub stream_idmp_maxsize: u32,
    pub lock_keys: Vec<Vec<u8>>,
    pub test_clock: bool,
    pub save: Vec<SaveRule>,
    pub dbfilename: PathBuf,
    pub rdbcompression: bool,
    pub rdbchecksum: bool,
    pub stop_writes_on_bgsave_error: bool,
    pub appendonly: bool,
    pub appendfilename: PathBuf,
    pub appenddirname: PathBuf,
    pub appendfsync: Fsync,
    pub no_appendfsync_on_rewrite: bool,
    pub auto_aof_rewrite_percentage: u32,
    pub auto_aof_rewrite_min_size: usize,
    pub aof_load_truncated: bool,
    pub aof_load_corrupt_tail_max_size: usize,
    pub aof_use_rdb_preamble: bool,
    pub aof_timestamp_enabled: bool,
    pub propagation_error_behavior: OnReplayError,
    pub enable_protected_configs: Permit,
    pub enable_debug_command: Permit,
    pub replicaof: Option<(String, u16)>,
    pub masterauth: Vec<u8>,
    pub masteruser: Vec<u8>,
    pub replica_read_only: bool,
    pub replica_serve_stale_data: bool,
    pub replica_priority: u32,
    pub replica_announced: bool,
    pub replica_announce_ip: Vec<u8>,
    pub replica_announce_port: u16,
    pub min_replicas_to_write: usize,
    pub min_replicas_max_lag: i64,
    pub repl_timeout: i64,
    pub shutdown_timeout: i64,
    pub repl_ping_replica_period: i64,
    pub repl_backlog_size: usize,
    pub repl_backlog_ttl: i64,
    pub lock_replica_timeout: i64,
    pub commandlog_request_larger_than: i64,
    pub commandlog_reply_larger_than: i64,
    pub commandlog_large_request_max_len: usize,
    pub commandlog_large_reply_max_len: usize,
    pub metrics_port: u16,
    /// Whether `rdb-dialect` is `valkey`.
    pub writes_for_valkey: bool,
    pub import_mode: bool,
    pub pidfile: PathBuf,
    pub daemonize: bool,
    pub access: access::AccessSettings,
    pub consensus: consensus::ConsensusSettings,
    pub cluster: cluster::ClusterSettings,
    pub log: logging::LogSettings,
    pub service: process::ServiceSettings,
    pub tls: tls::TlsSettings,
    /// The server shares its process. Port 0 then means a free port.
    pub is_embedded: bool,
    /// The config file that was read, if any.
    pub file: Option<PathBuf>,
    /// The working directory when that file was read, which its relative paths begin from.
    pub(super) started_in: PathBuf,
    pub(super) has_save_line: bool,
    /// The modules of Redis's distribution that `loadmodule` lines have named.
    pub(super) skipped_modules: BTreeSet<&'static str>,
    /// What `CONFIG GET` answers for directives that have no effect.
    pub(super) inert: Arc<BTreeMap<&'static str, Vec<u8>>>,
}

impl Config {
    /// An embedded server does not load a snapshot that merely lies in the working directory.
    pub fn uses_files(&self) -> bool {
        !self.is_embedded || self.appendonly || !self.save.is_empty() || self.dir.as_os_str() != "."
    }

    /// A directive that cannot be used together with `consensus-members`, and why.
    pub fn conflict(&self) -> Option<(&'static str, &'static str)> {
        let conflicts = [
            (
                self.cluster.enabled,
                "cluster-enabled",
                "a consensus group acts as one server, which has all the keys",
            ),
            (
                self.replicaof.is_some(),
                "replicaof",
                "a member of a consensus group follows only its leader",
            ),
            (
                self.appendonly,
                "appendonly",
                "a consensus group has a log of its own, which syncs every write",
            ),
            (
                self.min_replicas_to_write > 0,
                "min-replicas-to-write",
                "a consensus group has no replicas, and every write reaches a majority",
            ),
        ];
        let mut found = conflicts
            .into_iter()
            .filter(|it| it.0 && self.consensus.is_on());
        found.next().map(|(_, name, cause)| (name, cause))
    }
}
