//! Setting and reading the deadlines of a hash's fields. Each command answers for every field that
//! it names, and treats a missing key as an empty hash.

use super::HDEL;
use crate::commands::expire::Ttl;
use crate::commands::{Error, Family, Handler, Keyword, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Recorder};
use crate::time::Instant;
use crate::types::Hash;

const SETS: &str = "write denyoom fast";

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
        .doc(FIELDS, "Tells how many seconds fields have left."),
        row("hpttl", -5, "readonly fast", |db, args, reply| {
            httl(db, args, reply, Ttl::PX)
        })
        .key(1, "RO access")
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
enum FieldsError {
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

/// Reads `FIELDS numfields field [field ...]`. Redis words a bad count in two ways.
fn fields(mut args: Args, bad_count: FieldsError) -> Result<Args, FieldsError> {
    if args.keyword().as_deref() != Some(b"FIELDS") {
        return Err(FieldsError::NoKeyword);
    }
    let count = args.at_least_one("numfields").map_err(|_| bad_count)?;
    (count == args.len())
        .then_some(args)
        .ok_or(FieldsError::Mismatch)
}

/// Whether a field with the first deadline may be given the second.
type Condition = fn(Option<Instant>, Instant) -> bool;

/// Reads `[NX|XX|GT|LT]`.
fn condition(args: &mut Args) -> Condition {
    let condition: Condition = match args.get(0).map(Keyword::new).as_deref() {
        Some(b"NX") => |old, _| old.is_none(),
        Some(b"XX") => |old, _| old.is_some(),
        Some(b"GT") => |old, new| old.is_some_and(|old| new > old),
        Some(b"LT") => |old, new| old.is_none_or(|old| new < old),
        _ => return |_, _| true,
    };
    args.next();
    condition
}

/// `HEXPIRE key amount [NX|XX|GT|LT] FIELDS numfields field [field ...]` and its three twins
fn hexpire(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    ttl: Ttl,
    name: &'static str,
) -> Outcome {
    let (clock, now) = (db.now(), db.horizon());
    let mut hash = db.edit_or_create::<Hash>(args.bytes()?)?;
    let amount = Some(args.integer()?).filter(|&amount| amount >= 0);
    let deadline = ttl
        .deadline(amount.ok_or(FieldsError::NegativeTime)?, clock)
        .filter(|&deadline| clock.unix_millis_of(deadline) <= MAX_DEADLINE)
        .ok_or(Error::ExpireTime(name))?;
    let allows = condition(&mut args);
    let fields = fields(args, FieldsError::CountToSet)?;

    let (is_due, mut changed) = (deadline <= now, Vec::new());
    reply.array(fields.len());
    for field in fields {
        reply.integer(match hash.deadline(field, now) {
            None => NO_FIELD,
            Some(old) if !allows(old, deadline) => REFUSED,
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
    match hash.recorder() {
        Some(mut recorder) if is_due => recorder.command("HDEL", changed),
        Some(mut recorder) => record(&mut recorder, &changed, clock.unix_millis_of(deadline)),
        None => {}
    }
    hash.changed(if is_due {
        HDEL
    } else {
        Class::Hash.event("hexpire")
    });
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
    let fields = fields(args, FieldsError::Count)?;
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
    let fields = fields(args, FieldsError::Count)?;
    reply.array(fields.len());
    for field in fields {
        reply.integer(match hash.deadline(field, now) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(_)) => {
                hash.set_deadline(field, None, now);
                has_changed = true;
                DONE
            }
        });
    }
    hash.changed_if(has_changed, Class::Hash.event("hpersist"));
    Ok(())
}
