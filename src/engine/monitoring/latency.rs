//! `LATENCY`: the loop's long pauses by their cause, and the spread of each command's time.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use crate::commands::{Family, Outcome, Parse, Stop};
use crate::config::Config;
use crate::engine::call::Call;
use crate::engine::introspection::help;
use crate::engine::{Engine, Handler, registry, row};
use crate::resp::{Args, Reply};

const MAX_SAMPLES: usize = 160;
const GRAPH_ROWS: i64 = 4;
const ADMIN: &str = "admin noscript loading stale";
const TIPS: &str = "nondeterministic_output request_policy:all_nodes response_policy:special";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("latency", -2, "", |_, _, reply| help("latency", reply)).doc("", "Commands about pauses."),
        row("latency|latest", 2, ADMIN, latest).tips(TIPS).doc("", "Tells the latest and the longest pause of each kind."),
        row("latency|history", 3, ADMIN, history).tips(TIPS).doc("event", "Lists the pauses of one kind."),
        row("latency|graph", 3, ADMIN, graph).tips(TIPS).doc("event", "Draws the pauses of one kind."),
        row("latency|doctor", 2, ADMIN, doctor).tips(TIPS).doc("", "Describes the pauses, and what may help."),
        row("latency|reset", -2, ADMIN, reset).tips("request_policy:all_nodes response_policy:agg_sum").doc("[event ...]", "Forgets the pauses of these kinds, or of all."),
        row("latency|histogram", -2, ADMIN, histogram).tips(TIPS).doc("[command ...]", "Counts how many calls of each command took at most 1, 2, 4 and so on microseconds."),
        row("latency|help", 2, "loading stale", |_, _, reply| help("latency", reply)).doc("", "Lists these subcommands."),
    ],
};

/// The longest pause in one second.
#[derive(Clone, Copy, Default)]
struct Sample {
    unix_seconds: i64,
    millis: i64,
}

#[derive(Default)]
struct Series {
    samples: VecDeque<Sample>,
    longest: i64,
}

#[derive(Default)]
pub struct Pauses(BTreeMap<&'static str, Series>);

impl Pauses {
    fn get(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(str::from_utf8(event).ok()?)
    }
}

/// In microseconds.
pub fn threshold(config: &Config) -> Option<i64> {
    Some(config.latency_monitor_threshold.saturating_mul(1000)).filter(|&micros| micros > 0)
}

/// Records that the loop has spent so long on `event`, if that is long.
pub fn note_pause(engine: &mut Engine, event: &'static str, micros: i64) {
    if threshold(&engine.config).is_none_or(|threshold| micros < threshold) {
        return;
    }
    let (unix_seconds, millis) = (engine.store.now.unix_millis() / 1000, micros / 1000);
    let Series { samples, longest } = engine.monitoring.pauses.0.entry(event).or_default();
    *longest = millis.max(*longest);
    match samples.back_mut() {
        Some(last) if last.unix_seconds == unix_seconds => last.millis = last.millis.max(millis),
        _ => samples.push_back(Sample {
            unix_seconds,
            millis,
        }),
    }
    if samples.len() > MAX_SAMPLES {
        samples.pop_front();
    }
}

/// `LATENCY LATEST`
fn latest(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let pauses = &call.engine.monitoring.pauses.0;
    reply.array(pauses.len());
    for (event, series) in pauses {
        let last = series.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        reply.integer(last.unix_seconds);
        reply.integer(last.millis);
        reply.integer(series.longest);
    }
    Ok(())
}

/// `LATENCY HISTORY event`
fn history(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let series = call.engine.monitoring.pauses.get(args.bytes()?);
    reply.array(series.map_or(0, |series| series.samples.len()));
    for sample in series.iter().flat_map(|series| &series.samples) {
        reply.array(2);
        reply.integer(sample.unix_seconds);
        reply.integer(sample.millis);
    }
    Ok(())
}

/// `LATENCY GRAPH event`
fn graph(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let event = args.bytes()?;
    let unknown = || Stop::quoting("ERR No samples available for event '{}'", &[event]);
    let series = call
        .engine
        .monitoring
        .pauses
        .get(event)
        .ok_or_else(unknown)?;
    let times = series.samples.iter().map(|sample| sample.millis);
    let (high, low) = (
        times.clone().max().unwrap_or(1),
        times.clone().min().unwrap_or(1),
    );
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {} ms)\n{:-<80}\n",
        event.escape_ascii(),
        series.longest,
        ""
    );
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(times.clone().map(|millis| {
            if millis * GRAPH_ROWS > high * row {
                '#'
            } else {
                ' '
            }
        }));
        text.push('\n');
    }
    reply.verbatim(b"txt", text);
    Ok(())
}

/// `LATENCY DOCTOR`
fn doctor(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let mut text = String::new();
    for (event, Series { samples, longest }) in &call.engine.monitoring.pauses.0 {
        let mean =
            samples.iter().map(|sample| sample.millis).sum::<i64>() / samples.len().max(1) as i64;
        let advice = match *event {
            "command" => "SLOWLOG GET names the commands.",
            "aof-write" => "The disk is slow for this appendfsync.",
            _ => {
                "This work is brief, so the process was probably waiting for a processor or for swap."
            }
        };
        let _ = writeln!(
            text,
            "{event}: {} pauses, {mean} ms on average, {longest} ms at most. {advice}",
            samples.len()
        );
    }
    if text.is_empty() {
        text = match call.engine.config.latency_monitor_threshold {
            0 => "Pauses are not being recorded. CONFIG SET latency-monitor-threshold <milliseconds> starts that.\n".into(),
            millis => format!("There has been no pause of {millis} ms or more.\n"),
        };
    }
    reply.verbatim(b"txt", text);
    Ok(())
}

/// `LATENCY RESET [event ...]`
fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let is_named = |event: &str| {
        args.is_empty()
            || args
                .clone()
                .any(|name| name.eq_ignore_ascii_case(event.as_bytes()))
    };
    let pauses = &mut call.engine.monitoring.pauses.0;
    reply.count(pauses.extract_if(.., |event, _| is_named(event)).count());
    Ok(())
}

/// `LATENCY HISTOGRAM [command ...]`
fn histogram(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let mut is_wanted: Vec<bool> = registry::every().map(|_| args.is_empty()).collect();
    for command in args.filter_map(registry::named) {
        is_wanted[command.index..][..=command.subcommands.len()].fill(true);
    }
    let stats = call.engine.monitoring.commands.iter();
    let found: Vec<_> = stats
        .filter(|(command, _)| is_wanted[command.index])
        .filter_map(|(command, stat)| Some((command.spec.name, stat.times.as_ref()?)))
        .collect();
    reply.map(found.len());
    for (name, times) in found {
        let (mut counts, mut total) = (BTreeMap::new(), 0);
        for step in times.iter_recorded() {
            total += step.count_at_value() as i64;
            counts.insert(
                step.value_iterated_to().div_ceil(1000).next_power_of_two(),
                total,
            );
        }
        reply.field(name).map(2);
        reply.field("calls").integer(total);
        reply.field("histogram_usec").map(counts.len());
        for (micros, count) in counts {
            reply.integer(micros as i64);
            reply.integer(count);
        }
    }
    Ok(())
}
