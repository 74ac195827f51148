//! Setting and reading the deadlines of a hash's fields. Each command answers for every field that
//! it names, and treats a missing key as an empty hash.

use std::cmp::Ordering;

use super::{HDEL, HEXPIRE, HPERSIST};
use crate::commands::expire::Ttl;
use crate::commands::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Db, Recorder};
use crate::time::{Instant, Now};
use crate::types::Hash;

const SETS: &str = "write fast";

pub static FAMILY: Family<Handler> = Family {
    group: "hash",
    category: "@hash",
    rows: &[
        row("hexpire", -6, SETS, |db, args, reply| {
            hexpire(db, args, reply, Ttl::EX, "hexpire")
        })
        .key(1, "RW update")
        .doc(
            "key seconds [NX|XX|GT|LT] FIELDS numfields field ...",
            "Makes fields expire after some seconds.",
        ),
        row("hpexpire", -6, SETS, |db, args, reply| {
            hexpire(db, args, reply, Ttl::PX, "hpexpire")
        })
        .key(1, "RW update")
        .doc(
            "key milliseconds [NX|XX|GT|LT] FIELDS numfields field ...",
            "Makes fields expire after some milliseconds.",
        ),
        row("hexpireat", -6, SETS, |db, args, reply| {
            hexpire(db, args, reply, Ttl::EXAT, "hexpireat")
        })
        .key(1, "RW update")
        .doc(
            "key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field ...",
            "Makes fields expire at a Unix time in seconds.",
        ),
        row("hpexpireat", -6, SETS, |db, args, reply| {
            hexpire(db, args, reply, Ttl::PXAT, "hpexpireat")
        })
        .key(1, "RW update")
        .doc(
            "key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field ...",
            "Makes fields expire at a Unix time in milliseconds.",
        ),
        row("httl", -5, "readonly fast", |db, args, reply| {
            httl(db, args, reply, Ttl::EX)
        })
        .key(1, "RO access")
        .tips("nondeterministic_output")
        .doc(FIELDS, "Tells how many seconds fields have left."),
        row("hpttl", -5, "readonly fast", |db, args, reply| {
            httl(db, args, reply, Ttl::PX)
        })
        .key(1, "RO access")
        .tips("nondeterministic_output")
        .doc(FIELDS, "Tells how many milliseconds fields have left."),
        row("hexpiretime", -5, "readonly fast", |db, args, reply| {
            httl(db, args, reply, Ttl::EXAT)
        })
        .key(1, "RO access")
        .doc(FIELDS, "Tells the deadlines of fields in Unix seconds."),
        row("hpexpiretime", -5, "readonly fast", |db, args, reply| {
            httl(db, args, reply, Ttl::PXAT)
        })
        .key(1, "RO access")
        .doc(
            FIELDS,
            "Tells the deadlines of fields in Unix milliseconds.",
        ),
        row("hpersist", -5, "write fast", hpersist)
            .key(1, "RW update")
            .doc(FIELDS, "Takes away the deadlines of fields."),
    ],
};

const FIELDS: &str = "key FIELDS numfields field ...";

/// The latest deadline that Redis can give a field, in Unix milliseconds.
const MAX_DEADLINE: i64 = (1 << 46) - 1;

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

#[derive(Debug, thiserror::Error)]
pub enum FieldsError {
    #[error("ERR invalid expire time, must be >= 0")]
    NegativeTime,
    #[error("ERR Mandatory argument FIELDS is missing or not at the right position")]
    NoKeyword,
    #[error("ERR Parameter `numFields` should be greater than 0")]
    CountToSet,
    #[error("ERR Number of fields must be a positive integer")]
    Count,
    #[error("ERR The `numfields` parameter must match the number of arguments")]
    Mismatch,
}

impl ReplyError for FieldsError {}

/// Reads `FIELDS numfields field [field ...]`.
pub fn fields(mut args: Args) -> Result<Args, FieldsError> {
    if args.keyword().as_deref() != Some(b"FIELDS") {
        return Err(FieldsError::NoKeyword);
    }
    let count = args.at_least_one("numfields").or(Err(FieldsError::Count))?;
    (count == args.len())
        .then_some(args)
        .ok_or(FieldsError::Mismatch)
}

/// The deadline that a command gives to fields. Valkey allows later ones than Redis, so one from
/// an AOF or a primary is cut short rather than refused.
pub fn deadline(
    ttl: Ttl,
    amount: i64,
    clock: Now,
    is_replayed: bool,
    command: &'static str,
) -> Outcome<Instant> {
    if amount < 0 {
        return Err(FieldsError::NegativeTime.into());
    }
    let latest = clock.instant_of(MAX_DEADLINE);
    match ttl.deadline(amount, clock) {
        Some(deadline) if deadline <= latest || is_replayed => Ok(deadline.min(latest)),
        _ => Err(Error::ExpireTime(command).into()),
    }
}

/// `NX`, `XX`, `GT` and `LT`. As in Valkey, `XX` goes with either of the last two.
#[derive(Clone, Copy, Default)]
struct Condition {
    /// Whether the field must have a deadline, or must have none.
    has_deadline: Option<bool>,
    /// How the new deadline must compare with the old one.
    order: Option<Ordering>,
}

impl Condition {
    /// Returns false if `option` is none of these, or contradicts an earlier one.
    fn take(&mut self, option: &[u8]) -> bool {
        let agrees = match option {
            b"NX" => self.has_deadline.replace(false) != Some(true),
            b"XX" => self.has_deadline.replace(true) != Some(false),
            b"GT" => self.order.replace(Ordering::Greater) != Some(Ordering::Less),
            b"LT" => self.order.replace(Ordering::Less) != Some(Ordering::Greater),
            _ => false,
        };
        agrees && (self.has_deadline != Some(false) || self.order.is_none())
    }

    fn allows(self, old: Option<Instant>, new: Instant) -> bool {
        let order = new.cmp(&old.unwrap_or(Instant::NEVER));
        self.has_deadline.is_none_or(|has| has == old.is_some())
            && self.order.is_none_or(|wanted| wanted == order)
    }
}

/// Reads `FIELDS numfields field [field ...]`, and a condition before or after it.
fn condition_and_fields(mut args: Args) -> Result<(Condition, Args), FieldsError> {
    let mut condition = Condition::default();
    loop {
        match args.keyword().as_deref() {
            Some(b"FIELDS") => break,
            Some(option) if condition.take(option) => {}
            _ => return Err(FieldsError::NoKeyword),
        }
    }
    let count = (args.at_least_one("numfields")).or(Err(FieldsError::CountToSet))?;
    let fields = args.split_off(count).ok_or(FieldsError::Mismatch)?;
    while let Some(option) = args.keyword() {
        if !condition.take(&option) {
            return Err(FieldsError::Mismatch);
        }
    }
    Ok((condition, fields))
}

/// `HEXPIRE key amount [NX|XX|GT|LT] FIELDS numfields field [field ...]` and its three twins
fn hexpire(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    ttl: Ttl,
    name: &'static str,
) -> Outcome {
    let (clock, now, is_replayed) = (db.now(), db.horizon(), db.manner.is_replayed);
    let mut hash = db.edit_or_create::<Hash>(args.bytes()?)?;
    let deadline = deadline(ttl, args.integer()?, clock, is_replayed, name)?;
    let (condition, fields) = condition_and_fields(args)?;

    let (is_due, mut changed) = (deadline <= now, Vec::new());
    reply.array(fields.len());
    for field in fields {
        reply.integer(match hash.deadline(field, now) {
            None => NO_FIELD,
            Some(old) if !condition.allows(old, deadline) => REFUSED,
            Some(_) if is_due => {
                hash.remove(field, now);
                changed.push(field);
                DELETED
            }
            Some(_) => {
                hash.set_deadline(field, Some(deadline), now);
                changed.push(field);
                DONE
            }
        });
    }
    if changed.is_empty() {
        return Ok(());
    }
    hash.note_fields(changed.iter().copied());
    match hash.recorder() {
        Some(mut recorder) if is_due => recorder.command("HDEL", changed),
        Some(mut recorder) => record(&mut recorder, &changed, clock.unix_millis_of(deadline)),
        None => {}
    }
    hash.changed(if is_due { HDEL } else { HEXPIRE });
    Ok(())
}

pub fn record(recorder: &mut Recorder, fields: &[&[u8]], unix_millis: i64) {
    let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
    let terms = [
        time.format(unix_millis),
        "FIELDS",
        count.format(fields.len()),
    ]
    .map(str::as_bytes);
    recorder.command("HPEXPIREAT", terms.iter().chain(fields).copied());
}

/// `HTTL key FIELDS numfields field [field ...]` and its three twins
fn httl(db: &mut Db, mut args: Args, reply: &mut Reply, ttl: Ttl) -> Outcome {
    let now = db.now();
    let hash = db.read_as::<Hash>(args.bytes()?)?;
    let fields = fields(args)?;
    reply.array(fields.len());
    for field in fields {
        reply.integer(
            match hash.and_then(|hash| hash.deadline(field, now.instant())) {
                None => NO_FIELD,
                Some(None) => NO_DEADLINE,
                Some(Some(deadline)) => ttl.amount_rounded_up(deadline, now),
            },
        );
    }
    Ok(())
}

/// `HPERSIST key FIELDS numfields field [field ...]`
fn hpersist(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (now, mut has_changed) = (db.horizon(), false);
    let mut hash = db.edit_or_create::<Hash>(args.bytes()?)?;
    let fields = fields(args)?;
    reply.array(fields.len());
    for field in fields {
        reply.integer(match hash.deadline(field, now) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(_)) => {
                hash.set_deadline(field, None, now);
                hash.note_fields([field]);
                has_changed = true;
                DONE
            }
        });
    }
    hash.changed_if(has_changed, HPERSIST);
    Ok(())
}
