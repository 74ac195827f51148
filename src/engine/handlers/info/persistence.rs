//! `INFO persistence`.

use super::report::Report;
use crate::engine::Engine;
use crate::engine::state::job::Purpose;
use crate::engine::state::persistence::History;

pub fn report(engine: &Engine, report: &mut Report) {
    let (persistence, now) = (&engine.persistence, engine.store.now);
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    let last_seconds = |history: &History| history.last_millis.map_or(-1, |millis| millis / 1000);
    let current_seconds = |purpose| {
        persistence
            .job
            .as_ref()
            .filter(|job| job.purpose == purpose)
            .map_or(-1, |job| now.instant().millis_since(job.started_at) / 1000)
    };
    let is_rewriting = persistence.is_doing(Purpose::Rewrite);

    report.field("loading", u8::from(persistence.is_loading()));
    report.field("async_loading", 0);
    report.field(
        "rdb_changes_since_last_save",
        engine.store.changes - persistence.saved_changes,
    );
    report.field(
        "rdb_bgsave_in_progress",
        u8::from(persistence.is_doing(Purpose::Save)),
    );
    report.field(
        "rdb_last_save_time",
        now.unix_millis_of(persistence.saved_at) / 1000,
    );
    report.field(
        "rdb_last_bgsave_status",
        status(persistence.saves.has_failed),
    );
    report.field("rdb_last_bgsave_time_sec", last_seconds(&persistence.saves));
    report.field(
        "rdb_current_bgsave_time_sec",
        current_seconds(Purpose::Save),
    );
    report.field("rdb_saves", persistence.saves.count);
    report.field("rdb_last_load_keys_loaded", persistence.loaded_keys);
    report.field("aof_enabled", u8::from(engine.config.appendonly));
    report.field("aof_rewrite_in_progress", u8::from(is_rewriting));
    report.field(
        "aof_rewrite_scheduled",
        u8::from(persistence.rewrites.is_due),
    );
    report.field(
        "aof_last_rewrite_time_sec",
        last_seconds(&persistence.rewrites),
    );
    report.field(
        "aof_current_rewrite_time_sec",
        current_seconds(Purpose::Rewrite),
    );
    report.field(
        "aof_last_bgrewrite_status",
        status(persistence.rewrites.has_failed),
    );
    report.field("aof_rewrites", persistence.rewrites.count);
    report.field(
        "aof_last_write_status",
        status(persistence.logging.error().is_some()),
    );
    if let Some(log) = persistence
        .logging
        .log
        .as_ref()
        .filter(|_| engine.config.appendonly)
    {
        report.field("aof_current_size", log.size);
        report.field("aof_base_size", log.base_size);
        report.field("aof_buffer_length", engine.propagation.log.pending().len());
    }
    if let Some(load) = &persistence.load {
        report.field(
            "loading_start_time",
            now.unix_millis_of(load.started_at) / 1000,
        );
        report.field("loading_total_bytes", load.total_bytes);
        report.field("loading_loaded_bytes", load.loaded_bytes());
        report.field("loading_loaded_perc", format_args!("{:.2}", load.percent()));
    }
}
