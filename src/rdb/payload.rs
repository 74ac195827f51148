//! A `DUMP` payload: a value, then its version and a checksum.

use std::collections::VecDeque;

use super::checksum::{Checksum, checksum, checksum_of};
use super::version::Version;
use crate::store::Slicer;
use crate::types::Piece;

/// A part of a sliced payload ends once it is this long.
const PART_BYTES: usize = 28 << 10;

/// Ends a `DUMP` payload with its version and checksum.
pub fn seal_payload(payload: &mut Vec<u8>, version: Version) {
    seal_last_part(payload, version, checksum());
}

fn seal_last_part(part: &mut Vec<u8>, version: Version, mut sum: Checksum) {
    part.extend((version as u16).to_le_bytes());
    sum.update(part);
    part.extend(sum.finalize().to_le_bytes());
}

/// A payload that is made a piece at a time, and kept in parts, so that no step handles all of it.
pub struct SlicedPayload {
    slicer: Box<dyn Slicer>,
    version: Version,
    full: VecDeque<Vec<u8>>,
    /// Of the full parts.
    sum: Checksum,
    last: Vec<u8>,
}

impl SlicedPayload {
    pub(super) fn new(head: Vec<u8>, slicer: Box<dyn Slicer>, version: Version) -> Self {
        Self {
            slicer,
            version,
            full: VecDeque::new(),
            sum: checksum(),
            last: head,
        }
    }

    pub fn add(&mut self, piece: Piece) {
        self.slicer.add(&mut self.last, piece);
        if self.last.len() >= PART_BYTES {
            self.sum.update(&self.last);
            self.full.push_back(std::mem::take(&mut self.last));
        }
    }

    pub fn into_parts(mut self) -> VecDeque<Vec<u8>> {
        while self.slicer.finish(&mut self.last) {}
        seal_last_part(&mut self.last, self.version, self.sum);
        self.full.push_back(self.last);
        self.full
    }
}

/// What a payload holds, if its checksum is in order.
pub fn open_payload(payload: &[u8]) -> Option<&[u8]> {
    let (checked, sum) = payload.split_last_chunk()?;
    let (body, _version) = checked.split_last_chunk::<2>()?;
    (checksum_of(checked) == u64::from_le_bytes(*sum)).then_some(body)
}

/// The same for one whose checksum is 0, as a Redis primary sends it during an atomic slot migration.
pub fn open_unsummed_payload(payload: &[u8]) -> Option<&[u8]> {
    Some(payload.strip_suffix(&[0; 8])?.split_last_chunk::<2>()?.0)
}
