//! `INFO`. Fields have Redis's names and order. One that keylatch cannot measure is left out.

use std::fmt::{Display, Write};

use super::call::Call;
use super::pubsub::Kind;
use super::{Engine, Handler, monitoring, row};
use crate::REDIS_VERSION;
use crate::commands::{Family, Outcome};
use crate::resp::{Args, Reply};
use crate::sys::process;

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row("info", -1, "loading stale @dangerous", info)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("[section ...]", "Reports the server's state and counters.")],
};

type Section = fn(&Engine, &mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", super::memory::report),
    ("Persistence", super::persistence::report),
    ("Stats", stats),
    ("Replication", super::replication::report),
    ("CPU", cpu),
    ("Locks", locks),
    ("Modules", |_, _| {}),
    ("Commandstats", monitoring::report_calls),
    ("Errorstats", monitoring::report_errors),
    ("Latencystats", monitoring::report_percentiles),
    ("Cluster", |_, report| report.field("cluster_enabled", 0)),
    ("Keyspace", keyspace),
    ("Debug", monitoring::report_turns),
];

#[derive(Default)]
pub struct Report(String);

impl Report {
    /// A line break in a value, such as a path, would start a false field.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(
            self.0,
            "{name}:{}\r\n",
            value.to_string().replace(['\r', '\n'], " ")
        );
    }

    /// A number of bytes, and the same for people.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                char::from(b"BKMGT"[power as usize])
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}

/// `INFO [section [section ...]]`
fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let is_named = |name: &str| {
        args.clone()
            .any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()))
    };
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = args.is_empty() || is_named("default");
    let mut report = Report::default();
    for (title, section) in SECTIONS.iter().filter(|(title, _)| match *title {
        _ if is_named(title) => true,
        "Debug" => false,
        "Commandstats" | "Latencystats" => wants_all,
        _ => wants_all || wants_default,
    }) {
        let gap = if report.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(report.0, "{gap}# {title}\r\n");
        section(call.engine, &mut report);
    }
    reply.verbatim(b"txt", report.0);
    Ok(())
}

fn server(engine: &Engine, report: &mut Report) {
    let (config, now) = (&engine.config, engine.store.now);
    let uptime = now.instant().millis_since(engine.stats.started_at) / 1000;
    report.field("redis_version", REDIS_VERSION);
    report.field("keylatch_version", env!("CARGO_PKG_VERSION"));
    report.field("redis_mode", "standalone");
    report.field("os", process::os_name().unwrap_or_default());
    report.field("arch_bits", usize::BITS);
    report.field(
        "multiplexing_api",
        if cfg!(target_os = "linux") {
            "epoll"
        } else {
            "kqueue"
        },
    );
    report.field("process_id", std::process::id());
    report.field(
        "process_supervised",
        if config.service.is_supervised {
            "systemd"
        } else {
            "no"
        },
    );
    report.field("run_id", &engine.stats.run_id);
    report.field(
        "tcp_port",
        if config.port > 0 {
            config.port
        } else {
            config.tls.port
        },
    );
    report.field("server_time_usec", now.unix_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field("hz", config.effective_hz());
    report.field("configured_hz", config.hz);
    report.field(
        "executable",
        std::env::current_exe().unwrap_or_default().display(),
    );
    report.field(
        "config_file",
        config.file.clone().unwrap_or_default().display(),
    );
    report.field("io_threads_active", u8::from(config.io_threads > 1));
}

fn clients(engine: &Engine, report: &mut Report) {
    report.field(
        "connected_clients",
        engine
            .clients
            .connected()
            .filter(|client| client.role != super::client::Role::Replica)
            .count(),
    );
    report.field("maxclients", engine.config.maxclients);
    report.field(
        "blocked_clients",
        engine.waiters.len() + engine.pause.held_clients(),
    );
    report.field("tracking_clients", engine.tracking.totals()[0]);
    report.field("pubsub_clients", engine.pubsub.subscribers());
    report.field("watching_clients", engine.watches.watching_clients());
    report.field("clients_in_timeout_table", engine.waiters.with_timeout());
    report.field("total_blocking_keys", engine.waiters.keys());
    report.field(
        "total_blocking_keys_on_nokey",
        engine.waiters.keys_awaiting_any_change(),
    );
}

fn stats(engine: &Engine, report: &mut Report) {
    let (stats, store) = (&engine.stats, &engine.store.stats);
    let [commands, input, output, turns, turn_nanos] = stats.rates();
    report.field("total_connections_received", stats.connections);
    report.field("total_commands_processed", stats.commands);
    report.field("instantaneous_ops_per_sec", commands as u64);
    report.field("total_net_input_bytes", stats.input_bytes);
    report.field("total_net_output_bytes", stats.output_bytes);
    report.field(
        "instantaneous_input_kbps",
        format_args!("{:.2}", input / 1024.0),
    );
    report.field(
        "instantaneous_output_kbps",
        format_args!("{:.2}", output / 1024.0),
    );
    report.field("rejected_connections", stats.rejected_connections);
    let syncs = engine.replication.stats;
    report.field("sync_full", syncs.full_syncs);
    report.field("sync_partial_ok", syncs.partial_syncs);
    report.field("sync_partial_err", syncs.refused_partial_syncs);
    report.field("expired_keys", store.expired);
    report.field("evicted_keys", store.evicted);
    report.field("evicted_clients", stats.evicted_clients);
    report.field("evicted_scripts", stats.evicted_scripts);
    report.field("keyspace_hits", store.hits);
    report.field("keyspace_misses", store.misses);
    report.field("pubsub_channels", engine.pubsub.topics(Kind::Channel));
    report.field("pubsub_patterns", engine.pubsub.topics(Kind::Pattern));
    report.field("pubsubshard_channels", engine.pubsub.topics(Kind::Shard));
    report.field("active_defrag_hits", store.relocated);
    let [_, keys, items, prefixes] = engine.tracking.totals();
    report.field("tracking_total_keys", keys);
    report.field("tracking_total_items", items);
    report.field("tracking_total_prefixes", prefixes);
    report.field("total_error_replies", stats.error_replies);
    report.field(
        "client_query_buffer_limit_disconnections",
        stats.input_limit_disconnections,
    );
    report.field(
        "client_output_buffer_limit_disconnections",
        engine.clients.output_limit_disconnections,
    );
    report.field("eventloop_cycles", stats.turns.count);
    report.field("eventloop_duration_sum", stats.turns.nanos / 1000);
    report.field("eventloop_duration_cmd_sum", stats.turns.in_commands / 1000);
    report.field("instantaneous_eventloop_cycles_per_sec", turns as u64);
    report.field(
        "instantaneous_eventloop_duration_usec",
        (turn_nanos / turns.max(1.0) / 1000.0) as u64,
    );
    super::acl::report(engine, report);
}

fn locks(engine: &Engine, report: &mut Report) {
    let stats = engine.locks.stats;
    report.field("locks_held", engine.locks.len());
    report.field("lock_waiters", engine.waiters.for_any_lock());
    report.field("lock_grants", stats.grants);
    report.field("lock_waits", stats.waits);
    report.field("lock_timeouts", stats.timeouts);
    report.field("lock_leases_expired", stats.lapsed);
}

fn cpu(_: &Engine, report: &mut Report) {
    let names = [
        ["used_cpu_sys", "used_cpu_user"],
        ["used_cpu_sys_main_thread", "used_cpu_user_main_thread"],
    ];
    for (names, times) in names
        .into_iter()
        .zip([process::cpu_time(), process::thread_cpu_time()])
    {
        for (name, time) in names
            .into_iter()
            .zip(times.into_iter().flat_map(<[_; 2]>::from))
        {
            report.field(name, format_args!("{:.6}", time.as_secs_f64()));
        }
    }
}

fn keyspace(engine: &Engine, report: &mut Report) {
    let (store, now) = (&engine.store, engine.store.now.instant());
    for (index, table) in store
        .indexes()
        .map(|index| (index, store.table(index)))
        .filter(|(_, table)| !table.is_empty())
    {
        let (expires, mean) = table.deadlines().unwrap_or((0, now));
        let (keys, ttl) = (table.len(), mean.millis_since(now).max(0));
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={ttl}"),
        );
    }
}
