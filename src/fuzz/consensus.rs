//! A record of a group's log, or what one member sends another.

use super::seeds;

pub fn run(input: &[u8]) {
    crate::consensus::decode_anything(input);
}

/// The records of the fixture's log. Each follows 32 bytes that begin with its length.
pub fn seeds() -> Vec<Vec<u8>> {
    let file = seeds::file("tests/fixtures/format-3-consensus/consensus-7001/log-1");
    let mut rest = &file[..];
    std::iter::from_fn(|| {
        let len = u64::from_le_bytes(*rest.split_off(..32)?.first_chunk()?) as usize;
        rest.split_off(..len)
            .filter(|_| len > 0)
            .map(<[u8]>::to_vec)
    })
    .collect()
}
