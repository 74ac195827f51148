//! Each command's counts and times, and the sections of `INFO` that show them.

use hdrhistogram::Histogram;

use crate::engine::Engine;
use crate::engine::info::Report;
use crate::engine::registry::{self, Command};

/// A longer time is recorded as this.
const MAX_NANOS: u64 = 60_000_000_000;

#[derive(Default)]
pub struct Stat {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds.
    pub times: Option<Box<Histogram<u64>>>,
}

impl Stat {
    #[inline]
    pub fn count(&mut self, nanos: u64, keeps_times: bool) {
        self.calls += 1;
        self.nanos += nanos;
        if keeps_times {
            let new =
                || Box::new(Histogram::new_with_max(MAX_NANOS, 2).expect("the bounds are valid"));
            self.times.get_or_insert_with(new).saturating_record(nanos);
        }
    }
}

pub struct CommandStats(Box<[Stat]>);

impl Default for CommandStats {
    fn default() -> Self {
        Self(registry::every().map(|_| Stat::default()).collect())
    }
}

impl CommandStats {
    #[inline]
    pub fn of(&mut self, command: &Command) -> &mut Stat {
        &mut self.0[command.index]
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static Command, &Stat)> {
        registry::every().zip(&self.0)
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }
}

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
