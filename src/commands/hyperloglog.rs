//! HyperLogLog: counting distinct elements in at most 12 KB. A sketch is an ordinary string.

use super::{Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Entry, Event, Str};
use crate::types::hyperloglog::{
    Corrupt, Draft, EMPTY, Observation, Registers, Sketch, cache_count, raise_dense,
};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "hyperloglog",
    category: "@hyperloglog",
    rows: &[
        row("pfadd", -2, "write denyoom fast", pfadd)
            .key(1, "RW insert")
            .doc("key [element ...]", "Adds elements to a HyperLogLog."),
        row("pfcount", -2, "readonly may_replicate", pfcount)
            .keys(1, -1, 1, "RW access")
            .doc(
                "key ...",
                "Estimates how many distinct elements were added to some HyperLogLogs.",
            ),
        row("pfmerge", -2, "write denyoom", pfmerge)
            .key(1, "RW access insert")
            .keys(2, -1, 1, "RO access")
            .doc("destkey [sourcekey ...]", "Adds HyperLogLogs to another."),
    ],
};

const PFADD: Event = Class::String.event("pfadd");

#[derive(Debug, thiserror::Error)]
enum SketchError {
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    Header,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    Runs,
}

impl ReplyError for SketchError {}

impl From<Corrupt> for super::Stop {
    fn from(_: Corrupt) -> Self {
        SketchError::Runs.into()
    }
}

fn sketch(string: Option<Str<'_>>) -> Result<Option<Sketch<'_>>, SketchError> {
    string
        .map(|string| Sketch::new(string.bytes()).ok_or(SketchError::Header))
        .transpose()
}

fn store(entry: &mut Entry, draft: Draft) {
    entry.set_string(&draft.finish(), entry.deadline(), PFADD);
}

/// `PFADD key [element ...]`
fn pfadd(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(args.bytes()?);
    let mut observations = args.map(Observation::of);
    let old = sketch(entry.string()?)?;
    if let Some(dense) = old.filter(|old| old.is_dense()) {
        let first = observations.find(|&seen| dense.is_raised_by(seen));
        if let Some(first) = first {
            entry.edit_string(0, PFADD, |bytes| {
                for seen in observations.chain([first]) {
                    raise_dense(bytes, seen);
                }
            })?;
        }
        reply.integer(first.is_some());
        return Ok(());
    }
    let (mut draft, mut has_changed) = (old.unwrap_or(EMPTY).to_draft(), old.is_none());
    for seen in observations {
        has_changed |= draft.raise(seen)?;
    }
    if has_changed {
        store(&mut entry, draft);
    }
    reply.integer(has_changed);
    Ok(())
}

/// The union of the sketches at `keys`, and whether any of them is dense.
fn union(db: &mut Db, keys: Args) -> Outcome<(Registers, bool)> {
    let (mut registers, mut any_dense) = (Registers::default(), false);
    for key in keys {
        if let Some(sketch) = sketch(db.read_string(key)?)? {
            registers.merge(sketch)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

/// `PFCOUNT key [key ...]`
fn pfcount(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let count = match args.len() {
        1 => count_and_cache(db.entry(args.bytes()?).counted())?,
        _ => union(db, args)?.0.count(),
    };
    reply.count(count as usize);
    Ok(())
}

fn count_and_cache(mut entry: Entry) -> Outcome<u64> {
    let sketch = sketch(entry.string()?)?.unwrap_or(EMPTY);
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    let event = Class::Unannounced.event("pfcount");
    entry.edit_string(0, event, |bytes| cache_count(bytes, count))?;
    Ok(count)
}

/// `PFMERGE destkey [sourcekey ...]`
fn pfmerge(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (registers, any_dense) = union(db, args.clone())?;
    let mut entry = db.entry(args.bytes()?);
    let old = sketch(entry.string()?)?.unwrap_or(EMPTY);
    if old.is_dense() {
        entry.edit_string(0, PFADD, |bytes| registers.store_in(bytes))?;
        reply.ok();
        return Ok(());
    }
    let mut draft = old.to_draft();
    if any_dense {
        draft.become_dense(&registers);
    } else {
        for seen in registers.observations() {
            draft.raise(seen)?;
        }
    }
    store(&mut entry, draft);
    reply.ok();
    Ok(())
}
