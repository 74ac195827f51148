//! Snapshots and the AOF.

use crate::config::Change::{AtStart, Protected};
use crate::config::compound::SaveRules;
use crate::config::directive::Directive;
use crate::config::kind::{FileName, INT, Integer, OneOf, Size, YesNo};
use crate::config::settings::Fsync;

const FSYNCS: OneOf<Fsync> = OneOf(&[
    ("everysec", Fsync::EverySecond),
    ("always", Fsync::Always),
    ("no", Fsync::No),
]);

pub const ROWS: &[Directive] = &[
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
        "Append every write to the AOF, and load that at the start.",
    ),
    Directive::new(
        "appendfsync",
        "everysec",
        field!(appendfsync, FSYNCS),
        "When the AOF is synced to disk: always (before the reply), everysec, or no (when the system likes).",
    ),
    Directive::new(
        "appenddirname",
        "appendonlydir",
        field!(appenddirname, FileName("appenddirname")),
        "The AOF's folder in `dir`.",
    )
    .change(AtStart),
    Directive::new(
        "appendfilename",
        "appendonly.aof",
        field!(appendfilename, FileName("appendfilename")),
        "What the names of the AOF's files begin with.",
    )
    .change(AtStart),
    Directive::new(
        "auto-aof-rewrite-percentage",
        "100",
        field!(auto_aof_rewrite_percentage, Integer(0, INT)),
        "Rewrite the AOF when it has grown by this much since the last rewrite. 0 means never.",
    ),
    Directive::new(
        "auto-aof-rewrite-min-size",
        "64mb",
        field!(auto_aof_rewrite_min_size, Size(0, i64::MAX)),
        "A smaller AOF is not rewritten.",
    ),
    Directive::new(
        "no-appendfsync-on-rewrite",
        "no",
        field!(no_appendfsync_on_rewrite, YesNo),
        "Do not sync the AOF while a snapshot is being written.",
    ),
    Directive::new(
        "aof-load-truncated",
        "yes",
        field!(aof_load_truncated, YesNo),
        "At the start, cut off a command that a crash left incomplete, rather than stop.",
    ),
    Directive::new(
        "rdb-dialect",
        "redis",
        field!(
            writes_for_valkey,
            OneOf(&[("redis", false), ("valkey", true)])
        ),
        "Whose format snapshots, DUMP and MIGRATE use where the two differ: redis or valkey. Data that Valkey has no format for is still written as Redis does.",
    ),
    Directive::new(
        "aof-load-corrupt-tail-max-size",
        "0",
        field!(aof_load_corrupt_tail_max_size, Size(0, i64::MAX)),
        "At the start, cut a damaged AOF off at the damage if that loses no more than this many bytes, rather than stop.",
    ),
    Directive::new(
        "aof-timestamp-enabled",
        "no",
        field!(aof_timestamp_enabled, YesNo),
        "Note the time in the AOF, for `redis-check-aof --truncate-to-timestamp`.",
    ),
    Directive::new(
        "aof-use-rdb-preamble",
        "yes",
        field!(aof_use_rdb_preamble, YesNo),
        "Write the base of the AOF as a snapshot. With no it is commands, which are larger and slower to load.",
    ),
];
