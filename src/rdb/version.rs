//! The versions of the format, and which of them to write.
//!
//! Redis and Valkey share versions 1 to 11. Redis went on from 12 and Valkey from 80, and neither
//! reads the other's.

use super::Fault;
use crate::store::Store;
use crate::types::Feature;

/// A file begins with the name of its dialect, and digits up to this length.
pub const HEADER_LEN: usize = 9;

/// Whose numbers of types and opcodes a file or a payload has, or who is to read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Redis,
    Valkey,
}

impl Dialect {
    fn magic(self) -> &'static str {
        match self {
            Self::Redis => "REDIS",
            Self::Valkey => "VALKEY",
        }
    }

    /// `None` if this is not the beginning of a snapshot.
    pub fn of_file(start: &[u8]) -> Option<Self> {
        let mut all = [Self::Redis, Self::Valkey].into_iter();
        all.find(|dialect| start.starts_with(dialect.magic().as_bytes()))
    }

    /// A payload has only its version to tell by, which comes before the checksum.
    pub fn of_payload(payload: &[u8]) -> Self {
        match payload.last_chunk::<10>() {
            Some(&[low, high, ..]) => Self::of_version(u16::from_le_bytes([low, high])),
            None => Self::Redis,
        }
    }

    fn of_version(version: u16) -> Self {
        if version < Version::Valkey as u16 {
            Self::Redis
        } else {
            Self::Valkey
        }
    }
}

/// A file's dialect and version. No version is too new: only a type or an opcode can be.
pub fn read_header(header: &[u8; HEADER_LEN]) -> Result<(Dialect, u32), Fault> {
    let read = |dialect: Dialect| {
        let digits = str::from_utf8(&header[dialect.magic().len()..]).ok()?;
        Some((dialect, digits.parse().ok().filter(|&version| version > 0)?))
    };
    (Dialect::of_file(header).and_then(read)).ok_or(Fault::Unknown(
        "a snapshot that does not begin as an RDB file does",
    ))
}

/// The data has something that Valkey has no format for.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("Valkey's format cannot hold {0}")]
pub struct Unfit(&'static str);

/// The versions that are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 5.0.
    Plain = 9,
    /// Redis 7.0: functions, and all that a stream keeps count of.
    Streams = 10,
    /// Redis 7.4.
    FieldDeadlines = 12,
    /// Redis 8.6.
    Idempotence = 13,
    /// Redis 8.8: arrays, and stream entries that are pending for no consumer.
    Arrays = 14,
    /// Valkey 9.0: its own way to store the deadlines of fields.
    Valkey = 80,
}

impl Version {
    /// The oldest that holds a store's data, and that the servers of a dialect read.
    pub fn of_file(store: &Store, has_functions: bool, dialect: Dialect) -> Result<Self, Unfit> {
        match Self::holding(store.newest_feature(), dialect)? {
            Self::Plain if has_functions => Ok(Self::Streams),
            version => Ok(version),
        }
    }

    /// Redis's dialect holds everything.
    pub(super) fn holding(feature: Feature, dialect: Dialect) -> Result<Self, Unfit> {
        match (feature, dialect) {
            (Feature::Plain, _) => Ok(Self::Plain),
            (Feature::Stream, _) => Ok(Self::Streams),
            (Feature::FieldDeadlines, Dialect::Redis) => Ok(Self::FieldDeadlines),
            (Feature::FieldDeadlines, Dialect::Valkey) => Ok(Self::Valkey),
            (Feature::Idempotence, Dialect::Redis) => Ok(Self::Idempotence),
            (Feature::Idempotence, Dialect::Valkey) => Err(Unfit("a stream with idempotent IDs")),
            (Feature::ReleasedEntries, Dialect::Valkey) => {
                Err(Unfit("a stream with entries that XNACK has released"))
            }
            (Feature::ReleasedEntries | Feature::Array, Dialect::Redis) => Ok(Self::Arrays),
            (Feature::Array, Dialect::Valkey) => Err(Unfit("an array")),
        }
    }

    pub(super) fn header(self) -> String {
        let magic = Dialect::of_version(self as u16).magic();
        format!("{magic}{:01$}", self as u16, HEADER_LEN - magic.len())
    }
}
