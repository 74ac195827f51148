//! The sections of `INFO` on the server as a whole.

use super::report::Report;
use crate::REDIS_VERSION;
use crate::engine::Engine;
use crate::engine::state::client::Role;
use crate::engine::state::pubsub::Kind;
use crate::sys::process;

/// The last fields of INFO's `stats`.
pub fn report_denials(engine: &Engine, report: &mut Report) {
    let names = ["auth", "cmd", "key", "channel", "tls_cert", "db"];
    for (name, count) in names.into_iter().zip(engine.acl.denials()) {
        report.field(format_args!("acl_access_denied_{name}"), count);
    }
}

pub fn server(engine: &Engine, report: &mut Report) {
    let (config, now) = (&engine.config, engine.store.now);
    let uptime = now.instant().millis_since(engine.stats.started_at) / 1000;
    report.field("redis_version", REDIS_VERSION);
    report.field("keylatch_version", env!("CARGO_PKG_VERSION"));
    report.field(
        "redis_mode",
        if config.cluster.enabled {
            "cluster"
        } else {
            "standalone"
        },
    );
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
    report.field("hz", config.hz);
    report.field("configured_hz", config.hz);
    report.field("executable", process::executable().display());
    report.field(
        "config_file",
        config.file.clone().unwrap_or_default().display(),
    );
    report.field("io_threads_active", u8::from(config.io_threads > 1));
    if !config.availability_zone.is_empty() {
        report.field("availability_zone", config.availability_zone.escape_ascii());
    }
}

pub fn clients(engine: &Engine, report: &mut Report) {
    report.field(
        "connected_clients",
        engine
            .clients
            .connected()
            .filter(|client| client.role != Role::Replica)
            .count(),
    );
    if let Some(cluster) = &engine.cluster {
        report.field("cluster_connections", cluster.membership.links().len());
    }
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

pub fn stats(engine: &Engine, report: &mut Report) {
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
    report_denials(engine, report);
}

pub fn locks(engine: &Engine, report: &mut Report) {
    let stats = engine.locks.stats;
    report.field("locks_held", engine.locks.len());
    report.field("lock_waiters", engine.waiters.for_any_lock());
    report.field("lock_grants", stats.grants);
    report.field("lock_waits", stats.waits);
    report.field("lock_timeouts", stats.timeouts);
    report.field("lock_leases_expired", stats.lapsed);
}

pub fn cpu(_: &Engine, report: &mut Report) {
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

pub fn keyspace(engine: &Engine, report: &mut Report) {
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
