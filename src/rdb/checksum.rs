//! The CRC-64 that ends a file or a payload.

use crc_fast::{CrcAlgorithm::Crc64Redis, Digest};

/// Of the bytes so far.
#[derive(Clone, Copy)]
pub struct Checksum(u64);

pub fn checksum() -> Checksum {
    Checksum(0)
}

pub fn checksum_of(bytes: &[u8]) -> u64 {
    crc_fast::checksum(Crc64Redis, bytes)
}

impl Checksum {
    pub fn update(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let mut digest = Digest::new_with_init_state(Crc64Redis, self.0);
            digest.update(bytes);
            self.0 = digest.finalize();
        }
    }

    pub fn finalize(self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_split_gives_what_the_polynomial_does() {
        assert_eq!(checksum_of(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
        let mut rng = fastrand::Rng::with_seed(1);
        for len in 0..1100 {
            let bytes: Vec<_> = (0..len).map(|_| rng.u8(..)).collect();
            let shift = |sum: u64, _| (sum >> 1) ^ ((sum & 1) * 0x95ac_9329_ac4b_c9b5);
            let add = |sum, &byte| (0..8).fold(sum ^ u64::from(byte), shift);
            let (mut sum, (first, second)) = (checksum(), bytes.split_at(rng.usize(..=len)));
            sum.update(first);
            sum.update(second);
            let expected = bytes.iter().fold(0, add);
            assert_eq!([sum.finalize(), checksum_of(&bytes)], [expected; 2]);
        }
    }
}
