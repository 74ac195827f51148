//! The server's figures in Prometheus's text format. None is a key, an owner or other text of a user's.

use std::fmt::{Display, Write};

use crate::engine::context::Engine;
use crate::engine::state::client::Role;
use crate::engine::state::command_stats::Stat;
use crate::engine::state::stats::Durations;
use crate::sys::process;

#[derive(Default)]
struct Page(String);

impl Page {
    /// A name that ends in `_total` is a counter's.
    fn head(&mut self, name: &str, help: &str) {
        self.typed_head(
            name,
            if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            },
            help,
        );
    }

    fn typed_head(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(
            self.0,
            "# HELP keylatch_{name} {help}\n# TYPE keylatch_{name} {kind}"
        );
    }

    fn sample(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "keylatch_{series} {value}");
    }

    fn figure(&mut self, name: &str, value: impl Display, help: &str) {
        self.head(name, help);
        self.sample(name, value);
    }

    fn histogram(&mut self, name: &str, times: &Durations, help: &str) {
        self.typed_head(name, "histogram", help);
        let bounds = Durations::BOUNDS.map(|millis| seconds(millis).to_string());
        let mut total = 0;
        for (bound, count) in bounds.into_iter().chain(["+Inf".into()]).zip(times.counts) {
            total += count;
            self.sample(format_args!("{name}_bucket{{le=\"{bound}\"}}"), total);
        }
        self.sample(format_args!("{name}_sum"), seconds(times.total_millis));
        self.sample(format_args!("{name}_count"), total);
    }
}

fn seconds(millis: i64) -> f64 {
    millis as f64 / 1000.0
}

pub fn metrics(engine: &Engine) -> String {
    let mut page = Page::default();
    for section in [server, data, safety, consensus, locks, commands] {
        section(engine, &mut page);
    }
    page.0
}

fn server(engine: &Engine, page: &mut Page) {
    let (stats, now) = (&engine.stats, engine.store.now.instant());
    page.head("build_info", "The version, as a label.");
    page.sample(
        concat!("build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"}"),
        1,
    );
    page.figure(
        "uptime_seconds",
        seconds(now.millis_since(stats.started_at)),
        "Time since the start.",
    );
    if let Some((system, user)) = process::cpu_time() {
        page.figure(
            "cpu_seconds_total",
            (system + user).as_secs_f64(),
            "CPU time of the process.",
        );
    }
    let clients = engine
        .clients
        .connected()
        .filter(|it| it.role != Role::Replica);
    page.figure(
        "connected_clients",
        clients.count(),
        "Open connections, apart from replicas.",
    );
    page.figure(
        "blocked_clients",
        engine.waiters.len() + engine.pause.held_clients(),
        "Clients that wait.",
    );
    page.figure(
        "connections_received_total",
        stats.connections,
        "Connections accepted.",
    );
    page.figure(
        "connections_rejected_total",
        stats.rejected_connections,
        "Connections turned away.",
    );
    page.figure("commands_processed_total", stats.commands, "Commands run.");
    page.figure(
        "error_replies_total",
        stats.error_replies,
        "Replies that were errors.",
    );
    page.figure("net_input_bytes_total", stats.input_bytes, "Bytes read.");
    page.figure("net_output_bytes_total", stats.output_bytes, "Bytes sent.");
}

fn consensus(engine: &Engine, page: &mut Page) {
    let Some(group) = &engine.group else { return };
    let status = &group.status;
    page.figure(
        "consensus_is_leader",
        u8::from(group.is_leading()),
        "1 on the leader of the group.",
    );
    page.figure(
        "consensus_has_leader",
        u8::from(status.leading_node().is_some()),
        "1 while this node knows of a leader.",
    );
    page.figure(
        "consensus_term",
        status.term,
        "Raft's term, which rises with each election.",
    );
    page.figure(
        "consensus_members",
        status.voters(),
        "Members that have a vote.",
    );
    let reachable = status
        .members
        .iter()
        .filter(|it| it.votes && it.is_reachable);
    page.figure(
        "consensus_reachable_members",
        reachable.count(),
        "Those of them that answer this node.",
    );
    page.figure(
        "consensus_applied_index",
        group.applied.1,
        "The last entry that is in this node's data.",
    );
    page.figure(
        "consensus_log_bytes",
        status.log_size,
        "The size of the consensus log.",
    );
    page.figure(
        "consensus_failing",
        u8::from(status.trouble.is_some()),
        "1 while this node cannot take part; INFO consensus tells why.",
    );
    page.head(
        "consensus_member_lag_entries",
        "On the leader, the entries that each member lacks.",
    );
    for (seat, lag) in status.members.iter().filter_map(|it| Some((it, it.lag?))) {
        let labels = format_args!("address=\"{}\",id=\"{:016x}\"", seat.address, seat.id);
        page.sample(
            format_args!("consensus_member_lag_entries{{{labels}}}"),
            lag,
        );
    }
}

fn data(engine: &Engine, page: &mut Page) {
    let store = &engine.store;
    page.figure(
        "memory_used_bytes",
        engine.used_memory(),
        "Memory that counts against maxmemory.",
    );
    page.figure(
        "memory_max_bytes",
        engine.config.maxmemory,
        "maxmemory; 0 if there is no limit.",
    );
    if let Some(resident) = process::resident_memory() {
        page.figure(
            "memory_resident_bytes",
            resident,
            "Resident memory of the process.",
        );
    }
    page.head("keys", "Keys in each database that has any.");
    for db in store
        .indexes_in_use()
        .filter(|&db| !store.table(db).is_empty())
    {
        page.sample(format_args!("keys{{db=\"{db}\"}}"), store.table(db).len());
    }
    page.figure(
        "keyspace_hits_total",
        store.stats.hits,
        "Reads that found their key.",
    );
    page.figure(
        "keyspace_misses_total",
        store.stats.misses,
        "Reads that did not.",
    );
    page.figure(
        "expired_keys_total",
        store.stats.expired,
        "Keys whose TTL ran out.",
    );
    page.figure(
        "evicted_keys_total",
        store.stats.evicted,
        "Keys removed to stay within maxmemory.",
    );
}

fn safety(engine: &Engine, page: &mut Page) {
    let Engine {
        persistence,
        replication,
        store,
        ..
    } = engine;
    page.figure(
        "loading",
        u8::from(persistence.is_loading()),
        "1 while the data is being loaded.",
    );
    page.figure(
        "unsaved_changes",
        store.changes - persistence.saved_changes,
        "Changes since the last snapshot.",
    );
    page.figure(
        "last_save_timestamp_seconds",
        store.now.unix_millis_of(persistence.saved_at) / 1000,
        "Unix time of the last snapshot.",
    );
    page.figure(
        "last_save_failed",
        u8::from(persistence.saves.has_failed),
        "1 if the last snapshot could not be saved.",
    );
    page.figure(
        "aof_failed",
        u8::from(persistence.logging.has_failed()),
        "1 while the AOF cannot be written or synced.",
    );
    page.figure(
        "is_replica",
        u8::from(replication.is_replica()),
        "1 on a replica.",
    );
    page.figure(
        "primary_link_down",
        u8::from(replication.is_stale()),
        "1 on a replica that is not in sync.",
    );
    page.figure(
        "connected_replicas",
        replication.replicas.len(),
        "Replicas of this server.",
    );
    page.figure(
        "replication_offset_bytes",
        engine.propagation.replicas.offset(),
        "The replication offset.",
    );
}

fn locks(engine: &Engine, page: &mut Page) {
    let stats = &engine.locks.stats;
    page.figure(
        "locks_held",
        engine.locks.len(),
        "Native locks, and those that lock-keys names.",
    );
    page.figure(
        "lock_waiters",
        engine.waiters.for_any_lock(),
        "Clients that wait for a lock.",
    );
    page.figure("lock_grants_total", stats.grants, "Tokens granted.");
    page.figure(
        "lock_timeouts_total",
        stats.timeouts,
        "Waits for a lock that timed out.",
    );
    page.figure(
        "lock_leases_expired_total",
        stats.lapsed,
        "Leases that ran out while held.",
    );
    page.histogram(
        "lock_wait_seconds",
        &stats.wait_times,
        "Time in a lock's queue, until a grant, a timeout or an error.",
    );
    page.histogram(
        "lock_hold_seconds",
        &stats.hold_times,
        "Time from a grant to its release or expiry.",
    );
}

fn commands(engine: &Engine, page: &mut Page) {
    let mut family = |name: &str, value: fn(&Stat) -> f64, help: &str| {
        page.head(name, help);
        for (command, stat) in engine
            .monitoring
            .commands
            .iter()
            .filter(|(_, stat)| stat.calls > 0)
        {
            page.sample(
                format_args!("{name}{{command=\"{}\"}}", command.spec.name),
                value(stat),
            );
        }
    };
    family(
        "command_calls_total",
        |stat| stat.calls as f64,
        "Calls of each command.",
    );
    family(
        "command_seconds_total",
        |stat| stat.nanos as f64 / 1e9,
        "Time spent in each command.",
    );
}
