//! Redis's RDB format, for files and for `DUMP`. It reads versions 1 to 14, and writes the plain
//! encodings of the oldest version that holds the data. Nothing here opens a file.
//!
//! No length in the input is trusted: memory is taken only for bytes that are really there.

mod compact;
mod load;
mod lzf;
mod primitives;
mod reader;
mod stream;
mod value;
mod write;

pub use load::{Extras, Loader};
pub use reader::Reader;
pub use value::{Loaded, read_value};
pub use write::{Encoder, write_aux, write_function};

use crc::{CRC_64_REDIS, Crc, Table};

use crate::store::Store;
use crate::types::Feature;

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub type Checksum = crc::Digest<'static, u64, Table<16>>;

pub fn checksum() -> Checksum {
    CRC.digest()
}

pub const MAGIC: &[u8] = b"REDIS";
/// Since 9.0 Valkey has a format of its own.
const VALKEY_MAGIC: &[u8] = b"VALKEY";

/// Whether a snapshot comes next, though perhaps one that cannot be read.
pub fn is_snapshot(reader: &mut Reader) -> bool {
    reader
        .peek(VALKEY_MAGIC.len())
        .is_ok_and(|start| start.starts_with(MAGIC) || start == VALKEY_MAGIC)
}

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
    /// Redis 8.8.
    ReleasedEntries = 14,
}

impl Version {
    const NEWEST: Self = Self::ReleasedEntries;

    /// The oldest that holds a store's data.
    pub fn of_file(store: &Store, has_functions: bool) -> Self {
        match Self::holding(store.newest_feature()) {
            Self::Plain if has_functions => Self::Streams,
            version => version,
        }
    }

    fn holding(feature: Feature) -> Self {
        match feature {
            Feature::Plain => Self::Plain,
            Feature::Stream => Self::Streams,
            Feature::FieldDeadlines => Self::FieldDeadlines,
            Feature::Idempotence => Self::Idempotence,
            Feature::ReleasedEntries => Self::ReleasedEntries,
        }
    }
}

/// The byte before a key, which says how its value is encoded.
mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_DRAFT: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const TIMED_HASH_DRAFT: u8 = 22;
    pub const TIMED_HASH_LISTPACK_DRAFT: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;

    pub fn is_known(byte: u8) -> bool {
        matches!(byte, STRING..=MODULE | HASH_ZIPMAP..=STREAM_5)
    }
}

/// The bytes that begin anything but a key.
pub mod opcode {
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// Why the input cannot be read, and what to do about it. What is merely not known here may be
/// sound, so it is never `Damaged`.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it ends too soon; restore it from a backup")]
    Truncated,
    #[error("it is damaged ({0}); restore it from a backup")]
    Damaged(&'static str),
    #[error(
        "it has RDB version {0}, and keylatch reads up to 14; copy the data over with a client instead"
    )]
    TooNew(u32),
    #[error(
        "keylatch cannot read {0}; if another server loads the file, copy the data over with a client"
    )]
    Unknown(&'static str),
    #[error(
        "keylatch does not know the type or opcode {0}; if another server loads the file, copy the data over with a client"
    )]
    UnknownType(u8),
    #[error(
        "it holds a module's data; delete those keys in Redis, unload the module and save again"
    )]
    Module,
    #[error("it uses database {0}; raise the `databases` directive")]
    NoSuchDb(u64),
    #[error("{0}")]
    Io(#[from] std::io::Error),
}

/// Ends a `DUMP` payload with its version and checksum.
pub fn seal_payload(payload: &mut Vec<u8>, version: Version) {
    payload.extend((version as u16).to_le_bytes());
    payload.extend(CRC.checksum(payload).to_le_bytes());
}

/// What a payload holds, if its version and checksum are in order.
pub fn open_payload(payload: &[u8]) -> Option<&[u8]> {
    let (checked, sum) = payload.split_last_chunk()?;
    let (body, version) = checked.split_last_chunk()?;
    (u16::from_le_bytes(*version) <= Version::NEWEST as u16
        && CRC.checksum(checked) == u64::from_le_bytes(*sum))
    .then_some(body)
}
