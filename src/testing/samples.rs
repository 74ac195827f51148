//! Values like those that users store, for the tests of whatever encodes them.

use fastrand::Rng;

const BASE64: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const KINDS: usize = 6;

/// `len` bytes of base64, hex, JSON, random bytes, runs of one byte, or what protocols give a
/// meaning to. `kind` counts through those, round and round.
pub fn sample(rng: &mut Rng, kind: usize, len: usize) -> Vec<u8> {
    const SPECIAL: &[u8] = b"\r\n\0\t \"'\\#$*-:/xu01\x7f\xff";
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        match kind % KINDS {
            0 => bytes.push(BASE64[rng.usize(..BASE64.len())]),
            1 => bytes.push(rng.digit(16) as u8),
            2 => {
                let (id, token, is_active) = (rng.u16(..), rng.u64(..), rng.bool());
                let record = format!(
                    r#"{{"id":{id},"name":"Zoë","url":"/u/{token:x}","active":{is_active}}},"#
                );
                bytes.extend(record.bytes());
            }
            3 => bytes.push(rng.u8(..)),
            4 => bytes.resize(bytes.len() + rng.usize(1..600), rng.u8(..)),
            _ => bytes.push(SPECIAL[rng.usize(..SPECIAL.len())]),
        }
    }
    bytes.truncate(len);
    bytes
}

/// Each kind at sizes up to 1 MB: where encodings change, and some at random.
pub fn samples() -> Vec<Vec<u8>> {
    let (mut rng, mut all) = (Rng::with_seed(1), Vec::new());
    for kind in 0..KINDS {
        let edges = [
            0, 1, 31, 32, 63, 64, 255, 256, 4095, 4096, 16_383, 16_384, 65_535, 65_536,
        ];
        let others = [rng.usize(..4096), rng.usize(4096..200_000), 1 << 20];
        all.extend(
            edges
                .into_iter()
                .chain(others)
                .map(|len| sample(&mut rng, kind, len)),
        );
    }
    all
}
