//! Comparing a string before changing it, which spares a lock's release its Lua script.

use super::spec::KeyPositions;
use super::{Error, Family, Handler, Keyword, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Db, Entry, Event};
use crate::text;

pub static FAMILY: Family<Handler> = Family {
    group: "string",
    category: "@string",
    rows: &[
        row("delex", -2, "write fast effects", delex)
            .key(1, "RW delete variable_flags")
            .key_finder(delex_keys)
            .doc(
                "key [IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest]",
                "Deletes a key if a comparison holds.",
            ),
        row("delifeq", 3, "write fast effects", delifeq)
            .key(1, "RW access delete")
            .doc("key value", "Deletes a string if it has this value."),
        row("digest", 2, "readonly fast", digest)
            .key(1, "RO access")
            .doc("key", "Tells a string's XXH3-64 hash, in hex."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ComparisonError {
    #[error("ERR must be exactly 16 hexadecimal characters")]
    DigestLength,
    #[error("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")]
    Unknown,
    #[error("ERR Key should be of string type if conditions are specified")]
    NotString,
}

impl ReplyError for ComparisonError {}

/// `IFEQ`, `IFNE`, `IFDEQ` or `IFDNE`.
#[derive(Clone, Copy, PartialEq)]
pub struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    pub fn from_option(option: &[u8]) -> Option<Self> {
        matches!(option, b"IFEQ" | b"IFNE" | b"IFDEQ" | b"IFDNE").then(|| Self {
            by_digest: option.len() == 5,
            wants_equal: option.ends_with(b"EQ"),
        })
    }

    /// A missing key equals nothing.
    pub fn holds(self, entry: &Entry, operand: &[u8]) -> Outcome<bool> {
        let is_equal = match entry.string()? {
            None => false,
            Some(value) if !self.by_digest => *value == *operand,
            Some(value) if operand.len() == 16 => hex_digest(&value).eq_ignore_ascii_case(operand),
            Some(_) => return Err(ComparisonError::DigestLength.into()),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn hex_digest(value: &[u8]) -> [u8; 16] {
    let digest = text::digest(value);
    std::array::from_fn(|index| b"0123456789abcdef"[(digest >> (60 - 4 * index)) as usize & 0xf])
}

/// `DELEX key [IFEQ value|IFNE value|IFDEQ digest|IFDNE digest]`
fn delex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(args.bytes()?);
    let holds = match (args.next(), args.next(), args.next()) {
        (None, ..) => true,
        (Some(option), Some(operand), None) => {
            let comparison =
                Comparison::from_option(&Keyword::new(option)).ok_or(ComparisonError::Unknown)?;
            entry.string().map_err(|_| ComparisonError::NotString)?;
            comparison.holds(&entry, operand)?
        }
        _ => return Err(Error::Arity("delex").into()),
    };
    reply.integer(holds && entry.remove(Event::DEL));
    Ok(())
}

fn delex_keys(request: Args) -> KeyPositions {
    vec![(
        1,
        if request.len() > 2 {
            "RW delete"
        } else {
            "RM delete"
        },
    )]
}

/// `DELIFEQ key value`
fn delifeq(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (mut entry, expected) = (db.entry(args.bytes()?), args.bytes()?);
    let is_equal = entry.string()?.is_some_and(|value| *value == *expected);
    reply.integer(is_equal && entry.remove(Event::DEL));
    Ok(())
}

/// `DIGEST key`
fn digest(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(
        db.read_string(args.bytes()?)?
            .map(|value| hex_digest(&value)),
    );
    Ok(())
}
