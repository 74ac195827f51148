//! `HOTKEYS`: finding the keys that cost most.

use super::help::help;
use super::row::row;
use crate::commands::{Error, Family, Keyword, Outcome, Parse, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::engine::state::hot_keys::{HotKeys, Reading, Tally};
use crate::resp::{Args, Reply};

const ADMIN: &str = "admin noscript";
const TIPS: &str = "request_policy:special";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("hotkeys", -2, "", |call, _, reply| {
            help(call, "hotkeys", reply)
        })
        .doc("", "Commands about the keys that cost most."),
        row("hotkeys|start", -2, ADMIN, start).tips(TIPS).doc(
            "METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio]",
            "Starts counting the time and the bytes that each key takes.",
        ),
        row("hotkeys|stop", 2, ADMIN, stop)
            .tips(TIPS)
            .doc("", "Stops counting, and keeps the result."),
        row("hotkeys|get", 2, ADMIN, get)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc("", "Tells the keys that have cost most."),
        row("hotkeys|reset", 2, ADMIN, reset)
            .tips(TIPS)
            .doc("", "Forgets the result."),
        row("hotkeys|help", 2, "loading stale", |call, _, reply| {
            help(call, "hotkeys", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum HotKeysError {
    #[error("ERR hotkey tracking session already in progress")]
    Started,
    #[error("ERR hotkey tracking session in progress, stop tracking first")]
    NotStopped,
    #[error("ERR METRICS {0}")]
    Metrics(&'static str),
    #[error("ERR METRICS {0} defined more than once!")]
    Repeated(&'static str),
    #[error("ERR {0}")]
    Range(&'static str),
    #[error("ERR SLOTS parameter cannot be used in non-cluster mode")]
    Slots,
    #[error("ERR keylatch does not support the SLOTS parameter")]
    SlotsInCluster,
}

impl ReplyError for HotKeysError {}

fn active<'a>(call: &'a mut Call) -> Option<&'a mut HotKeys> {
    call.engine
        .monitoring
        .hot_keys
        .as_mut()
        .filter(|it| it.is_active())
}

/// `HOTKEYS START METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio]`
fn start(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    use HotKeysError::{Metrics, Range};
    if active(call).is_some() {
        return Err(HotKeysError::Started.into());
    } else if args.keyword().as_deref() != Some(b"METRICS") || args.is_empty() {
        return Err(Metrics("parameter is required").into());
    }
    let now = call.engine.store.now;
    let mut session = HotKeys::new(now);
    let count = args
        .integer_in(1..=2)
        .or(Err(Metrics("count must be > 0 and <= 2")))?;
    for metric in args.split_off(count as usize).ok_or(Metrics(
        "count does not match number of metric types provided",
    ))? {
        let (tally, name) = match &*Keyword::new(metric) {
            b"CPU" => (&mut session.by_time, "CPU"),
            b"NET" => (&mut session.by_bytes, "NET"),
            _ => return Err(Metrics("no valid metrics passed. Supported: CPU|NET").into()),
        };
        if tally.replace(Tally::default()).is_some() {
            return Err(HotKeysError::Repeated(name).into());
        }
    }
    while let Some(option) = args.keyword() {
        match (&*option, args.len()) {
            (b"COUNT", 1..) => {
                session.count = args
                    .integer_in(1..=64)
                    .or(Err(Range("COUNT must be between 1 and 64")))?
                    as usize
            }
            (b"DURATION", 1..) => {
                let seconds = args
                    .integer_in(1..=1_000_000)
                    .or(Err(Range("DURATION must be between 1 and 1000000")))?;
                session.deadline = now.instant().plus_millis(1000 * seconds);
            }
            (b"SAMPLE", 1..) => {
                session.sample =
                    args.integer_in(1..=i32::MAX.into())
                        .or(Err(Range("SAMPLE ratio must be positive")))? as u32
            }
            (b"SLOTS", 1..) if call.engine.cluster.is_some() => {
                return Err(HotKeysError::SlotsInCluster.into());
            }
            (b"SLOTS", 1..) => return Err(HotKeysError::Slots.into()),
            _ => return Err(Error::Syntax.into()),
        }
    }
    call.engine.monitoring.hot_keys = Some(session);
    reply.ok();
    Ok(())
}

/// `HOTKEYS STOP`
fn stop(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let now = call.engine.store.now;
    match active(call) {
        Some(session) => {
            session.stopped = Some(Reading::at(now));
            reply.ok();
        }
        None => reply.null(),
    }
    Ok(())
}

/// `HOTKEYS RESET`
fn reset(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if active(call).is_some() {
        return Err(HotKeysError::NotStopped.into());
    }
    call.engine.monitoring.hot_keys = None;
    reply.ok();
    Ok(())
}

/// `HOTKEYS GET`
fn get(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let Some(session) = &call.engine.monitoring.hot_keys else {
        reply.null();
        return Ok(());
    };
    let (start, end) = (
        session.started,
        session
            .stopped
            .unwrap_or_else(|| Reading::at(call.engine.store.now)),
    );
    let (has_time, has_bytes) = (session.by_time.is_some(), session.by_bytes.is_some());
    reply.array(1);
    reply.map(7 + 3 * usize::from(has_time) + 2 * usize::from(has_bytes));
    reply.field("tracking-active").integer(session.is_active());
    reply.field("sample-ratio").integer(session.sample);
    reply.field("selected-slots").array(1);
    reply.array(2);
    [0, 16383].into_iter().for_each(|slot| reply.integer(slot));
    reply
        .field("all-commands-all-slots-us")
        .integer(session.total_nanos as i64 / 1000);
    reply
        .field("net-bytes-all-commands-all-slots")
        .integer(session.total_bytes as i64);
    reply
        .field("collection-start-time-unix-ms")
        .integer(start.now.unix_millis());
    reply
        .field("collection-duration-ms")
        .integer(end.now.instant().millis_since(start.now.instant()));
    if has_time {
        reply
            .field("total-cpu-time-user-ms")
            .integer(end.cpu.1.saturating_sub(start.cpu.1).as_millis() as i64);
        reply
            .field("total-cpu-time-sys-ms")
            .integer(end.cpu.0.saturating_sub(start.cpu.0).as_millis() as i64);
    }
    if has_bytes {
        reply
            .field("total-net-bytes")
            .integer(session.total_bytes as i64);
    }
    for (name, tally, unit) in [
        ("by-cpu-time-us", &session.by_time, 1000),
        ("by-net-bytes", &session.by_bytes, 1),
    ] {
        let Some(tally) = tally else { continue };
        let keys = tally.heaviest(session.count);
        reply.field(name).array(2 * keys.len());
        for (key, weight) in keys {
            reply.bulk(key);
            reply.integer(weight as i64 / unit);
        }
    }
    Ok(())
}
