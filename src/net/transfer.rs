//! What one read or write has come to, with or without TLS.

use std::io::IoSlice;

use arrayvec::ArrayVec;

use crate::resp::Reply;

const MAX_SLICES: usize = 64;

/// How a read ended.
pub struct Received {
    /// 0 at the end of the input.
    pub len: usize,
    /// Another read is due, though no new event may come.
    pub may_have_more: bool,
}

/// How a write ended.
pub struct Written {
    pub len: usize,
    /// The kernel took less than it was offered, so its buffer is full.
    pub was_short: bool,
}

pub fn first_slices(output: &Reply) -> ArrayVec<IoSlice<'_>, MAX_SLICES> {
    output.slices().take(MAX_SLICES).collect()
}
