//! `LATENCY`: the loop's long pauses by their cause, and the spread of each command's time.

use std::fmt::Write;

use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, Parse, Stop};
use crate::engine::context::{Call, Handler};
use crate::engine::state::latency::Series;
use crate::resp::{Args, Reply};

const GRAPH_ROWS: i64 = 4;
const ADMIN: &str = "admin noscript loading stale per_node";
const TIPS: &str = "nondeterministic_output request_policy:all_nodes response_policy:special";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("latency", -2, "", |call, _, reply| help(call, "latency", reply)).doc("", "Commands about pauses."),
        row("latency|latest", 2, ADMIN, latest).tips(TIPS).doc("", "Tells the latest and the longest pause of each kind."),
        row("latency|history", 3, ADMIN, history).tips(TIPS).doc("event", "Lists the pauses of one kind."),
        row("latency|graph", 3, ADMIN, graph).tips(TIPS).doc("event", "Draws the pauses of one kind."),
        row("latency|doctor", 2, ADMIN, doctor).tips(TIPS).doc("", "Describes the pauses, and what may help."),
        row("latency|reset", -2, ADMIN, reset).tips("request_policy:all_nodes response_policy:agg_sum").doc("[event ...]", "Forgets the pauses of these kinds, or of all."),
        row("latency|histogram", -2, ADMIN, histogram).tips(TIPS).doc("[command ...]", "Counts how many calls of each command took at most 1, 2, 4 and so on microseconds."),
        row("latency|help", 2, "loading stale", |call, _, reply| help(call, "latency", reply)).doc("", "Lists these subcommands."),
    ],
};

/// `LATENCY LATEST`
fn latest(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let pauses = &call.engine.monitoring.pauses.by_event;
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
    for (event, Series { samples, longest }) in &call.engine.monitoring.pauses.by_event {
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
    let pauses = &mut call.engine.monitoring.pauses.by_event;
    reply.count(pauses.extract_if(.., |event, _| is_named(event)).count());
    Ok(())
}

/// `LATENCY HISTOGRAM [command ...]`
fn histogram(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let mut is_wanted: Vec<bool> = call
        .engine
        .registry
        .every()
        .map(|_| args.is_empty())
        .collect();
    for command in args.filter_map(|name| call.engine.registry.named(name)) {
        is_wanted[command.index..][..=command.subcommands.len()].fill(true);
    }
    let stats = call.engine.monitoring.commands.iter();
    let found: Vec<_> = stats
        .filter(|(command, _)| is_wanted[command.index])
        .filter_map(|(command, stat)| Some((command.spec.name, stat.times.as_ref()?)))
        .collect();
    reply.map(found.len());
    for (name, times) in found {
        let (mut counts, mut total) = (Vec::<(u64, i64)>::new(), 0);
        for step in times.iter_recorded() {
            let micros = step.value_iterated_to().div_ceil(1000).next_power_of_two();
            total += step.count_at_value() as i64;
            counts.pop_if(|(last, _)| *last == micros);
            counts.push((micros, total));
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
