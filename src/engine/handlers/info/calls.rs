//! The sections of `INFO` on commands, errors and the loop's time.

use super::report::Report;
use crate::engine::Engine;
use crate::engine::state::command_stats::Stat;

pub fn report_calls(engine: &Engine, report: &mut Report) {
    for (command, stat) in engine.monitoring.commands.iter() {
        let Stat {
            calls,
            nanos,
            rejected,
            failed,
            ..
        } = stat;
        if calls + rejected + failed > 0 {
            let (micros, each) = (nanos / 1000, *nanos as f64 / 1000.0 / *calls.max(&1) as f64);
            report.field(
                format_args!("cmdstat_{}", command.spec.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub fn report_errors(engine: &Engine, report: &mut Report) {
    for (code, count) in &engine.stats.errors {
        let code = String::from_utf8_lossy(code)
            .replace(|c: char| "#:".contains(c) || c.is_control(), "_");
        report.field(
            format_args!("errorstat_{code}"),
            format_args!("count={count}"),
        );
    }
}

pub fn report_percentiles(engine: &Engine, report: &mut Report) {
    let (config, commands) = (&engine.config, &engine.monitoring.commands);
    for (command, stat) in commands.iter().filter(|_| config.latency_tracking) {
        let Some(times) = &stat.times else { continue };
        let show = |&percentile: &f64| {
            format!(
                "p{percentile}={:.3}",
                times.value_at_percentile(percentile) as f64 / 1000.0
            )
        };
        let values: Vec<_> = config
            .latency_tracking_info_percentiles
            .iter()
            .map(show)
            .collect();
        report.field(
            format_args!("latency_percentiles_usec_{}", command.spec.name),
            values.join(","),
        );
    }
}

pub fn report(engine: &Engine, report: &mut Report) {
    let turns = &engine.stats.turns;
    report.field("eventloop_duration_aof_sum", turns.in_log / 1000);
    report.field("eventloop_duration_cron_sum", turns.in_cron / 1000);
    report.field("eventloop_duration_max", turns.longest / 1000);
    report.field("eventloop_cmd_per_cycle_max", turns.most_commands);
}
