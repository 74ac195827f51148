//! Listing keys, all at once or with a cursor, and the same cursor over a collection.

use super::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::glob;
use crate::types::{Hash, SortedSet, Variant};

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
enum ScanError {
    #[error("ERR invalid cursor")]
    Cursor,
    #[error("ERR NOVALUES option can only be used in HSCAN")]
    NoValues,
}

impl ReplyError for ScanError {}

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
    let cursor = parse_cursor(args.bytes()?).ok_or(ScanError::Cursor)?;
    let options = Options::parse(args, None)?;
    let is_wanted = |actual: &str| {
        (options.type_name).is_none_or(|name| name.eq_ignore_ascii_case(actual.as_bytes()))
    };
    reply_page(cursor, options, reply, |cursor, page| {
        db.scan(cursor, |view| {
            if is_wanted(view.type_name()) {
                page.offer(view.key());
            } else {
                page.visited += 1;
            }
        })
    });
    Ok(())
}

/// `HSCAN key cursor [MATCH pattern] [COUNT count] [NOVALUES]` and its twins. `step` offers the
/// page a few elements from a cursor on, and returns the next cursor.
pub fn scan_collection<T: Variant>(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    step: impl Fn(&T, u64, &mut Page) -> u64,
) -> Outcome {
    let key = args.bytes()?;
    let cursor = parse_cursor(args.bytes()?).ok_or(ScanError::Cursor)?;
    match db.read_as::<T>(key)? {
        Some(collection) => {
            let options = Options::parse(args, Some(T::NAME))?;
            reply_page(cursor, options, reply, |cursor, page| {
                step(collection, cursor, page)
            });
        }
        None => reply_header(0, 0, reply),
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Options<'a> {
    pattern: &'a [u8],
    count: usize,
    type_name: Option<&'a [u8]>,
    wants_values: bool,
}

impl<'a> Options<'a> {
    /// `collection` is the type of what is scanned, unless that is the database.
    fn parse(mut args: Args<'a>, collection: Option<&str>) -> Outcome<Self> {
        let mut options = Self {
            pattern: b"*",
            count: 10,
            type_name: None,
            wants_values: true,
        };
        while let Some(option) = args.keyword() {
            match &*option {
                b"MATCH" => options.pattern = args.bytes()?,
                b"COUNT" => {
                    options.count = usize::try_from(args.integer()?)
                        .ok()
                        .filter(|&n| n > 0)
                        .ok_or(Error::Syntax)?
                }
                b"TYPE" if collection.is_none() => options.type_name = Some(args.bytes()?),
                b"NOVALUES" if collection == Some(Hash::NAME) => options.wants_values = false,
                b"NOSCORES" if collection == Some(SortedSet::NAME) => options.wants_values = false,
                b"NOVALUES" => return Err(ScanError::NoValues.into()),
                _ => return Err(Error::Syntax.into()),
            }
        }
        Ok(options)
    }
}

/// The reply to one call of a scan, while it is being filled.
pub struct Page<'a> {
    options: Options<'a>,
    reply: &'a mut Reply,
    visited: usize,
    written: usize,
}

impl Page<'_> {
    /// Adds a name if it matches, and returns whether it did.
    pub fn offer(&mut self, name: &[u8]) -> bool {
        self.visited += 1;
        let matches = glob::matches(self.options.pattern, name);
        if matches {
            self.write(name);
        }
        matches
    }

    pub fn offer_pair(&mut self, name: &[u8], value: &[u8]) {
        if self.offer(name) && self.options.wants_values {
            self.write(value);
        }
    }

    fn write(&mut self, text: &[u8]) {
        self.written += 1;
        self.reply.bulk(text);
    }
}

fn reply_page(
    mut cursor: u64,
    options: Options,
    reply: &mut Reply,
    step: impl Fn(u64, &mut Page) -> u64,
) {
    let start = reply.mark();
    let mut page = Page {
        options,
        reply,
        visited: 0,
        written: 0,
    };
    // Bounds the work where the table is sparse.
    for _ in 0..options.count.saturating_mul(10) {
        cursor = step(cursor, &mut page);
        if cursor == 0 || page.visited >= options.count {
            break;
        }
    }
    let len = page.written;
    reply.insert_at(start, |reply| reply_header(cursor, len, reply));
}

fn reply_header(cursor: u64, len: usize, reply: &mut Reply) {
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.array(len);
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
