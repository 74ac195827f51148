//! Hashes: the commands on fields and their values.

mod combined;
mod events;
mod expire;

use events::{HDEL, HEXPIRE, HPERSIST, HSET};

use super::error::{Error, Outcome, ReplyError};
use super::row::{Handler, row};
use super::scan::scan_collection;
use super::set::Sample;
use super::{Family, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::extended::Extended;
use crate::text::number::parse_i64;
use crate::types::{Hash, Text};

const UNORDERED: &str = "nondeterministic_output_order";

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY, &expire::FAMILY, &combined::FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "hash",
    category: "@hash",
    rows: &[
        row("hset", -4, "write denyoom fast", hset)
            .key(1, "RW update")
            .doc("key (field value) ...", "Sets fields of a hash."),
        row("hmset", -4, "write denyoom fast", hmset)
            .key(1, "RW update")
            .doc(
                "key (field value) ...",
                "The old form of HSET, which answers OK.",
            ),
        row("hsetnx", 4, "write denyoom fast", hsetnx)
            .key(1, "RW insert")
            .doc("key field value", "Sets a field unless it exists."),
        row("hdel", -3, "write fast", hdel)
            .key(1, "RW delete")
            .doc("key field ...", "Deletes fields of a hash."),
        row("hincrby", 4, "write denyoom fast", hincrby)
            .key(1, "RW access update")
            .doc("key field increment", "Adds to an integer in a field."),
        row("hincrbyfloat", 4, "write denyoom fast", hincrbyfloat)
            .key(1, "RW access update")
            .doc(
                "key field increment",
                "Adds to a decimal number in a field.",
            ),
        row("hget", 3, "readonly fast", hget)
            .key(1, "RO access")
            .doc("key field", "Reads a field."),
        row("hmget", -3, "readonly fast", hmget)
            .key(1, "RO access")
            .doc("key field ...", "Reads several fields."),
        row("hexists", 3, "readonly fast", hexists)
            .key(1, "RO")
            .doc("key field", "Tells whether a hash has a field."),
        row("hstrlen", 3, "readonly fast", hstrlen)
            .key(1, "RO")
            .doc("key field", "Counts the bytes of a field's value."),
        row("hlen", 2, "readonly fast", hlen)
            .key(1, "RO")
            .doc("key", "Counts the fields of a hash."),
        row("hkeys", 2, "readonly", |db, args, reply| {
            list(db, args, reply, Part::Fields)
        })
        .key(1, "RO access")
        .tips(UNORDERED)
        .doc("key", "Lists the fields of a hash."),
        row("hvals", 2, "readonly", |db, args, reply| {
            list(db, args, reply, Part::Values)
        })
        .key(1, "RO access")
        .tips(UNORDERED)
        .doc("key", "Lists the values of a hash."),
        row("hgetall", 2, "readonly", |db, args, reply| {
            list(db, args, reply, Part::Both)
        })
        .key(1, "RO access")
        .tips(UNORDERED)
        .doc("key", "Lists the fields of a hash with their values."),
        row("hrandfield", -2, "readonly", hrandfield)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key [count [WITHVALUES]]",
                "Picks fields of a hash at random.",
            ),
        row("hscan", -3, "readonly", hscan)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
                "Lists the fields of a hash a few at a time.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum HashError {
    #[error("ERR hash value is not an integer")]
    NotInteger,
    #[error("ERR hash value is not a float")]
    NotFloat,
    #[error("ERR value is NaN or Infinity")]
    InfiniteIncrement,
}

impl ReplyError for HashError {}

/// `HSET key field value [field value ...]`
fn hset(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(set_fields(db, args, "hset")?);
    Ok(())
}

/// `HMSET key field value [field value ...]`
fn hmset(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    set_fields(db, args, "hmset")?;
    reply.ok();
    Ok(())
}

/// Returns how many fields are new.
#[inline]
fn set_fields(db: &mut Db, mut args: Args, name: &'static str) -> Outcome<usize> {
    let (key, now) = (args.bytes()?, db.horizon());
    let (count, pairs) = (args.len() / 2, args.pairs().ok_or(Error::Arity(name))?);
    let mut hash = db.edit_or_create::<Hash>(key)?;
    hash.note_fields(pairs.clone().map(|(field, _)| field));
    let added = hash.insert_all(pairs, count, now);
    hash.changed(HSET);
    Ok(added)
}

/// `HSETNX key field value`
fn hsetnx(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let now = db.horizon();
    let mut hash = db.edit_or_create::<Hash>(args.bytes()?)?;
    let (field, value) = (args.bytes()?, args.bytes()?);
    let is_new = hash.get(field, now).is_none() && hash.insert(field, value, now);
    hash.note_fields(is_new.then_some(field));
    hash.changed_if(is_new, HSET);
    reply.integer(is_new);
    Ok(())
}

/// `HDEL key field [field ...]`
fn hdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (now, mut removed) = (db.horizon(), 0);
    if let Some(mut hash) = db.edit::<Hash>(args.bytes()?)? {
        for field in args {
            if hash.remove(field, now) {
                hash.note_fields([field]);
                removed += 1;
            }
        }
        hash.changed_if(removed > 0, HDEL);
    }
    reply.count(removed);
    Ok(())
}

/// `HINCRBY key field increment`
fn hincrby(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, field, increment) = (args.bytes()?, args.bytes()?, args.integer()?);
    let now = db.horizon();
    let mut hash = db.edit_or_create::<Hash>(key)?;
    let old = hash
        .get(field, now)
        .map_or(Some(0), |text| parse_i64(&text));
    let new = old
        .ok_or(HashError::NotInteger)?
        .checked_add(increment)
        .ok_or(Error::Overflow)?;
    hash.update(field, itoa::Buffer::new().format(new).as_bytes(), now);
    hash.note_fields([field]);
    hash.changed(Class::Hash.event("hincrby"));
    reply.integer(new);
    Ok(())
}

/// `HINCRBYFLOAT key field increment`
fn hincrbyfloat(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, field, now, clock) = (args.bytes()?, args.bytes()?, db.horizon(), db.now());
    let increment = Extended::parse(args.bytes()?).ok_or(Error::NotFloat)?;
    increment
        .checked_add(Extended::ZERO)
        .ok_or(HashError::InfiniteIncrement)?;
    let mut hash = db.edit_or_create::<Hash>(key)?;
    let old = hash
        .get(field, now)
        .map_or(Some(Extended::ZERO), |text| Extended::parse(&text));
    let new = old
        .ok_or(HashError::NotFloat)?
        .checked_add(increment)
        .ok_or(Error::NotFinite)?
        .to_string();
    hash.update(field, new.as_bytes(), now);
    hash.note_fields([field]);
    hash.changed(Class::Hash.event("hincrbyfloat"));
    // Another machine may add with another precision.
    let deadline = hash.deadline(field, now).flatten();
    if let Some(mut recorder) = hash.recorder() {
        recorder.command("HSET", [field, new.as_bytes()]);
        deadline.into_iter().for_each(|deadline| {
            expire::record(&mut recorder, &[field], clock.unix_millis_of(deadline))
        });
    }
    reply.bulk(new);
    Ok(())
}

/// The value that `key field` names.
#[inline]
fn read_field<'a>(db: &'a mut Db, mut args: Args) -> Outcome<Option<Text<'a>>> {
    let (key, field, now) = (args.bytes()?, args.bytes()?, db.horizon());
    Ok(db
        .read_as::<Hash>(key)?
        .and_then(|hash| hash.get(field, now)))
}

/// `HGET key field`
fn hget(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(read_field(db, args)?);
    Ok(())
}

/// `HEXISTS key field`
fn hexists(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.integer(read_field(db, args)?.is_some());
    Ok(())
}

/// `HSTRLEN key field`
fn hstrlen(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(read_field(db, args)?.map_or(0, |value| value.len()));
    Ok(())
}

/// `HMGET key field [field ...]`
fn hmget(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let now = db.horizon();
    let hash = db.read_as::<Hash>(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|field| reply.bulk_or_null(hash.and_then(|hash| hash.get(field, now))));
    Ok(())
}

/// `HLEN key`
fn hlen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let now = db.horizon();
    reply.count(
        db.read_as::<Hash>(args.bytes()?)?
            .map_or(0, |hash| hash.len(now)),
    );
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Fields,
    Values,
    Both,
}

/// `HGETALL key` and its two twins
fn list(db: &mut Db, mut args: Args, reply: &mut Reply, part: Part) -> Outcome {
    let (now, empty) = (db.horizon(), Hash::default());
    let hash = db.read_as::<Hash>(args.bytes()?)?.unwrap_or(&empty);
    match part {
        Part::Fields | Part::Values => reply.array(hash.len(now)),
        Part::Both => reply.map(hash.len(now)),
    }
    hash.iter(now).for_each(|(field, value)| {
        if part != Part::Values {
            reply.bulk(field);
        }
        if part != Part::Fields {
            reply.bulk(value);
        }
    });
    Ok(())
}

/// `HRANDFIELD key [count [WITHVALUES]]`
fn hrandfield(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, now) = (args.bytes()?, db.horizon());
    let sample = (!args.is_empty()).then(|| Sample::parse(args, b"WITHVALUES"));
    match (sample.transpose()?, db.read_as::<Hash>(key)?) {
        (None, None) => reply.null(),
        (None, Some(hash)) => {
            // A hash that is seen at all has a field that has not expired.
            let picked = std::iter::repeat_with(|| hash.random(now)).flatten().next();
            reply.bulk_or_null(picked.map(|(field, _)| field));
        }
        (Some(_), None) => reply.array(0),
        (Some(sample), Some(hash)) => {
            let (all, pick) = (hash.iter(now), || hash.random(now));
            sample.reply(hash.len(now), all, pick, Reply::bulk, reply)?;
        }
    }
    Ok(())
}

/// `HSCAN key cursor [MATCH pattern] [COUNT count] [NOVALUES]`
fn hscan(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let now = db.horizon();
    scan_collection(db, args, reply, |hash: &Hash, cursor, page| {
        hash.scan(cursor, now, |field, value| page.offer_pair(field, value))
    })
}
