//! `BITFIELD`: integers of any width, at any bit of a string. Arithmetic is in 128 bits, where no
//! sum of two fields can overflow.

use std::ops::{Range, RangeInclusive};

use super::{SETBIT, bit_offset};
use crate::commands::spec::KeyPositions;
use crate::commands::{Error, Keyword, Outcome, Parse, ReplyError, integer};
use crate::resp::{Args, Reply};
use crate::store::Db;

#[derive(Debug, thiserror::Error)]
enum FieldError {
    #[error(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."
    )]
    Type,
    #[error("ERR Invalid OVERFLOW type specified")]
    Overflow,
    #[error("ERR BITFIELD_RO only supports the GET subcommand")]
    ReadOnly,
}

impl ReplyError for FieldError {}

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

impl Field {
    /// Takes `encoding offset`.
    fn parse(db: &Db, args: &mut Args) -> Outcome<Self> {
        let (kind, width) = args.bytes()?.split_first().ok_or(FieldError::Type)?;
        let (is_signed, width) = match (kind, integer(width)) {
            (b'i', Ok(width @ 1..=64)) => (true, width as usize),
            (b'u', Ok(width @ 1..=63)) => (false, width as usize),
            _ => return Err(FieldError::Type.into()),
        };
        let offset = match args.bytes()? {
            [b'#', index @ ..] => bit_offset(db, index, width)?,
            offset => bit_offset(db, offset, 1)?,
        };
        Ok(Self {
            offset,
            width,
            is_signed,
        })
    }

    fn values(self) -> RangeInclusive<i128> {
        let count = 1 << self.width;
        let least = if self.is_signed { -count / 2 } else { 0 };
        least..=least + count - 1
    }

    /// The value that has the same lowest bits.
    fn wrap(self, value: i128) -> i128 {
        let least = *self.values().start();
        least + ((value - least) & ((1 << self.width) - 1))
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// The bits that follow the field in its last byte.
    fn padding(self) -> usize {
        self.bytes().end * 8 - self.offset - self.width
    }

    fn read(self, string: &[u8]) -> i128 {
        let byte = |at| i128::from(string.get(at).copied().unwrap_or(0u8));
        let window = self.bytes().fold(0, |high, at| high << 8 | byte(at));
        self.wrap(window >> self.padding())
    }

    fn write(self, string: &mut [u8], value: i128) {
        let flipped = (self.read(string) ^ value) & ((1 << self.width) - 1);
        let flipped = (flipped << self.padding()).to_le_bytes();
        for (byte, flips) in string[self.bytes()].iter_mut().rev().zip(flipped) {
            *byte ^= flips;
        }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Increment(i64),
}

struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Operation {
    fn writes(&self) -> bool {
        !matches!(self.action, Action::Get)
    }

    /// The reply, and the field's new value if that differs.
    fn evaluate(&self, string: &[u8]) -> (Option<i128>, Option<i128>) {
        let (old, values) = (self.field.read(string), self.field.values());
        let exact = match self.action {
            Action::Get => old,
            // To an unsigned field, a negative number is a very large one.
            Action::Set(value) if !self.field.is_signed => value.cast_unsigned().into(),
            Action::Set(value) => value.into(),
            Action::Increment(by) => old + i128::from(by),
        };
        let new = match self.overflow {
            Overflow::Wrap => Some(self.field.wrap(exact)),
            Overflow::Saturate => Some(exact.clamp(*values.start(), *values.end())),
            Overflow::Fail => values.contains(&exact).then_some(exact),
        };
        let answer = match self.action {
            Action::Set(_) => new.and(Some(old)),
            Action::Get | Action::Increment(_) => new,
        };
        (answer, new.filter(|&new| new != old))
    }

    /// Replies, and returns what is to be written.
    fn answer(&self, string: &[u8], reply: &mut Reply) -> Option<i128> {
        let (answer, new) = self.evaluate(string);
        match answer {
            Some(value) => reply.integer(value as i64),
            None => reply.null(),
        }
        new
    }
}

fn parse(db: &Db, mut args: Args) -> Outcome<Vec<Operation>> {
    let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = args.keyword() {
        let (field, action) = match (&*word, args.len()) {
            (b"GET", 2..) => (Field::parse(db, &mut args)?, Action::Get),
            (b"SET", 3..) => (Field::parse(db, &mut args)?, Action::Set(args.integer()?)),
            (b"INCRBY", 3..) => (
                Field::parse(db, &mut args)?,
                Action::Increment(args.integer()?),
            ),
            (b"OVERFLOW", 1..) => {
                overflow = match args.keyword().as_deref() {
                    Some(b"WRAP") => Overflow::Wrap,
                    Some(b"SAT") => Overflow::Saturate,
                    Some(b"FAIL") => Overflow::Fail,
                    _ => return Err(FieldError::Overflow.into()),
                };
                continue;
            }
            _ => return Err(Error::Syntax.into()),
        };
        operations.push(Operation {
            field,
            action,
            overflow,
        });
    }
    Ok(operations)
}

fn answer_all(operations: &[Operation], string: &[u8], reply: &mut Reply) {
    reply.array(operations.len());
    for operation in operations {
        operation.answer(string, reply);
    }
}

/// `BITFIELD key [GET ...|[OVERFLOW ...] SET ...|INCRBY ...] ...`
pub fn bitfield(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, operations) = (args.bytes()?, parse(db, args)?);
    let writes = operations.iter().filter(|operation| operation.writes());
    let Some(len) = writes.clone().map(|write| write.field.bytes().end).max() else {
        answer_all(
            &operations,
            &db.read_string(key)?.unwrap_or_default(),
            reply,
        );
        return Ok(());
    };
    let mut entry = db.entry(key);
    let old = entry.string()?.unwrap_or_default();
    // If no write would change the string as it is now, then none does in its turn.
    if len <= old.len() && writes.clone().all(|write| write.evaluate(&old).1.is_none()) {
        answer_all(&operations, &old, reply);
        return Ok(());
    }
    reply.array(operations.len());
    let start = writes.fold(len, |start, write| start.min(write.field.bytes().start));
    Ok(entry.edit_span(start..len, SETBIT, |string| {
        for operation in &operations {
            if let Some(new) = operation.answer(string, reply) {
                operation.field.write(string, new);
            }
        }
    })?)
}

/// `BITFIELD_RO key [GET encoding offset ...]`
pub fn bitfield_ro(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, operations) = (args.bytes()?, parse(db, args)?);
    if operations.iter().any(Operation::writes) {
        return Err(FieldError::ReadOnly.into());
    }
    answer_all(
        &operations,
        &db.read_string(key)?.unwrap_or_default(),
        reply,
    );
    Ok(())
}

/// With nothing but `GET`s, `BITFIELD` only reads its key.
pub fn bitfield_keys(request: Args) -> KeyPositions {
    let mut args = request.skip(2);
    while let Some(word) = args.next() {
        let operands = match &*Keyword::new(word) {
            b"GET" => args.nth(1),
            b"OVERFLOW" => args.next(),
            _ => None,
        };
        if operands.is_none() {
            return vec![(1, "RW access update")];
        }
    }
    vec![(1, "RO access")]
}
