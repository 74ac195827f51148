//! Input that has been read, and parsed, ahead of its client's turn.

use crate::resp::{Batch, parse_ahead};

/// Parcels that are kept for reuse, and how large each may be.
const MAX_SPARES: usize = 256;
const MAX_SPARE_SIZE: usize = 16 * 1024;

/// What one read gave, with the requests that have been found at its start. An empty parcel is the
/// end of the input.
#[derive(Default)]
pub struct Parcel {
    pub bytes: Vec<u8>,
    pub requests: Batch,
}

impl Parcel {
    /// Finds the requests, if the bytes begin with one. Returns what `parse_ahead` does.
    #[inline]
    pub fn parse(&mut self, is_at_boundary: bool) -> Option<usize> {
        is_at_boundary.then(|| parse_ahead(&self.bytes, &mut self.requests))?
    }
}

/// Parcels pass between threads and lie in every connection, so they stay in their boxes.
#[derive(Default)]
#[expect(clippy::vec_box)]
pub struct Spares(Vec<Box<Parcel>>);

impl Spares {
    /// An empty parcel.
    #[inline]
    pub fn take(&mut self) -> Box<Parcel> {
        self.0.pop().unwrap_or_default()
    }

    #[inline]
    pub fn keep(&mut self, mut parcel: Box<Parcel>) {
        if self.0.len() < MAX_SPARES && parcel.bytes.capacity() <= MAX_SPARE_SIZE {
            parcel.bytes.clear();
            parcel.requests.clear();
            self.0.push(parcel);
        }
    }
}
