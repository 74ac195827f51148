//! Reading a command's arguments.

use std::ops::{Deref, Range, RangeInclusive};

use super::Error;
use crate::resp::Args;
use crate::store::{DbIndex, Store};
use crate::text::number::parse_i64;

const MAX_KEYWORD: usize = 16;

/// An argument in upper case, to `match` on. One too long to be a keyword becomes empty.
pub struct Keyword {
    bytes: [u8; MAX_KEYWORD],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn new(arg: &[u8]) -> Self {
        let arg = if arg.len() > MAX_KEYWORD { &[] } else { arg };
        let mut bytes = [0; MAX_KEYWORD];
        bytes
            .iter_mut()
            .zip(arg)
            .for_each(|(to, from)| *to = from.to_ascii_uppercase());
        Self {
            bytes,
            len: arg.len(),
        }
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Each method takes the next argument. One that is missing is a syntax error.
pub trait Parse<'a> {
    fn bytes(&mut self) -> Result<&'a [u8], Error>;
    fn keyword(&mut self) -> Option<Keyword>;
    /// Fails unless every argument has been taken.
    fn finish(&self) -> Result<(), Error>;

    #[inline]
    fn integer(&mut self) -> Result<i64, Error> {
        integer(self.bytes()?)
    }

    /// A count that may be 0, such as that of a pop.
    fn amount(&mut self) -> Result<usize, Error> {
        parse_i64(self.bytes()?)
            .and_then(|n| usize::try_from(n).ok())
            .ok_or(Error::Negative)
    }

    /// A count that may not be 0. `name` is what the error calls it.
    fn at_least_one(&mut self, name: &'static str) -> Result<usize, Error> {
        parse_i64(self.bytes()?)
            .filter(|&n| n > 0)
            .map(|n| n as usize)
            .ok_or(Error::NotPositive(name))
    }

    fn integer_in(&mut self, range: RangeInclusive<i64>) -> Result<i64, Error> {
        Some(self.integer()?)
            .filter(|n| range.contains(n))
            .ok_or(Error::OutOfRange(*range.start(), *range.end()))
    }
}

impl<'a> Parse<'a> for Args<'a> {
    #[inline]
    fn bytes(&mut self) -> Result<&'a [u8], Error> {
        self.next().ok_or(Error::Syntax)
    }

    #[inline]
    fn keyword(&mut self) -> Option<Keyword> {
        self.next().map(Keyword::new)
    }

    fn finish(&self) -> Result<(), Error> {
        if self.is_empty() {
            Ok(())
        } else {
            Err(Error::Syntax)
        }
    }
}

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64, Error> {
    parse_i64(arg).ok_or(Error::NotInteger)
}

/// Takes the number of a database.
pub fn db_index(store: &Store, args: &mut Args) -> Result<DbIndex, Error> {
    store
        .index(args.integer_in(i32::MIN.into()..=i32::MAX.into())?)
        .ok_or(Error::NoSuchDb)
}

/// Checks the `[ASYNC|SYNC]` that ends a flush. Both mean the same here: what is flushed is gone at
/// once, and its memory is freed in the background.
pub fn flush_mode(mut args: Args) -> Result<(), Error> {
    match args.keyword().as_deref() {
        None | Some(b"ASYNC" | b"SYNC") => args.finish(),
        Some(_) => Err(Error::Syntax),
    }
}

/// The elements from `start` to `stop` inclusive, where a negative index counts from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let offset = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = offset(stop).saturating_add(1).clamp(0, len as i64);
    offset(start).clamp(0, end) as usize..end as usize
}

/// Reads `numkeys key [key ...] end [COUNT count]`, as `LMPOP` and `ZMPOP` take it.
pub fn multi_pop<'a, End>(
    mut args: Args<'a>,
    end: impl FnOnce(&[u8]) -> Option<End>,
) -> Result<(Args<'a>, End, usize), Error> {
    let keys = args.at_least_one("numkeys")?;
    let keys = args.split_off(keys).ok_or(Error::Syntax)?;
    let end = args
        .keyword()
        .and_then(|word| end(&word))
        .ok_or(Error::Syntax)?;
    let count = match args.keyword().as_deref() {
        None => 1,
        Some(b"COUNT") => args.at_least_one("count")?,
        Some(_) => return Err(Error::Syntax),
    };
    args.finish().map(|()| (keys, end, count))
}
