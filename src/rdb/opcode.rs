//! The bytes that begin anything but a key.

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
