//! `INFO replication`, which Sentinel reads.

use super::report::Report;
use crate::engine::Engine;
use crate::engine::state::replica::State;
use crate::psync::{Backlog, ID_LEN};

pub fn report(engine: &Engine, report: &mut Report) {
    let (replication, config, offset, now) = (
        &engine.replication,
        &engine.config,
        engine.propagation.replicas.offset(),
        engine.store.now.instant(),
    );
    let seconds_since = |then| now.millis_since(then) / 1000;
    let followed = engine.group.as_ref().and_then(|group| group.followed());
    report.field(
        "role",
        if replication.is_replica() || followed.is_some() {
            "slave"
        } else {
            "master"
        },
    );
    if let Some((host, port)) = followed {
        report.field("master_host", host);
        report.field("master_port", port);
        report.field("master_link_status", if port > 0 { "up" } else { "down" });
        report.field("slave_read_only", 0);
    } else if let Some(upstream) = &replication.upstream {
        report.field("master_host", &upstream.address.0);
        report.field("master_port", upstream.address.1);
        report.field(
            "master_link_status",
            upstream.client().map_or("down", |_| "up"),
        );
        report.field(
            "master_last_io_seconds_ago",
            upstream
                .client()
                .map_or(-1, |id| seconds_since(engine.clients[id].active_at)),
        );
        report.field(
            "master_sync_in_progress",
            u8::from(upstream.state() == "sync"),
        );
        report.field("slave_repl_offset", offset);
        if upstream.client().is_none() {
            report.field(
                "master_link_down_since_seconds",
                upstream.lost_at.map_or(-1, seconds_since),
            );
            if let Some(error) = &upstream.error {
                report.field("master_link_error", error);
            }
        }
        report.field("slave_priority", config.replica_priority);
        report.field("slave_read_only", u8::from(config.replica_read_only));
        report.field("replica_announced", u8::from(config.replica_announced));
    }
    report.field("connected_slaves", replication.replicas.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        report.field(
            "min_slaves_good_slaves",
            replication.count_good(now, config.min_replicas_max_lag),
        );
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let state = match replica.state {
            State::Waiting => "wait_bgsave",
            State::Receiving(_) | State::Loading => "send_bulk",
            State::Online => "online",
        };
        let (address, port, applied, lag) = (
            replica.address(),
            replica.greeting.port,
            replica.applied,
            replica.lag(now),
        );
        report.field(
            format_args!("slave{index}"),
            format_args!("ip={address},port={port},state={state},offset={applied},lag={lag}"),
        );
    }
    report.field(
        "master_failover_state",
        match (&replication.failover, replication.is_replica()) {
            (None, _) => "no-failover",
            (Some(_), false) => "waiting-for-sync",
            (Some(_), true) => "failover-in-progress",
        },
    );
    report.field("master_replid", &replication.id);
    report.field(
        "master_replid2",
        replication
            .previous
            .as_ref()
            .map_or("0".repeat(ID_LEN), |(id, _)| id.clone()),
    );
    report.field("master_repl_offset", offset);
    report.field(
        "second_repl_offset",
        replication
            .previous
            .as_ref()
            .map_or(-1, |(_, end)| *end as i64 + 1),
    );
    let held = replication.backlog.as_ref().map(Backlog::len);
    report.field("repl_backlog_active", u8::from(held.is_some()));
    report.field("repl_backlog_size", config.repl_backlog_size);
    report.field(
        "repl_backlog_first_byte_offset",
        held.map_or(0, |len| {
            engine.propagation.replicas.taken() + 1 - len as u64
        }),
    );
    report.field("repl_backlog_histlen", held.unwrap_or(0));
}
