//! The directives that are accepted so that the config files of Redis and Valkey load: those that
//! tune their internals, and those of which only one value is supported.

use super::Change::AtStart;
use super::directive::{Directive, Effect};
use super::kind::{INT, Integer, Invalid, List, Size, YesNo, normalize};
use super::settings::Config;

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

/// Only this value is accepted, and the refusal of any other names the feature.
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
    lacking!("loadmodule", "", "modules").change(AtStart),
    lacking!("rdma-port", "0", "the RDMA module"),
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
    inert_number("active-defrag-cycle-us", "500"),
    inert_switch("aof-disable-auto-gc", "no"),
    inert_number("array-slice-size", "4096"),
    inert_number("array-sparse-kmax", "10"),
    inert_number("array-sparse-kmin", "5"),
    inert_switch("dual-channel-replication-enabled", "no"),
    inert_text("hash-seed", "").change(AtStart),
    inert_switch("io-threads-always-active", "no"),
    inert_switch("key-memory-histograms", "no"),
    inert_switch("lazyexpire-nested-arbitrary-keys", "yes"),
    inert_size("loading-process-events-interval-bytes", "524288"),
    inert_number("lookahead", "16"),
    inert_number("max-new-connections-per-cycle", "10"),
    inert_number("max-new-tls-connections-per-cycle", "1"),
    inert_number("min-io-threads-avoid-copy-reply", "7"),
    inert_size("min-string-size-avoid-copy-reply", "16384"),
    inert_size("min-string-size-avoid-copy-reply-threaded", "65536"),
    inert_number("prefetch-batch-max-size", "16"),
    inert_text("rdb-version-check", "strict"),
    inert_switch("repl-rdb-channel", "yes"),
    inert_size("replica-full-sync-buffer-limit", "0"),
    inert_switch("vset-force-single-threaded-execution", "no"),
    // `Config::notices` tells of a locale that would change the order.
    inert_text("locale-collate", ""),
    // keylatch always does what `yes` asks for.
    inert_switch("extended-redis-compatibility", "no"),
    inert_switch("lua-enable-insecure-api", "no").alias("lua-enable-deprecated-api"),
    inert_switch("replica-ignore-disk-write-errors", "no"),
    // There are no child processes to pin.
    inert_text("aof-rewrite-cpulist", "")
        .alias("aof_rewrite_cpulist")
        .change(AtStart),
    inert_text("bgsave-cpulist", "")
        .alias("bgsave_cpulist")
        .change(AtStart),
    // These serve the tests and the debugging of Redis and Valkey themselves.
    inert_text("debug-context", ""),
    inert_switch("enable-debug-assert", "no").change(AtStart),
    inert_number("key-load-delay", "0"),
    inert_number("rdb-key-save-delay", "0"),
    inert_switch("use-exit-on-panic", "no"),
    inert_number("watchdog-period", "0"),
    // Redis or Valkey has dropped these, and passes over them too.
    inert_text("events-per-io-thread", ""),
    inert_text("gopher-enabled", ""),
    inert_text("list-max-ziplist-entries", ""),
    inert_text("list-max-ziplist-value", ""),
    inert_text("lua-replicate-commands", ""),
    // These do nothing until a module is loaded.
    inert_text("enable-module-command", "no").change(AtStart),
    inert_text("rdma-bind", ""),
    inert_number("rdma-completion-vector", "-1").change(AtStart),
    inert_size("rdma-rx-size", "1048576").change(AtStart),
    // These do nothing without `cluster-enabled`, and with it only their defaults are accepted.
    inert_text("cluster-announce-client-ipv4", ""),
    inert_text("cluster-announce-client-ipv6", ""),
    inert_number("cluster-announce-client-port", "0"),
    inert_number("cluster-announce-client-tls-port", "0"),
    inert_text("cluster-config-save-behavior", "sync"),
    inert_number("cluster-databases", "1").change(AtStart),
    inert_number("cluster-compatibility-sample-ratio", "0"),
    // These tune atomic slot migration, which is refused.
    inert_size("cluster-slot-migration-handoff-max-lag-bytes", "1048576"),
    inert_number("cluster-slot-migration-log-max-len", "1000"),
    inert_number("cluster-slot-migration-max-archived-tasks", "32"),
    inert_number("cluster-slot-migration-sync-buffer-drain-timeout", "60000"),
    inert_number("cluster-slot-migration-write-pause-timeout", "10000"),
    inert_text("slot-migration-max-failover-repl-bytes", "0"),
];

impl Config {
    /// What was accepted so that the server starts, though it is not done. The log gets each.
    pub fn notices(&self) -> Vec<String> {
        let skipped = |module| {
            format!(
                "loadmodule: {module} is skipped, since keylatch has no modules. Its commands are unknown, and a file with its data is refused."
            )
        };
        let mut notices: Vec<_> = self.skipped_modules.iter().map(skipped).collect();
        let locale = self
            .inert
            .get("locale-collate")
            .map_or(&[][..], Vec::as_slice);
        if !matches!(locale, b"" | b"C" | b"POSIX" | [b'C', b'.', ..]) {
            notices.push(
                "locale-collate has no effect: SORT and scripts compare strings by their bytes."
                    .into(),
            );
        }
        if (1..1 << 20).contains(&self.maxmemory) {
            notices.push(format!(
                "maxmemory is only {} bytes. For megabytes, write {0}mb.",
                self.maxmemory
            ));
        }
        notices
    }
}
