//! Counts and sizes that the parts of a stream share.

use std::sync::Arc;

/// A name that several structures share.
pub type Name = Arc<[u8]>;

/// Counts stop here, since replies and the commands in an AOF give them as signed integers.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// The next count of entries or deliveries.
#[inline]
pub fn one_more(count: u64) -> u64 {
    count.saturating_add(1).min(MAX_COUNT)
}

/// About what a standard B-tree of `len` items allocates, which it does not tell. Its nodes have 11
/// slots and, when keys come in rising order, one node is made for every 7 keys.
#[inline]
pub fn tree_size<Item>(len: usize) -> usize {
    len.div_ceil(7) * (11 * size_of::<Item>() + 32)
}

/// An `Arc` keeps two counts before its bytes.
pub fn name_size(name: &[u8]) -> usize {
    2 * size_of::<usize>() + name.len()
}
