//! What a server answers, in RESP2.

use std::io::{self, Read};

use super::escape::Printable;
use crate::resp::{Element, decode};

/// `CLUSTER SLOTS` is the deepest reply.
const MAX_DEPTH: usize = 4;
const MAX_REPLY_BYTES: usize = 1 << 30;
const MAX_LINE_BYTES: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}", Printable(.0))]
    Refused(Vec<u8>),
    #[error("the reply is not one that keylatch gives")]
    Unexpected,
}

impl Error {
    /// Whether the server refused with a message that begins so.
    pub fn is(&self, start: &str) -> bool {
        matches!(self, Self::Refused(text) if text.starts_with(start.as_bytes()))
    }

    /// Whether the same request may succeed later with no change on our side.
    pub fn may_pass(&self) -> bool {
        const PASSING: [&str; 14] = [
            "LOADING",
            "BUSY",
            "MISCONF",
            "OOM",
            "NOREPLICAS",
            "READONLY",
            "MASTERDOWN",
            "UNBLOCKED",
            "MOVED ",
            "ASK ",
            "REDIRECT ",
            "TRYAGAIN",
            "CLUSTERDOWN",
            "ERR max number of clients",
        ];
        matches!(self, Self::Io(_)) || PASSING.iter().any(|start| self.is(start))
    }
}

#[derive(Debug, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Text(Vec<u8>),
    List(Vec<Value>),
}

impl Value {
    pub fn items(&self) -> Option<&[Self]> {
        match self {
            Self::List(items) => Some(items),
            _ => None,
        }
    }

    /// A field of a map, which RESP2 sends as a list. It is null if there is none.
    pub fn field(&self, name: &str) -> &Self {
        let Self::List(items) = self else {
            return &Self::Null;
        };
        let is_named = |key: &Self| matches!(key, Self::Text(key) if key == name.as_bytes());
        let pair = items.chunks_exact(2).find(|pair| is_named(&pair[0]));
        pair.map_or(&Self::Null, |pair| &pair[1])
    }
}

#[derive(Default)]
pub struct Replies {
    input: Vec<u8>,
    decoded: usize,
}

impl Replies {
    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    /// Forgets the replies that have been taken.
    pub fn tidy(&mut self) {
        self.input.drain(..std::mem::take(&mut self.decoded));
    }

    pub fn take(&mut self, source: &mut impl Read) -> Result<Value, Error> {
        self.value(source, MAX_DEPTH)
    }

    fn value(&mut self, source: &mut impl Read, depth: usize) -> Result<Value, Error> {
        loop {
            let mut rest = &self.input[self.decoded..];
            let Some(element) = decode(&mut rest) else {
                self.read_more(source)?;
                continue;
            };
            self.decoded = self.input.len() - rest.len();
            return match element {
                Element::Nil => Ok(Value::Null),
                Element::Integer(number) => Ok(Value::Integer(number)),
                Element::Status(text) | Element::Bulk(text) => Ok(Value::Text(text.into())),
                Element::Error(text) => Err(Error::Refused(text.into())),
                Element::Array(len) if depth > 0 => (0..len)
                    .map(|_| self.value(source, depth - 1))
                    .collect::<Result<_, _>>()
                    .map(Value::List),
                _ => Err(Error::Unexpected),
            };
        }
    }

    pub fn read_more(&mut self, source: &mut impl Read) -> Result<(), Error> {
        let rest = &self.input[self.decoded..];
        let is_endless_line = (rest.get(..MAX_LINE_BYTES)).is_some_and(|it| !it.contains(&b'\r'));
        if rest.first().is_some_and(|kind| !b"+-:$*".contains(kind))
            || is_endless_line
            || self.input.len() > MAX_REPLY_BYTES
        {
            return Err(Error::Unexpected);
        }
        let mut piece = [0; 16 * 1024];
        let len = source.read(&mut piece)?;
        if len == 0 {
            return Err(io::Error::other("the server closed the connection").into());
        }
        self.input.extend(&piece[..len]);
        Ok(())
    }
}
