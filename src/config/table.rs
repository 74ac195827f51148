//! The directives that have an effect.

use super::Change::{AtStart, Protected};
use super::compound::{EventLetters, Primary, SaveRules};
use super::kind::{FileName, Integer, Kind, List, Mode, OneOf, Path, Size, Text, YesNo, is_list};
use super::{Directive, Effect, Fsync, LogLevel, Permit};

pub(super) const INT: i64 = i32::MAX as i64;
const MB: i64 = 1 << 20;
/// Offsets into a client's input are 32 bits wide.
const MAX_INPUT: i64 = 2048 * MB;

const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

const FSYNCS: OneOf<Fsync> = OneOf(&[
    ("everysec", Fsync::EverySecond),
    ("always", Fsync::Always),
    ("no", Fsync::No),
]);
const PERMITS: OneOf<Permit> = OneOf(&[
    ("no", Permit::Nobody),
    ("yes", Permit::Everybody),
    ("local", Permit::Local),
]);

/// Ties a directive to a field of `Config`, and to the kind of value that the field holds.
macro_rules! field {
    ($field:ident, $kind:expr) => {
        Effect::Field {
            set: |config, words| $kind.parse(words).map(|value| config.$field = value),
            get: |config| $kind.show(&config.$field),
            is_list: is_list(&$kind, |config| &config.$field),
        }
    };
}

pub static EFFECTIVE: &[Directive] = &[
    Directive::new(
        "bind",
        "127.0.0.1 -::1",
        field!(bind, List),
        "Addresses to listen on. `*` and `::*` mean all; one that begins with `-` may be unavailable.",
    ),
    Directive::new(
        "port",
        "6379",
        field!(port, Integer(0, 65535)),
        "The TCP port. 0 turns TCP off.",
    ),
    Directive::new(
        "unixsocket",
        "",
        field!(unixsocket, Path),
        "A Unix socket to listen on as well.",
    )
    .change(AtStart),
    Directive::new(
        "unixsocketperm",
        "0",
        field!(unixsocketperm, Mode),
        "That socket's permissions, in octal. 0 leaves them to the umask.",
    )
    .change(AtStart),
    Directive::new(
        "tcp-backlog",
        "511",
        field!(tcp_backlog, Integer(0, INT)),
        "How many connections may wait to be accepted.",
    )
    .change(AtStart),
    Directive::new(
        "tcp-keepalive",
        "300",
        field!(tcp_keepalive, Integer(0, INT)),
        "Seconds of silence before a peer is probed. 0 turns probes off.",
    ),
    Directive::new(
        "timeout",
        "0",
        field!(timeout, Integer(0, INT)),
        "Seconds after which an idle client is closed. 0 means never.",
    ),
    Directive::new(
        "maxclients",
        "10000",
        field!(maxclients, Integer(1, u32::MAX as i64)),
        "The most clients at one time. Lowered at start to fit the limit on open files.",
    ),
    Directive::new(
        "protected-mode",
        "yes",
        field!(protected_mode, YesNo),
        "Refuse clients from other machines while there is no password.",
    ),
    Directive::new(
        "requirepass",
        "",
        field!(requirepass, Text),
        "The password that clients must give with AUTH.",
    ),
    Directive::new(
        "databases",
        "16",
        field!(databases, Integer(1, 65536)),
        "The number of databases.",
    )
    .change(AtStart),
    Directive::new(
        "hz",
        "10",
        field!(hz, Integer(0, INT)),
        "Housekeeping runs per second, from 1 to 500. Expiry does not depend on it.",
    ),
    Directive::new(
        "loglevel",
        "notice",
        field!(loglevel, LOG_LEVELS),
        "One of debug, verbose, notice, warning and nothing.",
    ),
    Directive::new(
        "logfile",
        "",
        field!(logfile, Path),
        "The file to log to. Empty means standard output.",
    )
    .change(AtStart),
    Directive::new(
        "pidfile",
        "",
        field!(pidfile, Path),
        "A file to keep the process id in while the server runs.",
    )
    .change(AtStart),
    Directive::new(
        "daemonize",
        "no",
        field!(daemonize, YesNo),
        "Run in the background. Without a logfile, the log is then lost.",
    )
    .change(AtStart),
    Directive::new(
        "dir",
        ".",
        field!(dir, Path),
        "The working directory, which other paths are relative to.",
    )
    .change(Protected),
    Directive::new(
        "maxmemory",
        "0",
        field!(maxmemory, Size(0, i64::MAX)),
        "Past this much data, commands that add more get OOM. Nothing is evicted. 0 means no limit.",
    ),
    Directive::new(
        "proto-max-bulk-len",
        "512mb",
        field!(proto_max_bulk_len, Size(MB, i64::MAX)),
        "The longest argument or string.",
    ),
    Directive::new(
        "client-query-buffer-limit",
        "1gb",
        field!(client_query_buffer_limit, Size(MB, MAX_INPUT)),
        "The most input, queued commands included, that one client may have pending. At most 2gb.",
    ),
    Directive::new(
        "busy-reply-threshold",
        "5000",
        field!(busy_reply_threshold, Integer(0, i64::MAX)),
        "Milliseconds that a script runs before other clients are told BUSY. 0 means never.",
    )
    .alias("lua-time-limit"),
    Directive::new(
        "client-output-buffer-limit",
        "normal 0 0 0 slave 256mb 64mb 60 pubsub 32mb 8mb 60",
        Effect::Field {
            set: |config, words| config.client_output_buffer_limit.update(words),
            get: |config| config.client_output_buffer_limit.show(),
            is_list: true,
        },
        "For a class of client: the unread output at which it is closed, and a lower amount that it may stay at for so many seconds.",
    ),
    Directive::new(
        "notify-keyspace-events",
        "",
        field!(notify_keyspace_events, EventLetters),
        "Which keyspace notifications to publish, in Redis's letters, such as `KEA` or `Ex`.",
    ),
    Directive::new(
        "tracking-table-max-keys",
        "1000000",
        field!(tracking_table_max_keys, Integer(0, i64::MAX)),
        "The most keys tracked for client-side caching. Past it, some are called stale. 0 means no limit.",
    ),
    Directive::new(
        "lock-keys",
        "",
        field!(lock_keys, List),
        "Globs for the keys that clients lock with `SET NX`, so that they are treated and listed as locks.",
    ),
    Directive::new(
        "test-clock",
        "no",
        field!(test_clock, YesNo),
        "Allow CLOCK.ADVANCE, which moves the server's time forward.",
    )
    .change(AtStart),
    Directive::new(
        "save",
        "3600 1 300 100 60 10000",
        field!(save, SaveRules),
        "Pairs of seconds and changes. A snapshot is saved once any pair is met, and at shutdown. `\"\"` means never.",
    ),
    Directive::new(
        "dbfilename",
        "dump.rdb",
        field!(dbfilename, FileName("dbfilename")),
        "The snapshot's file in `dir`.",
    )
    .change(Protected),
    Directive::new(
        "rdbcompression",
        "yes",
        field!(rdbcompression, YesNo),
        "Compress strings of 4 KB to 1 MB in snapshots.",
    ),
    Directive::new(
        "rdbchecksum",
        "yes",
        field!(rdbchecksum, YesNo),
        "Write and verify the checksum of snapshots.",
    )
    .change(AtStart),
    Directive::new(
        "stop-writes-on-bgsave-error",
        "yes",
        field!(stop_writes_on_bgsave_error, YesNo),
        "Refuse writes while saving fails.",
    ),
    Directive::new(
        "appendonly",
        "no",
        field!(appendonly, YesNo),
        "Log every write, and load the log at the start.",
    ),
    Directive::new(
        "appendfsync",
        "everysec",
        field!(appendfsync, FSYNCS),
        "When the log is synced to disk: always (before the reply), everysec, or no (when the system likes).",
    ),
    Directive::new(
        "appenddirname",
        "appendonlydir",
        field!(appenddirname, FileName("appenddirname")),
        "The log's folder in `dir`.",
    )
    .change(AtStart),
    Directive::new(
        "appendfilename",
        "appendonly.aof",
        field!(appendfilename, FileName("appendfilename")),
        "What the names of the log's files begin with.",
    )
    .change(AtStart),
    Directive::new(
        "auto-aof-rewrite-percentage",
        "100",
        field!(auto_aof_rewrite_percentage, Integer(0, INT)),
        "Rewrite the log when it has grown by this much since the last rewrite. 0 means never.",
    ),
    Directive::new(
        "auto-aof-rewrite-min-size",
        "64mb",
        field!(auto_aof_rewrite_min_size, Size(0, i64::MAX)),
        "A smaller log is not rewritten.",
    ),
    Directive::new(
        "no-appendfsync-on-rewrite",
        "no",
        field!(no_appendfsync_on_rewrite, YesNo),
        "Do not sync the log while a snapshot is being written.",
    ),
    Directive::new(
        "aof-load-truncated",
        "yes",
        field!(aof_load_truncated, YesNo),
        "At the start, cut off a command that a crash left incomplete, rather than stop.",
    ),
    Directive::new(
        "enable-protected-configs",
        "no",
        field!(enable_protected_configs, PERMITS),
        "Who may change `dir` and `dbfilename` with CONFIG SET: no, yes or local.",
    )
    .change(AtStart),
    Directive::new(
        "enable-debug-command",
        "no",
        field!(enable_debug_command, PERMITS),
        "Who may use DEBUG: no, yes or local.",
    )
    .change(AtStart),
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
    ),
    Directive::new(
        "masteruser",
        "",
        field!(masteruser, Text),
        "The user to give that password for.",
    ),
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
        "repl-ping-replica-period",
        "10",
        field!(repl_ping_replica_period, Integer(1, INT)),
        "Seconds between pings to the replicas. Keep it below repl-timeout.",
    )
    .alias("repl-ping-slave-period"),
    Directive::new(
        "repl-backlog-size",
        "1mb",
        field!(repl_backlog_size, Size(1, MAX_INPUT / 2)),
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
];
