//! Reading a key that exists.

use std::ops::Deref;

use bytes::Bytes;

use crate::table::{Payload, Record};
use crate::text::number::parse_i64;
use crate::time::Instant;
use crate::types::{Hash, Value, Variant};

#[inline]
pub fn object_size(record: &Record<Value>) -> usize {
    match record.payload() {
        Payload::Inline(_) => 0,
        Payload::Object(value) => value.heap_size(),
    }
}

pub fn alarm_of(value: &Value) -> Option<Instant> {
    Hash::of(value)?.earliest_deadline()
}

#[inline]
pub fn hash_in(record: &Record<Value>) -> Option<&Hash> {
    match record.payload() {
        Payload::Object(Value::Hash(hash)) => Some(hash),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
pub struct WrongType;

#[derive(Clone, Copy)]
pub struct View<'a>(pub(super) &'a Record<Value>);

impl<'a> View<'a> {
    pub fn key(self) -> &'a [u8] {
        self.0.key()
    }

    #[inline]
    pub fn deadline(self) -> Option<Instant> {
        self.0.deadline()
    }

    /// What [`Usage`](super::Usage) reads.
    #[inline]
    pub fn stamp(self) -> u32 {
        self.0.stamp()
    }

    /// Whether `SET NX` made it with a TTL, so that it may be somebody's lock.
    pub fn is_claim(self) -> bool {
        self.0.is_claim()
    }

    /// The value, unless it is a short string.
    #[inline]
    pub fn object(self) -> Option<&'a Value> {
        match self.0.payload() {
            Payload::Inline(_) => None,
            Payload::Object(value) => Some(value),
        }
    }

    pub fn type_name(self) -> &'static str {
        match self.0.payload() {
            Payload::Inline(_) => "string",
            Payload::Object(value) => value.type_name(),
        }
    }

    #[inline]
    pub fn string(self) -> Result<Str<'a>, WrongType> {
        match self.0.payload() {
            Payload::Inline(bytes) => Ok(Str::Inline(bytes)),
            Payload::Object(Value::String(blob)) => Ok(Str::Shared(blob.bytes())),
            Payload::Object(_) => Err(WrongType),
        }
    }

    #[inline]
    pub fn get<T: Variant>(self) -> Result<&'a T, WrongType> {
        match self.0.payload() {
            Payload::Inline(_) => Err(WrongType),
            Payload::Object(value) => T::of(value).ok_or(WrongType),
        }
    }

    /// Redis's name for the nearest of its own encodings.
    pub fn encoding(self) -> &'static str {
        match self.0.payload() {
            Payload::Inline(bytes) if parse_i64(bytes).is_some() => "int",
            Payload::Inline(bytes) if bytes.len() <= 44 => "embstr",
            Payload::Inline(_) => "raw",
            Payload::Object(value) => value.encoding(),
        }
    }

    /// Bytes allocated for the key and its value.
    pub fn size(self) -> usize {
        self.0.size() + object_size(self.0)
    }
}

/// A stored string.
#[derive(Clone, Copy)]
pub enum Str<'a> {
    Inline(&'a [u8]),
    /// A reply can hold on to this one without copying it.
    Shared(&'a Bytes),
}

impl<'a> Str<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Default for Str<'_> {
    fn default() -> Self {
        Self::Inline(&[])
    }
}

impl Deref for Str<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes()
    }
}
