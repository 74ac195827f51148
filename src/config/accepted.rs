//! The directives that are accepted so that Redis's config files load: those that tune its internals,
//! and those of which only one value is supported.

use super::kind::{Integer, List, Size, YesNo, normalize};
use super::table::INT;
use super::{Directive, Effect};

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

pub static ACCEPTED: &[Directive] = &[
    fixed("aof-use-rdb-preamble", "yes"),
    fixed("aof-timestamp-enabled", "no"),
    fixed("io-threads", "1"),
    fixed("locale-collate", ""),
    fixed("oom-score-adj", "no"),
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
    inert_number("maxmemory-eviction-tenacity", "10"),
    inert_number("list-compress-depth", "0"),
    inert_number("list-max-listpack-size", "-2").alias("list-max-ziplist-size"),
    inert_text("oom-score-adj-values", "0 200 800"),
    inert_text("proc-title-template", "{title} {listen-addr} {server-mode}"),
    inert_switch("rdb-del-sync-files", "no"),
    inert_switch("repl-disable-tcp-nodelay", "no"),
    inert_text("repl-diskless-load", "disabled"),
    inert_switch("repl-diskless-sync", "yes"),
    inert_number("repl-diskless-sync-delay", "5"),
    inert_number("repl-diskless-sync-max-replicas", "0"),
    inert_switch("replica-lazy-flush", "no").alias("slave-lazy-flush"),
    inert_number("set-max-intset-entries", "512"),
    inert_number("set-max-listpack-entries", "128"),
    inert_size("set-max-listpack-value", "64"),
    inert_switch("set-proc-title", "yes"),
    inert_size("stream-node-max-bytes", "4096"),
    inert_number("stream-node-max-entries", "100"),
    inert_number("zset-max-listpack-entries", "128").alias("zset-max-ziplist-entries"),
    inert_size("zset-max-listpack-value", "64").alias("zset-max-ziplist-value"),
];
