//! `AROP`: a range of an array as one number. Elements that are not numbers are passed over.

use std::cmp::Ordering;

use super::{ArrayError, Span};
use crate::commands::{Error, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::extended::Extended;
use crate::text::{double, number::parse_i64};

enum Operation<'a> {
    Sum,
    /// `MIN` or `MAX`: how the winner compares with the others.
    Extreme(Ordering),
    Bitwise(fn(i64, i64) -> i64),
    Match(&'a [u8]),
    Used,
}

impl<'a> Operation<'a> {
    fn parse(mut args: Args<'a>) -> Outcome<Self> {
        let operation = match args.keyword().as_deref().unwrap_or_default() {
            b"SUM" => Self::Sum,
            b"MIN" => Self::Extreme(Ordering::Less),
            b"MAX" => Self::Extreme(Ordering::Greater),
            b"AND" => Self::Bitwise(|a, b| a & b),
            b"OR" => Self::Bitwise(|a, b| a | b),
            b"XOR" => Self::Bitwise(|a, b| a ^ b),
            b"USED" => Self::Used,
            b"MATCH" if args.len() == 1 => Self::Match(args.bytes()?),
            b"MATCH" => return Err(ArrayError::NothingToMatch.into()),
            _ => return Err(ArrayError::Operation.into()),
        };
        args.finish().or(Err(Error::Arity("arop")))?;
        Ok(operation)
    }
}

/// Redis computes with the nearest double, rather than with the text, if it could store the element
/// as that double less its last two bits. It shows in the last digits of a sum.
fn number(text: &[u8]) -> Option<Extended> {
    if let Some(integer) = parse_i64(text) {
        return Some(integer.into());
    }
    let is_stored_as = |value: &f64| {
        value.to_bits().is_multiple_of(4) && double::format_with_point(*value).as_bytes() == text
    };
    let is_plain = text.contains(&b'.') && !text.contains(&b'e');
    match double::parse(text).filter(|value| is_plain && is_stored_as(value)) {
        Some(value) => Extended::of_double(value),
        None => Extended::parse(text),
    }
}

/// `AROP key start end SUM|MIN|MAX|AND|OR|XOR|USED|MATCH value`
pub fn arop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, span) = (args.bytes()?, Span::parse(&mut args)?);
    let operation = Operation::parse(args)?;
    let values = span.elements(db.read_as(key)?).map(|(_, value)| value);
    match operation {
        Operation::Used => reply.count(values.count()),
        Operation::Match(wanted) => reply.count(values.filter(|value| **value == *wanted).count()),
        Operation::Bitwise(combine) => {
            let integer = |text: &[u8]| parse_i64(text).or_else(|| number(text)?.truncated());
            reply.integer_or_null(values.filter_map(|value| integer(&value)).reduce(combine));
        }
        Operation::Extreme(wins) => {
            let numbers = values.filter_map(|value| number(&value));
            let best = numbers.reduce(|a, b| {
                if b.partial_cmp(&a) == Some(wins) {
                    b
                } else {
                    a
                }
            });
            reply.bulk_or_null(best.map(Extended::significant_digits));
        }
        Operation::Sum => {
            let mut numbers = values.filter_map(|value| number(&value));
            let sum = (numbers.next()).map(|first| numbers.try_fold(first, Extended::plus));
            let text =
                |sum: Option<Extended>| sum.map_or("nan".into(), Extended::significant_digits);
            reply.bulk_or_null(sum.map(text));
        }
    }
    Ok(())
}
