//! Indexes and spans, as the array commands read and write them.

use std::ops::RangeInclusive;

use crate::commands::Parse;
use crate::commands::error::{Outcome, ReplyError};
use crate::resp::{Args, Reply};
use crate::text::number::parse_i64;
use crate::types::array::MAX_INDEX;
use crate::types::{Array, Element, Text};

/// The most indexes in a reply that has an item for each gap too.
pub const MAX_RANGE: u64 = 1_000_000;

#[derive(Debug, thiserror::Error)]
pub enum ArrayError {
    #[error("ERR invalid array index")]
    Index,
    #[error("ERR {0} index overflow")]
    Overflow(&'static str),
    #[error("ERR range exceeds maximum of {MAX_RANGE} items")]
    LongRange,
    #[error("ERR invalid {0}")]
    Invalid(&'static str),
    #[error("ERR {0} must be positive")]
    NotPositive(&'static str),
    #[error("ERR unknown operation")]
    Operation,
    #[error("ERR MATCH requires a value argument")]
    NothingToMatch,
}

impl ReplyError for ArrayError {}

/// Unlike other integers, it may have leading spaces, a sign and leading zeros, as in Redis.
pub fn position(text: &[u8]) -> Result<u64, ArrayError> {
    if let Some(number @ 0..) = parse_i64(text) {
        return Ok(number as u64);
    }
    let number = match str::from_utf8(text.trim_ascii_start()) {
        Ok(text) => text.parse::<i128>().ok(),
        Err(_) => None,
    };
    number
        .and_then(|number| number.try_into().ok())
        .ok_or(ArrayError::Index)
}

pub fn index(text: &[u8]) -> Result<u64, ArrayError> {
    Some(position(text)?)
        .filter(|&index| index <= MAX_INDEX)
        .ok_or(ArrayError::Index)
}

pub fn limit(args: &mut Args) -> Outcome<usize> {
    match args.integer()? {
        ..=0 => Err(ArrayError::NotPositive("LIMIT").into()),
        limit => Ok(limit as usize),
    }
}

/// The indexes from `start` to `end`, which run backwards if `start` is the greater.
#[derive(Clone, Copy)]
pub struct Span {
    pub(super) start: u64,
    pub(super) end: u64,
}

impl Span {
    pub(super) fn parse(args: &mut Args) -> Outcome<Self> {
        let (start, end) = (index(args.bytes()?)?, index(args.bytes()?)?);
        Ok(Self { start, end })
    }

    pub(super) fn range(self) -> RangeInclusive<u64> {
        self.start.min(self.end)..=self.start.max(self.end)
    }

    pub(super) fn elements(self, array: Option<&Array>) -> impl Iterator<Item = (u64, Text<'_>)> {
        (self.stored(array)).map(|(index, value)| (index, value.text()))
    }

    #[inline]
    pub(super) fn stored(self, array: Option<&Array>) -> impl Iterator<Item = (u64, Element<'_>)> {
        let mut elements = array.map(|array| array.elements(self.range()));
        std::iter::from_fn(move || match elements.as_mut()? {
            elements if self.start <= self.end => elements.next(),
            elements => elements.next_back(),
        })
    }
}

/// The protocol's integers are signed, so the upper half of the indexes are sent as big numbers.
pub fn write_index(reply: &mut Reply, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(itoa::Buffer::new().format(index).as_bytes()),
    }
}

/// An array of indexes, or of pairs of index and value.
pub fn write_found<'a>(
    reply: &mut Reply,
    found: impl Iterator<Item = (u64, Text<'a>)>,
    has_values: bool,
) {
    let (mark, mut len) = (reply.mark(), 0);
    for (index, value) in found {
        if has_values {
            reply.array(2);
            write_index(reply, index);
            reply.bulk(value);
        } else {
            write_index(reply, index);
        }
        len += 1;
    }
    reply.insert_at(mark, |reply| reply.array(len));
}

/// An item for each index of a span: its element, or a null.
pub fn write_span(reply: &mut Reply, array: Option<&Array>, span: Span) {
    let mut written = 0;
    for (index, value) in span.stored(array) {
        let step = index.abs_diff(span.start);
        (written..step).for_each(|_| reply.null());
        reply.bulk(value.text());
        written = step + 1;
    }
    (written..=span.start.abs_diff(span.end)).for_each(|_| reply.null());
}
