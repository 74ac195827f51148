//! How a record lies in a file of the Raft log: four little-endian words, then its bytes.
//!
//! | word | holds |
//! |---|---|
//! | 0 | the length of the bytes |
//! | 1 | the offset at which this write began: all before it had been synced |
//! | 2 | the XXH3 of the bytes |
//! | 3 | the XXH3 of the three words, seeded with the frame's own offset |
//!
//! The seed keeps a copy of a frame, as in a user's value, from passing for one. Word 1 tells a torn
//! write from damage: only what a later write knew to be synced can have been acknowledged.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const HEADER: usize = 32;

pub struct Frame<'a> {
    pub bytes: &'a [u8],
    write_start: u64,
}

impl Frame<'_> {
    pub fn len(&self) -> usize {
        HEADER + self.bytes.len()
    }
}

/// Adds a frame to `out`, which will be written at `write_start`.
pub fn write(out: &mut Vec<u8>, write_start: u64, fill: impl FnOnce(&mut Vec<u8>)) {
    let at = out.len();
    out.resize(at + HEADER, 0);
    fill(out);
    let (header, bytes) = out[at..].split_at_mut(HEADER);
    let words = [bytes.len() as u64, write_start, xxh3_64(bytes)].map(u64::to_le_bytes);
    let check = xxh3_64_with_seed(words.as_flattened(), write_start + at as u64);
    header[..HEADER - 8].copy_from_slice(words.as_flattened());
    header[HEADER - 8..].copy_from_slice(&check.to_le_bytes());
}

/// The frame at the start of `rest`, which lies at `offset` in its file.
pub fn read(rest: &[u8], offset: u64) -> Option<Frame<'_>> {
    let (header, rest) = rest.split_first_chunk::<HEADER>()?;
    let word = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
    let bytes = rest.get(..usize::try_from(word(0)).ok().filter(|&len| len > 0)?)?;
    let is_sound =
        xxh3_64_with_seed(&header[..HEADER - 8], offset) == word(3) && xxh3_64(bytes) == word(2);
    is_sound.then(|| Frame {
        bytes,
        write_start: word(1),
    })
}

/// Whether the bad frame at `offset` was followed by another write, and so had been synced.
pub fn was_synced(file: &[u8], offset: usize) -> bool {
    let end = file.iter().rposition(|&byte| byte != 0).unwrap_or(0);
    (offset + 1..end)
        .filter_map(|at| read(&file[at..], at as u64))
        .any(|frame| frame.write_start > offset as u64)
}
