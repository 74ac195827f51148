//! The directives that are accepted so that Redis's config files load: those that tune its internals,
//! and those of which only one value is supported.

use super::Change::AtStart;
use super::directive::{Directive, Effect};
use super::kind::{INT, Integer, Invalid, List, Size, YesNo, normalize};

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

/// Like `fixed`, with a refusal that names the feature.
macro_rules! lacking {
    ($name:literal, $value:literal, $feature:literal) => {
        Directive::new(
            $name,
            $value,
            Effect::Fixed(|words| only($value, $feature, words)),
            "",
        )
    };
}

fn only(value: &str, feature: &str, words: &[&[u8]]) -> Result<Vec<u8>, Invalid> {
    if normalize(&List, words)?.eq_ignore_ascii_case(value.as_bytes()) {
        Ok(value.into())
    } else {
        Err(Invalid::Because(format!(
            "keylatch does not support {feature}"
        )))
    }
}

pub static ACCEPTED: &[Directive] = &[
    fixed("aof-use-rdb-preamble", "yes"),
    fixed("aof-timestamp-enabled", "no"),
    fixed("locale-collate", ""),
    fixed("oom-score-adj", "no"),
    fixed("syslog-enabled", "no"),
    fixed("aof-disable-auto-gc", "no"),
    fixed("bind-source-addr", ""),
    fixed("propagation-error-behavior", "ignore"),
    fixed("replica-ignore-disk-write-errors", "no"),
    fixed("shutdown-on-sigint", "default"),
    fixed("shutdown-on-sigterm", "default"),
    fixed("socket-mark-id", "0").change(AtStart),
    lacking!("cluster-enabled", "no", "cluster mode"),
    lacking!("tls-cluster", "no", "cluster mode, or MIGRATE over TLS"),
    lacking!("loadmodule", "", "modules").change(AtStart),
    lacking!("enable-module-command", "no", "modules").change(AtStart),
    lacking!("server_cpulist", "", "pinning threads; use taskset").change(AtStart),
    lacking!("bio_cpulist", "", "pinning threads; use taskset").change(AtStart),
    lacking!("aof_rewrite_cpulist", "", "pinning threads; use taskset").change(AtStart),
    lacking!("bgsave_cpulist", "", "pinning threads; use taskset").change(AtStart),
    lacking!(
        "tls-key-file-pass",
        "",
        "encrypted keys; decrypt the key with `openssl pkey`"
    ),
    lacking!(
        "tls-client-key-file-pass",
        "",
        "encrypted keys; decrypt the key with `openssl pkey`"
    ),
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
    // I/O threads always read as well.
    inert_switch("io-threads-do-reads", "no").change(AtStart),
    // It serves only the DHE ciphers, which are never offered.
    inert_text("tls-dh-params-file", ""),
    // In Redis too these do nothing without `syslog-enabled` or `cluster-enabled`.
    inert_text("syslog-facility", "local0").change(AtStart),
    inert_text("syslog-ident", "redis").change(AtStart),
    inert_switch("cluster-allow-pubsubshard-when-down", "yes"),
    inert_switch("cluster-allow-reads-when-down", "no"),
    inert_switch("cluster-allow-replica-migration", "yes"),
    inert_number("cluster-announce-bus-port", "0"),
    inert_text("cluster-announce-hostname", ""),
    inert_text("cluster-announce-human-nodename", ""),
    inert_text("cluster-announce-ip", ""),
    inert_number("cluster-announce-port", "0"),
    inert_number("cluster-announce-tls-port", "0"),
    inert_text("cluster-config-file", "nodes.conf").change(AtStart),
    inert_size("cluster-link-sendbuf-limit", "0"),
    inert_number("cluster-migration-barrier", "1"),
    inert_number("cluster-node-timeout", "15000"),
    inert_number("cluster-port", "0").change(AtStart),
    inert_text("cluster-preferred-endpoint-type", "ip"),
    inert_switch("cluster-replica-no-failover", "no").alias("cluster-slave-no-failover"),
    inert_number("cluster-replica-validity-factor", "10").alias("cluster-slave-validity-factor"),
    inert_switch("cluster-require-full-coverage", "yes"),
];
