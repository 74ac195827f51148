//! Primaries and replicas.

use crate::config::Change::AtStart;
use crate::config::compound::Primary;
use crate::config::directive::Directive;
use crate::config::kind::{INT, Integer, OneOf, Size, Text, YesNo};
use crate::config::settings::OnReplayError;

const ON_ERROR: OneOf<OnReplayError> = OneOf(&[
    ("ignore", OnReplayError::Recover),
    ("panic", OnReplayError::Stop),
    ("panic-on-replicas", OnReplayError::StopReplica),
]);

pub const ROWS: &[Directive] = &[
    Directive::new(
        "replicaof",
        "",
        field!(replicaof, Primary),
        "The host and port of the primary to follow. REPLICAOF changes it.",
    )
    .alias("slaveof")
    .change(AtStart),
    Directive::new(
        "masterauth",
        "",
        field!(masterauth, Text),
        "The primary's password.",
    )
    .alias("primaryauth")
    .secret(),
    Directive::new(
        "masteruser",
        "",
        field!(masteruser, Text),
        "The user to give that password for.",
    )
    .alias("primaryuser")
    .secret(),
    Directive::new(
        "replica-read-only",
        "yes",
        field!(replica_read_only, YesNo),
        "Refuse clients' writes on a replica.",
    )
    .alias("slave-read-only"),
    Directive::new(
        "replica-serve-stale-data",
        "yes",
        field!(replica_serve_stale_data, YesNo),
        "Go on answering while the link to the primary is down.",
    )
    .alias("slave-serve-stale-data"),
    Directive::new(
        "replica-priority",
        "100",
        field!(replica_priority, Integer(0, INT)),
        "Sentinel promotes the replica with the lowest, but never one with 0.",
    )
    .alias("slave-priority"),
    Directive::new(
        "replica-announced",
        "yes",
        field!(replica_announced, YesNo),
        "Let Sentinel tell clients of this replica.",
    ),
    Directive::new(
        "replica-announce-ip",
        "",
        field!(replica_announce_ip, Text),
        "The address that the primary reports for this replica, if not the one that it sees.",
    )
    .alias("slave-announce-ip"),
    Directive::new(
        "replica-announce-port",
        "0",
        field!(replica_announce_port, Integer(0, 65535)),
        "The same for the port.",
    )
    .alias("slave-announce-port"),
    Directive::new(
        "min-replicas-to-write",
        "0",
        field!(min_replicas_to_write, Integer(0, INT)),
        "Refuse writes while fewer replicas than this are in touch.",
    )
    .alias("min-slaves-to-write"),
    Directive::new(
        "min-replicas-max-lag",
        "10",
        field!(min_replicas_max_lag, Integer(0, INT)),
        "Seconds of silence after which a replica does not count for that.",
    )
    .alias("min-slaves-max-lag"),
    Directive::new(
        "repl-timeout",
        "60",
        field!(repl_timeout, Integer(1, INT)),
        "Seconds of silence after which either side drops the link.",
    ),
    Directive::new(
        "shutdown-timeout",
        "10",
        field!(shutdown_timeout, Integer(0, INT)),
        "Seconds that a shutdown waits for replicas to catch up.",
    ),
    Directive::new(
        "repl-ping-replica-period",
        "10",
        field!(repl_ping_replica_period, Integer(1, INT)),
        "Seconds between pings to the replicas. Keep it below repl-timeout.",
    )
    .alias("repl-ping-slave-period"),
    Directive::new(
        "repl-backlog-size",
        "1mb",
        field!(repl_backlog_size, Size(1, 1 << 30)),
        "How much of the stream is kept, so that a replica that reconnects needs no snapshot.",
    ),
    Directive::new(
        "repl-backlog-ttl",
        "3600",
        field!(repl_backlog_ttl, Integer(0, INT)),
        "Seconds without replicas after which that is freed. 0 means never.",
    ),
    Directive::new(
        "lock-replica-timeout",
        "1000",
        field!(lock_replica_timeout, Integer(1, INT)),
        "Milliseconds that LOCK.ACQUIRE with REPLICAS waits for them.",
    ),
    Directive::new(
        "import-mode",
        "no",
        field!(import_mode, YesNo),
        "For copying data in with a tool: nothing is evicted, and a key expires only when a client looks it up. A client that has sent CLIENT IMPORT-SOURCE ON sees expired keys too.",
    ),
    Directive::new(
        "repl-mptcp",
        "no",
        field!(repl_mptcp, YesNo),
        "Reach the primary by Multipath TCP, on Linux.",
    )
    .change(AtStart),
    Directive::new(
        "propagation-error-behavior",
        "ignore",
        field!(propagation_error_behavior, ON_ERROR),
        "When a primary's command fails on a replica: ignore makes it sync anew, and panic-on-replicas makes it stop. With panic, any command that fails in the AOF stops the start too.",
    ),
];
