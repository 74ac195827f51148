//! `CLUSTER SLOT-STATS`.

use super::arguments::{membership, slot};
use crate::cluster::ME;
use crate::commands::{Error, Outcome, Parse, ReplyError, misuse};
use crate::engine::context::{Call, Engine};
use crate::engine::state::slot_stats::Costs;
use crate::resp::{Args, Reply};
use crate::text::slot::SLOTS;

#[derive(Debug, thiserror::Error)]
enum StatsError {
    #[error("ERR Start slot number {0} is greater than end slot number {1}")]
    Range(u16, u16),
    #[error("ERR Unrecognized sort metric for ORDERBY.")]
    Metric,
    #[error("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).")]
    Limit,
    #[error("ERR Multiple filters of the same type are disallowed.")]
    Repeated,
}

impl ReplyError for StatsError {}

const DEFAULT_LIMIT: usize = 16;

type Figure = fn(&Engine, u16) -> u64;

/// Each with the word of `cluster-slot-stats-enabled` that it needs.
const METRICS: [(&str, Option<&str>, Figure); 4] = [
    ("key-count", None, |engine, slot| {
        engine.store.count_in_slot(slot) as u64
    }),
    ("cpu-usec", Some("cpu"), |engine, slot| {
        costs(engine, slot).nanos / 1000
    }),
    ("network-bytes-in", Some("net"), |engine, slot| {
        costs(engine, slot).bytes_in
    }),
    ("network-bytes-out", Some("net"), |engine, slot| {
        costs(engine, slot).bytes_out
    }),
];

fn costs(engine: &Engine, slot: u16) -> Costs {
    (engine.monitoring.slot_stats.as_ref())
        .map_or_else(Costs::default, |stats| stats.0[usize::from(slot)])
}

/// `CLUSTER SLOT-STATS (SLOTSRANGE start-slot end-slot|ORDERBY metric [LIMIT limit] [ASC|DESC])`
pub fn slot_stats(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let membership = membership(call)?;
    let mut slots: Vec<u16> = membership
        .node(membership.head_of(ME))
        .slots
        .iter()
        .collect();
    let engine = &*call.engine;
    let metrics = METRICS
        .iter()
        .filter(|(_, word, _)| word.is_none_or(|it| engine.config.cluster.counts(it)));
    match (args.keyword().as_deref(), args.len()) {
        (Some(b"SLOTSRANGE"), 2) => match (slot(&mut args)?, slot(&mut args)?) {
            (first, last) if first > last => return Err(StatsError::Range(first, last).into()),
            (first, last) => slots.retain(|slot| (first..=last).contains(slot)),
        },
        (Some(b"ORDERBY"), _) => {
            let name = args.bytes()?;
            let found = metrics
                .clone()
                .find(|(known, ..)| name.eq_ignore_ascii_case(known.as_bytes()));
            let (&(.., figure), (limit, ascends)) =
                (found.ok_or(StatsError::Metric)?, read_order(args)?);
            slots.sort_by_cached_key(|&slot| {
                if ascends {
                    figure(engine, slot)
                } else {
                    !figure(engine, slot)
                }
            });
            slots.truncate(limit);
        }
        _ => return Err(misuse("CLUSTER", "slot-stats")),
    }
    reply.array(slots.len());
    for slot in slots {
        reply.array(2);
        reply.integer(slot);
        reply.map(metrics.clone().count());
        metrics
            .clone()
            .for_each(|(name, _, figure)| reply.field(name).integer(figure(engine, slot) as i64));
    }
    Ok(())
}

fn read_order(mut args: Args) -> Outcome<(usize, bool)> {
    let (mut limit, mut ascends) = (None, None);
    while let Some(option) = args.keyword() {
        let is_repeated = match (&*option, args.len()) {
            (b"LIMIT", 1..) => limit
                .replace(
                    args.integer_in(1..=SLOTS as i64)
                        .or(Err(StatsError::Limit))? as usize,
                )
                .is_some(),
            (b"ASC" | b"DESC", _) => ascends.replace(*option == *b"ASC").is_some(),
            _ => return Err(Error::Syntax.into()),
        };
        if is_repeated {
            return Err(StatsError::Repeated.into());
        }
    }
    Ok((limit.unwrap_or(DEFAULT_LIMIT), ascends.unwrap_or(false)))
}
