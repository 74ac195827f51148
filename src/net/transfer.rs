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

/// The start of the first `max` bytes.
pub fn first_slices(output: &Reply, mut max: usize) -> ArrayVec<IoSlice<'_>, MAX_SLICES> {
    let clip = |piece: &'_ [u8]| {
        let len = piece.len().min(max);
        max -= len;
        len
    };
    let lengths = output.pieces().map(clip);
    (output.pieces().zip(lengths).take(MAX_SLICES))
        .map(|(piece, len)| IoSlice::new(&piece[..len]))
        .collect()
}
