//! `AROP`: a range of an array as one number. Elements that are not numbers are passed over.

use std::cmp::Ordering;

use super::{ArrayError, Span};
use crate::commands::{Error, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::double;
use crate::text::extended::Extended;
use crate::types::{Array, Element};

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
fn number(element: Element) -> Option<Extended> {
    let text = match element {
        Element::Integer(integer) => return Some(integer.into()),
        Element::Bytes(text) => text,
    };
    let is_stored_as = |value: &f64| {
        value.to_bits().is_multiple_of(4) && double::format_with_point(*value).as_bytes() == text
    };
    let is_plain = text.contains(&b'.') && !text.contains(&b'e');
    match double::parse(text).filter(|value| is_plain && is_stored_as(value)) {
        Some(value) => Extended::of_double(value),
        None => Extended::parse(text),
    }
}

/// Integers give the same results as floats would, much sooner.
/// `None` unless there are elements, all are integers, and `combine` takes them.
#[inline(always)]
fn reduce_integers(
    array: Option<&Array>,
    span: Span,
    combine: impl Fn(i64, i64) -> Option<i64>,
) -> Option<Extended> {
    let mut all = array?.elements(span.range());
    let first = all.next()?.1.integer()?;
    let result = all.try_fold(first, |result, (_, it)| combine(result, it.integer()?));
    result.map(Extended::from)
}

/// `AROP key start end SUM|MIN|MAX|AND|OR|XOR|USED|MATCH value`
pub fn arop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, span) = (args.bytes()?, Span::parse(&mut args)?);
    let operation = Operation::parse(args)?;
    let array = db.read_as(key)?;
    let values = || span.stored(array).map(|(_, value)| value);
    match operation {
        Operation::Used => reply.count(values().count()),
        Operation::Match(wanted) => {
            let wanted = Element::of(wanted);
            reply.count(values().filter(|&value| value == wanted).count());
        }
        Operation::Bitwise(combine) => {
            let integer = |value: Element| value.integer().or_else(|| number(value)?.truncated());
            reply.integer_or_null(values().filter_map(integer).reduce(combine));
        }
        Operation::Extreme(wins) => {
            let best = match wins {
                Ordering::Less => reduce_integers(array, span, |a, b| Some(a.min(b))),
                _ => reduce_integers(array, span, |a, b| Some(a.max(b))),
            };
            let better = |a, b: Extended| {
                if b.partial_cmp(&a) == Some(wins) {
                    b
                } else {
                    a
                }
            };
            let best = best.or_else(|| values().filter_map(number).reduce(better));
            reply.bulk_or_null(best.map(Extended::significant_digits));
        }
        Operation::Sum => {
            let sum = reduce_integers(array, span, i64::checked_add)
                .map(Some)
                .or_else(|| {
                    let mut numbers = values().filter_map(number);
                    (numbers.next()).map(|first| numbers.try_fold(first, Extended::plus))
                });
            let text =
                |sum: Option<Extended>| sum.map_or("nan".into(), Extended::significant_digits);
            reply.bulk_or_null(sum.map(text));
        }
    }
    Ok(())
}
