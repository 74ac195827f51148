//! The byte before a key, which says how its value is encoded.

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
