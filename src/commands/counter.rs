//! Strings that hold numbers.

use super::{Error, Family, Handler, Outcome, Parse, ReplyError, integer, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::extended::Extended;

const FLAGS: &str = "write denyoom fast adds_integer";
const KEY: &str = "RW access update";

pub static FAMILY: Family<Handler> = Family {
    group: "string",
    category: "@string",
    rows: &[
        row("incr", 2, FLAGS, |db, mut args, reply| {
            add(db, args.bytes()?, 1, reply)
        })
        .key(1, KEY)
        .doc("key", "Adds 1 to an integer."),
        row("decr", 2, FLAGS, |db, mut args, reply| {
            add(db, args.bytes()?, -1, reply)
        })
        .key(1, KEY)
        .doc("key", "Takes 1 from an integer."),
        row("incrby", 3, FLAGS, |db, mut args, reply| {
            add(db, args.bytes()?, args.integer()?, reply)
        })
        .key(1, KEY)
        .doc("key increment", "Adds to an integer."),
        row("decrby", 3, FLAGS, decrby)
            .key(1, KEY)
            .doc("key decrement", "Takes from an integer."),
        row(
            "incrbyfloat",
            3,
            "write denyoom fast effects adds_float",
            incrbyfloat,
        )
        .key(1, KEY)
        .doc("key increment", "Adds to a decimal number."),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR decrement would overflow")]
struct DecrementOverflow;

impl ReplyError for DecrementOverflow {}

/// `DECRBY key decrement`
fn decrby(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    add(
        db,
        args.bytes()?,
        args.integer()?.checked_neg().ok_or(DecrementOverflow)?,
        reply,
    )
}

fn add(db: &mut Db, key: &[u8], increment: i64, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(key);
    let old = entry.string()?.map_or(Ok(0), |text| integer(&text))?;
    let new = old.checked_add(increment).ok_or(Error::Overflow)?;
    entry.set_string(
        itoa::Buffer::new().format(new).as_bytes(),
        entry.deadline(),
        Class::String.event("incrby"),
    );
    reply.integer(new);
    Ok(())
}

/// `INCRBYFLOAT key increment`
fn incrbyfloat(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let parse = |text: &[u8]| Extended::parse(text).ok_or(Error::NotFloat);
    let mut entry = db.entry(args.bytes()?);
    let old = entry
        .string()?
        .map_or(Ok(Extended::ZERO), |text| parse(&text))?;
    let new = old
        .checked_add(parse(args.bytes()?)?)
        .ok_or(Error::NotFinite)?
        .to_string();
    entry.set_string(
        new.as_bytes(),
        entry.deadline(),
        Class::String.event("incrbyfloat"),
    );
    reply.bulk(new);
    Ok(())
}
