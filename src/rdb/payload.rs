//! The trailer of a `DUMP` payload.

use super::checksum::checksum_of;
use super::version::Version;

/// Ends a `DUMP` payload with its version and checksum.
pub fn seal_payload(payload: &mut Vec<u8>, version: Version) {
    payload.extend((version as u16).to_le_bytes());
    payload.extend(checksum_of(payload).to_le_bytes());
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
