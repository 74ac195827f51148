//! The RDB format of Redis and Valkey, for files and for `DUMP`. It reads any version whose types it
//! knows, and writes the plain encodings of the oldest that holds the data. Nothing here opens a file.
//!
//! No length in the input is trusted: memory is taken only for bytes that are really there.

mod array;
mod checksum;
mod compact;
mod fault;
mod load;
mod lzf;
mod module;
mod primitives;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod value;
mod version;
mod write;

pub use checksum::{Checksum, checksum};
pub use fault::Fault;
pub use load::{Extras, Loader};
pub use reader::Reader;
pub use value::{Loaded, read_value};
pub use version::{Dialect, Unfit, Version};
pub use write::{Encoder, write_aux, write_function};

use checksum::CRC;

/// Whether a snapshot comes next, though perhaps one that cannot be read.
pub fn is_snapshot(reader: &mut Reader) -> bool {
    (reader.peek(version::HEADER_LEN)).is_ok_and(|start| Dialect::of_file(start).is_some())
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
    /// Valkey gave the same number another meaning.
    pub const VALKEY_TIMED_HASH: u8 = 22;
    pub const TIMED_HASH_LISTPACK_DRAFT: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
    /// Types count up from 0, and opcodes down from 255.
    pub const GREATEST: u8 = 127;
}

/// The bytes that begin anything but a key.
pub mod opcode {
    /// In Valkey, the slots that a node of a cluster is importing.
    pub const SLOT_IMPORT: u8 = 243;
    /// In Redis, what modules have attached to the next key.
    pub const KEY_METADATA: u8 = 243;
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

/// Ends a `DUMP` payload with its version and checksum.
pub fn seal_payload(payload: &mut Vec<u8>, version: Version) {
    payload.extend((version as u16).to_le_bytes());
    payload.extend(CRC.checksum(payload).to_le_bytes());
}

/// What a payload holds, if its checksum is in order.
pub fn open_payload(payload: &[u8]) -> Option<&[u8]> {
    let (checked, sum) = payload.split_last_chunk()?;
    let (body, _version) = checked.split_last_chunk::<2>()?;
    (CRC.checksum(checked) == u64::from_le_bytes(*sum)).then_some(body)
}
