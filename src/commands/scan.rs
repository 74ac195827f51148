//! Listing keys, all at once or with a cursor.

use super::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::glob;

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("keys", 2, "readonly @dangerous", keys)
            .tips("request_policy:all_shards nondeterministic_output_order")
            .doc("pattern", "Lists every key that matches a pattern."),
        row("scan", -2, "readonly", scan)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc(
                "cursor [MATCH pattern] [COUNT count] [TYPE type]",
                "Lists keys a few at a time.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
#[error("ERR invalid cursor")]
struct InvalidCursor;

impl ReplyError for InvalidCursor {}

/// `KEYS pattern`
fn keys(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (pattern, start) = (args.bytes()?, reply.mark());
    let matching = db.iter().filter(|view| glob::matches(pattern, view.key()));
    let count = matching.map(|view| reply.bulk(view.key())).count();
    reply.insert_at(start, |reply| reply.array(count));
    Ok(())
}

/// `SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]`
fn scan(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut cursor = parse_cursor(args.bytes()?).ok_or(InvalidCursor)?;
    let (mut pattern, mut count, mut type_name) = (b"*".as_slice(), 10, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"MATCH" => pattern = args.bytes()?,
            b"COUNT" => {
                count = usize::try_from(args.integer()?)
                    .ok()
                    .filter(|&n| n > 0)
                    .ok_or(Error::Syntax)?
            }
            b"TYPE" => type_name = Some(args.bytes()?),
            _ => return Err(Error::Syntax.into()),
        }
    }
    let (start, mut visited, mut found) = (reply.mark(), 0, 0);
    // Bounds the work where the table is sparse.
    for _ in 0..count.saturating_mul(10) {
        cursor = db.scan(cursor, |view| {
            visited += 1;
            if type_name.is_none_or(|name| name.eq_ignore_ascii_case(view.type_name().as_bytes()))
                && glob::matches(pattern, view.key())
            {
                found += 1;
                reply.bulk(view.key());
            }
        });
        if cursor == 0 || visited >= count {
            break;
        }
    }
    reply.insert_at(start, |reply| {
        reply.array(2);
        reply.bulk_integer(cursor);
        reply.array(found);
    });
    Ok(())
}

/// Reads what C's `strtoul` reads: a negative number wraps around, and nothing at all is 0.
fn parse_cursor(text: &[u8]) -> Option<u64> {
    match str::from_utf8(text).ok()? {
        "" => Some(0),
        text => match text.strip_prefix('-') {
            Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
            None => text.parse().ok(),
        },
    }
}
