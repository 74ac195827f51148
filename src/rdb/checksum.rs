//! The CRC-64 that ends a file or a payload.

use crc::{CRC_64_REDIS, Crc, Table};

pub static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub type Checksum = crc::Digest<'static, u64, Table<16>>;

pub fn checksum() -> Checksum {
    CRC.digest()
}
