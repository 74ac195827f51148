//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte, and a string reads as
//! zeros past its end.

mod field;
mod offset;

use offset::{BitError, SETBIT, bit_offset};

use std::ops::Range;

use super::error::{Error, Outcome};
use super::row::{Handler, row};
use super::{Family, Keyword, Parse, integer};
use crate::resp::{Args, Reply};
use crate::store::{Db, Event, Str};
use crate::sys::vector::{combine, count_ones, keep_single, run_of};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "bitmap",
    category: "@bitmap",
    rows: &[
        row("setbit", 4, "write denyoom", setbit).key(1, "RW access update").doc("key offset value", "Sets or clears a bit, and gives back the old one."),
        row("getbit", 3, "readonly fast", getbit).key(1, "RO access").doc("key offset", "Reads a bit."),
        row("bitcount", -2, "readonly", bitcount).key(1, "RO access").doc("key [start [end [BYTE|BIT]]]", "Counts the bits that are set."),
        row("bitpos", -3, "readonly", bitpos).key(1, "RO access").doc("key bit [start [end [BYTE|BIT]]]", "Finds the first bit that is set, or clear."),
        row("bitop", -4, "write denyoom", bitop).key(2, "OW update").keys(3, -1, 1, "RO access")
            .doc("(AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE) destkey key ...", "Combines strings bit by bit, and stores the result."),
        row("bitfield", -2, "write denyoom", field::bitfield).key(1, "RW access update variable_flags").key_finder(field::bitfield_keys).doc(
            "key [(GET encoding offset|[OVERFLOW (WRAP|SAT|FAIL)] (SET encoding offset value|INCRBY encoding offset increment)) ...]",
            "Reads and changes integers of any width inside a string.",
        ),
        row("bitfield_ro", -2, "readonly fast", field::bitfield_ro).key(1, "RO access")
            .doc("key [(GET encoding offset) ...]", "Reads integers of any width inside a string."),
    ],
};

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn bit_at(bytes: &[u8], offset: usize) -> Option<bool> {
    bytes.get(offset / 8).map(|byte| byte & mask(offset) != 0)
}

/// `SETBIT key offset value`
fn setbit(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, offset) = (args.bytes()?, bit_offset(db, args.bytes()?, 1)?);
    let bit = match args.bytes()? {
        b"0" => false,
        b"1" => true,
        _ => return Err(BitError::Value.into()),
    };
    let mut entry = db.entry(key);
    let old = bit_at(&entry.string()?.unwrap_or_default(), offset);
    if old != Some(bit) {
        entry.edit_span(offset / 8..offset / 8 + 1, SETBIT, |bytes| {
            let others = bytes[offset / 8] & !mask(offset);
            bytes[offset / 8] = if bit { others | mask(offset) } else { others };
        })?;
    }
    reply.integer(old == Some(true));
    Ok(())
}

/// `GETBIT key offset`
fn getbit(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, offset) = (args.bytes()?, bit_offset(db, args.bytes()?, 1)?);
    let bytes = db.read_string(key)?.unwrap_or_default();
    reply.integer(bit_at(&bytes, offset) == Some(true));
    Ok(())
}

/// Takes `[BYTE|BIT]`, as a number of bits.
fn unit(args: &mut Args) -> Result<usize, Error> {
    match args.keyword().as_deref() {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(Error::Syntax),
    }
}

/// The bits from `start` to `end` inclusive, which count in `unit`s as those of `GETRANGE` do.
fn bit_range(bytes: &[u8], start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = bytes.len() * 8 / unit;
    let offset = |index: i64| if index < 0 { (len as i64 + index).max(0) } else { index } as usize;
    let end = (offset(end) + 1).min(len);
    offset(start).min(end) * unit..end * unit
}

/// Splits a range into the bits before its first whole byte, those bytes, and the bits after them.
fn whole_bytes(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[u8], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let whole = &bytes[start / 8..bits.end / 8];
    (bits.start..start, whole, start + 8 * whole.len()..bits.end)
}

/// `BITCOUNT key [start [end [BYTE|BIT]]]`
fn bitcount(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let Some(bytes) = db.read_string(args.bytes()?)? else {
        reply.count(0);
        return Ok(());
    };
    let bits = match args.len() {
        0 => 0..bytes.len() * 8,
        1..=3 => match (args.integer()?, args.next().map_or(Ok(-1), integer)?) {
            (start @ ..0, end) if end < start => 0..0,
            (start, end) => bit_range(&bytes, start, end, unit(&mut args)?),
        },
        _ => return Err(Error::Syntax.into()),
    };
    let (before, whole, after) = whole_bytes(&bytes, bits);
    let is_set = |&offset: &usize| bit_at(&bytes, offset) == Some(true);
    reply.count(count_ones(whole) + before.chain(after).filter(is_set).count());
    Ok(())
}

/// `BITPOS key bit [start [end [BYTE|BIT]]]`
fn bitpos(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let bit = match args.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(BitError::Sought.into()),
    };
    let Some(bytes) = db.read_string(key)? else {
        reply.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 3 {
        return Err(Error::Syntax.into());
    }
    let start = args.next().map_or(Ok(0), integer)?;
    let (end, unit) = (args.next(), unit(&mut args)?);
    let bits = bit_range(&bytes, start, end.map_or(Ok(-1), integer)?, unit);

    let (before, whole, _) = whole_bytes(&bytes, bits.clone());
    let skipped = run_of(if bit { 0 } else { 0xff }, whole);
    let rest = before.end + 8 * skipped..bits.end;
    match (before.chain(rest)).find(|&offset| bit_at(&bytes, offset) == Some(bit)) {
        Some(offset) => reply.count(offset),
        None if !bit && end.is_none() && !bits.is_empty() => reply.count(bits.end),
        None => reply.integer(-1),
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
    /// The bits of the first source that no other has.
    Diff,
    /// The bits of the others that the first has not.
    Diff1,
    /// The bits of the first that some other has.
    AndOr,
    /// The bits that exactly one source has.
    One,
}

impl Operation {
    fn parse(name: &[u8], sources: usize) -> Outcome<Self> {
        let of_several = |operation, name| match sources {
            1 => Err(BitError::OnlyOne(name)),
            _ => Ok(operation),
        };
        Ok(match name {
            b"AND" => Self::And,
            b"OR" => Self::Or,
            b"XOR" => Self::Xor,
            b"NOT" if sources > 1 => return Err(BitError::NotOfSeveral.into()),
            b"NOT" => Self::Not,
            b"DIFF" => of_several(Self::Diff, "DIFF")?,
            b"DIFF1" => of_several(Self::Diff1, "DIFF1")?,
            b"ANDOR" => of_several(Self::AndOr, "ANDOR")?,
            b"ONE" => Self::One,
            _ => return Err(Error::Syntax.into()),
        })
    }

    /// `len` is that of the longest source. It goes by blocks that stay in the processor's cache.
    fn apply(self, mut sources: Vec<&[u8]>, len: usize) -> Vec<u8> {
        const BLOCK: usize = 8 << 10;
        let mut result = Vec::with_capacity(len);
        for start in (0..len).step_by(BLOCK) {
            let size = BLOCK.min(len - start);
            let mut parts = (sources.iter_mut())
                .map(|rest| rest.split_off(..size.min(rest.len())).unwrap_or_default());
            let first = parts.next().unwrap_or_default();
            if !matches!(self, Self::Diff1 | Self::AndOr) {
                result.extend_from_slice(first);
            }
            result.resize(start + size, 0);
            self.finish(&mut result[start..], first, parts);
        }
        result
    }

    /// Works the other sources into a block of the result.
    fn finish<'s>(self, result: &mut [u8], first: &[u8], sources: impl Iterator<Item = &'s [u8]>) {
        match self {
            Self::And => sources.for_each(|source| intersect(result, source)),
            Self::Xor => sources.for_each(|source| combine(result, source, |a, b| a ^ b)),
            Self::Not => combine(result, first, |a, _| !a),
            Self::Diff => sources.for_each(|source| combine(result, source, |a, b| a & !b)),
            Self::Or | Self::Diff1 | Self::AndOr => {
                sources.for_each(|source| combine(result, source, |a, b| a | b));
            }
            Self::One => {
                let mut seen = result.to_vec();
                for source in sources {
                    keep_single(result, &mut seen, source);
                }
            }
        }
        match self {
            Self::Diff1 => combine(result, first, |others, first| others & !first),
            Self::AndOr => intersect(result, first),
            _ => {}
        }
    }
}

/// `BITOP AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE destkey key [key ...]`
fn bitop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (name, destination) = (Keyword::new(args.bytes()?), args.bytes()?);
    let (operation, mut len) = (Operation::parse(&name, args.len())?, 0);
    for key in args.clone() {
        len = len.max(db.read_string(key)?.unwrap_or_default().len());
    }
    let strings = args.map(|key| db.peek(key).and_then(|view| view.string().ok()));
    let sources = strings.map(|it| it.map_or(&[][..], Str::bytes)).collect();
    let result = operation.apply(sources, len);
    let mut entry = db.entry(destination);
    // Valkey and older versions of Redis would pass over the others, and lose the key.
    let is_known_to_all = matches!(
        operation,
        Operation::And | Operation::Or | Operation::Xor | Operation::Not
    );
    if !is_known_to_all && let Some(mut recorder) = entry.recorder() {
        match &result[..] {
            [] => recorder.command("DEL", []),
            result => recorder.command("SET", [result]),
        }
    }
    if result.is_empty() {
        entry.remove(Event::DEL);
    } else {
        entry.set_owned_string(result, Event::SET);
    }
    reply.count(len);
    Ok(())
}

fn intersect(result: &mut [u8], source: &[u8]) {
    combine(result, source, |a, b| a & b);
    result[source.len()..].fill(0);
}

#[cfg(test)]
mod tests {
    use super::Operation::{self, *};

    #[test]
    fn each_operation_is_that_of_single_bits_across_blocks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut noise = |len| (0..len).map(|_| rng.u8(..)).collect::<Vec<_>>();
        let sources = [9000, 20_000, 8192].map(&mut noise);
        let expected = |operation: Operation, [a, b, c]: [u8; 3]| match operation {
            And => a & b & c,
            Or => a | b | c,
            Xor => a ^ b ^ c,
            Not => !a,
            Diff => a & !(b | c),
            Diff1 => !a & (b | c),
            AndOr => a & (b | c),
            One => (a ^ b ^ c) & !(a & b & c),
        };
        for operation in [And, Or, Xor, Not, Diff, Diff1, AndOr, One] {
            let used = &sources[..if matches!(operation, Not) { 1 } else { 3 }];
            let len = used.iter().map(Vec::len).max().unwrap();
            let result = operation.apply(used.iter().map(Vec::as_slice).collect(), len);
            let bytes = |at| sources.each_ref().map(|it| *it.get(at).unwrap_or(&0));
            assert!((0..len).map(|at| expected(operation, bytes(at))).eq(result));
        }
    }
}
