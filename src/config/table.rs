//! Every directive.

use super::Change::{AtStart, Protected};
use super::compound::{EventLetters, SaveRules};
use super::kind::{
    FileName, Integer, Kind, List, Mode, OneOf, Path, Size, Text, YesNo, is_list, normalize,
};
use super::{Directive, Effect, Fsync, LogLevel, Permit};

const INT: i64 = i32::MAX as i64;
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

const fn inert_switch(name: &'static str, default: &'static str) -> Directive {
    Directive::new(
        name,
        default,
        Effect::Inert(|words| normalize(&YesNo, words)),
        "",
    )
}

const fn inert_number(name: &'static str, default: &'static str) -> Directive {
    Directive::new(
        name,
        default,
        Effect::Inert(|words| normalize::<i64>(&Integer(-INT, i64::MAX), words)),
        "",
    )
}

const fn inert_size(name: &'static str, default: &'static str) -> Directive {
    Directive::new(
        name,
        default,
        Effect::Inert(|words| normalize(&Size(0, i64::MAX), words)),
        "",
    )
}

const fn inert_text(name: &'static str, default: &'static str) -> Directive {
    Directive::new(
        name,
        default,
        Effect::Inert(|words| normalize(&List, words)),
        "",
    )
}

const fn fixed(name: &'static str, value: &'static str) -> Directive {
    Directive::new(
        name,
        value,
        Effect::Fixed(|words| Ok(normalize(&List, words)?.to_ascii_lowercase())),
        "",
    )
}

pub static DIRECTIVES: &[Directive] = &[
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
    fixed("aof-use-rdb-preamble", "yes"),
    fixed("aof-timestamp-enabled", "no"),
    fixed("maxmemory-policy", "noeviction"),
    fixed("io-threads", "1"),
    fixed("supervised", "no"),
    fixed("syslog-enabled", "no"),
    fixed("cluster-enabled", "no"),
    inert_number("active-defrag-cycle-max", "25"),
    inert_number("active-defrag-cycle-min", "1"),
    inert_size("active-defrag-ignore-bytes", "100mb"),
    inert_number("active-defrag-max-scan-fields", "1000"),
    inert_number("active-defrag-threshold-lower", "10"),
    inert_number("active-defrag-threshold-upper", "100"),
    inert_number("active-expire-effort", "1"),
    inert_switch("activedefrag", "no"),
    inert_switch("activerehashing", "yes"),
    inert_switch("always-show-logo", "no"),
    inert_switch("aof-rewrite-incremental-fsync", "yes"),
    inert_switch("rdb-save-incremental-fsync", "yes"),
    inert_text("sanitize-dump-payload", "no"),
    inert_switch("crash-log-enabled", "yes"),
    inert_switch("crash-memcheck-enabled", "yes"),
    inert_switch("disable-thp", "yes"),
    inert_switch("dynamic-hz", "yes"),
    inert_number("hash-max-listpack-entries", "512").alias("hash-max-ziplist-entries"),
    inert_size("hash-max-listpack-value", "64").alias("hash-max-ziplist-value"),
    inert_size("hll-sparse-max-bytes", "3000"),
    inert_text("ignore-warnings", ""),
    inert_switch("jemalloc-bg-thread", "yes"),
    inert_switch("lazyfree-lazy-eviction", "no"),
    inert_switch("lazyfree-lazy-expire", "no"),
    inert_switch("lazyfree-lazy-server-del", "no"),
    inert_switch("lazyfree-lazy-user-del", "no"),
    inert_switch("lazyfree-lazy-user-flush", "no"),
    inert_number("list-compress-depth", "0"),
    inert_number("list-max-listpack-size", "-2").alias("list-max-ziplist-size"),
    inert_text("proc-title-template", "{title} {listen-addr} {server-mode}"),
    inert_number("set-max-intset-entries", "512"),
    inert_number("set-max-listpack-entries", "128"),
    inert_size("set-max-listpack-value", "64"),
    inert_switch("set-proc-title", "yes"),
    inert_size("stream-node-max-bytes", "4096"),
    inert_number("stream-node-max-entries", "100"),
    inert_number("zset-max-listpack-entries", "128").alias("zset-max-ziplist-entries"),
    inert_size("zset-max-listpack-value", "64").alias("zset-max-ziplist-value"),
];
