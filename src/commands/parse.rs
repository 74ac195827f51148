//! Reading a command's arguments.

use std::ops::{Deref, RangeInclusive};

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
