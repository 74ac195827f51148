//! Which of a cluster's slots a key belongs to.

use crc::{CRC_16_XMODEM, Crc, Table};

pub const SLOTS: usize = 16384;

/// The bytes that the checksum takes in one step. It takes any fewer one by one.
const BLOCK: usize = 16;
static CRC: Crc<u16, Table<BLOCK>> = Crc::<u16, Table<BLOCK>>::new(&CRC_16_XMODEM);

/// What is between the first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn tag_of(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    let hashed = tag_of(key).unwrap_or(key);
    let (head, blocks) = hashed.split_at(hashed.len() % BLOCK);
    let mut digest = CRC.digest();
    if !head.is_empty() {
        // Leading zeros do not change this checksum.
        let mut block = [0; BLOCK];
        block[BLOCK - head.len()..].copy_from_slice(head);
        digest.update(&block);
    }
    if !blocks.is_empty() {
        digest.update(blocks);
    }
    digest.finalize() % SLOTS as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_the_checksum_of_the_tag_or_else_of_the_key() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        let plain = |text: &[u8]| Crc::<u16>::new(&CRC_16_XMODEM).checksum(text) % SLOTS as u16;
        let text: Vec<u8> = (1..100).collect();
        (0..text.len()).for_each(|len| assert_eq!(slot_of(&text[..len]), plain(&text[..len])));
        for (key, hashed) in [
            ("a{b}c{d}", "b"),
            ("a{}{b}", "a{}{b}"),
            ("a{{b}}", "{b"),
            ("}a{", "}a{"),
        ] {
            assert_eq!(slot_of(key.as_bytes()), plain(hashed.as_bytes()), "{key}");
        }
    }
}
