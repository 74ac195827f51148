//! LZF, the compression of strings in RDB files. The data is a series of these:
//!
//! ```text
//! 000LLLLL, then L + 1 bytes         those bytes
//! LLLDDDDD DDDDDDDD                  a copy of L + 2 bytes, from D + 1 bytes back
//! 111DDDDD LLLLLLLL DDDDDDDD         the same, of L + 9 bytes
//! ```
//!
//! The `lzf` crate is not used because its compressor panics on some ordinary input.

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 8192;
const MIN_COPY: usize = 3;
/// From this length on, a copy takes three bytes.
const LONG_COPY: usize = 9;
const MAX_COPY: usize = LONG_COPY + 255;
const HASH_BITS: u32 = 16;

/// The result is longer than the input, by up to 1 byte in 32, if little in it repeats.
pub fn compress(input: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(input.len() + input.len() / MAX_LITERALS + MAX_LITERALS);
    // The low bits of where three bytes with each hash last began. It is a guess, and is checked.
    let mut last_seen = vec![0u16; 1 << HASH_BITS];
    let mut note = |at: usize, three: u32| {
        let slot = three.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS);
        std::mem::replace(&mut last_seen[slot as usize], at as u16)
    };
    let (mut at, mut written) = (0, 0);
    while let Some(three) = three_at(input, at) {
        // A stale guess is folded into reach, which is cheaper than a branch to rule it out.
        let distance = at.wrapping_sub(usize::from(note(at, three)) + 1) % MAX_DISTANCE + 1;
        if three_at(input, at.wrapping_sub(distance)) != Some(three) {
            at += 1;
            continue;
        }
        // In hex nearly every copy is the shortest, and a branch lets the processor run ahead.
        let len = if input[at + MIN_COPY] == input[at + MIN_COPY - distance] {
            common_len(
                &input[at - distance..],
                &input[at..input.len().min(at + MAX_COPY)],
            )
        } else {
            MIN_COPY
        };
        write_literals(&mut out, &input[written..], at - written);
        write_copy(&mut out, distance, len);
        at += len;
        written = at;
        // Noting every place within the copy would cost more time than it saves space.
        for place in [at - 2, at - 1] {
            if let Some(three) = three_at(input, place) {
                note(place, three);
            }
        }
    }
    write_literals(&mut out, &input[written..], input.len() - written);
    out
}

/// The three bytes that begin here, if a fourth follows: that makes it a single load.
#[inline]
fn three_at(input: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?) & 0xff_ffff)
}

#[inline]
fn common_len(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    let pairs = a[len..].iter().zip(&b[len..]);
    len + pairs.take_while(|(a, b)| a == b).count()
}

#[inline]
fn write_literals(out: &mut Vec<u8>, mut bytes: &[u8], mut count: usize) {
    while count > 0 {
        let run = count.min(MAX_LITERALS);
        out.push(run as u8 - 1);
        append(out, bytes, run);
        (bytes, count) = (&bytes[run..], count - run);
    }
}

/// Appends the first `count` bytes, at most 32. A copy of a fixed size needs no call to `memcpy`.
#[inline]
fn append(out: &mut Vec<u8>, bytes: &[u8], count: usize) {
    let end = out.len() + count;
    match bytes.first_chunk::<MAX_LITERALS>() {
        Some(block) => out.extend_from_slice(block),
        None => out.extend_from_slice(&bytes[..count]),
    }
    out.truncate(end);
}

#[inline]
fn write_copy(out: &mut Vec<u8>, distance: usize, len: usize) {
    debug_assert!((MIN_COPY..=MAX_COPY).contains(&len));
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len.checked_sub(LONG_COPY) {
        None => out.extend([(len as u8 - 2) << 5 | high, low]),
        Some(more) => out.extend([0xe0 | high, more as u8, low]),
    }
}

/// `None` unless the input is well formed and stands for exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    // A length that the input cannot reach gets no memory.
    if len > input.len().saturating_mul(MAX_COPY / 3) {
        return None;
    }
    let mut out = Vec::with_capacity(len + MAX_LITERALS);
    while let Some(&first) = input.split_off_first() {
        let (room, low_bits) = (len - out.len(), usize::from(first & 0x1f));
        let mut count = match first >> 5 {
            0 if low_bits < room => {
                let rest = input.get(low_bits + 1..)?;
                append(&mut out, input, low_bits + 1);
                input = rest;
                continue;
            }
            0 => return None,
            7 => LONG_COPY + usize::from(*input.split_off_first()?),
            short => usize::from(short) + 2,
        };
        let distance = (low_bits << 8 | usize::from(*input.split_off_first()?)) + 1;
        let from = out.len().checked_sub(distance).filter(|_| count <= room)?;
        if let Some(&block) = out[from..].first_chunk::<MAX_LITERALS>()
            && count <= MAX_LITERALS
        {
            append(&mut out, &block, count);
            continue;
        }
        // A copy may run on into its own bytes, which repeats them.
        while count > 0 {
            let part = count.min(out.len() - from);
            out.extend_from_within(from..from + part);
            count -= part;
        }
    }
    (out.len() == len).then_some(out)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::samples::{sample, samples};

    fn round_trip(input: &[u8]) -> usize {
        let compressed = compress(input);
        assert!(decompress(&compressed, input.len()).is_some_and(|output| output == input));
        assert!(compressed.len() <= input.len() + input.len().div_ceil(MAX_LITERALS));
        compressed.len()
    }

    #[test]
    fn realistic_values_come_back() {
        samples().iter().for_each(|input| _ = round_trip(input));
        let mut rng = fastrand::Rng::with_seed(2);
        for kind in 0..6000 {
            let len = if kind < 3000 {
                kind / 6
            } else {
                rng.usize(4096..6000)
            };
            round_trip(&sample(&mut rng, kind, len));
        }
    }

    #[test]
    fn a_repeat_may_be_anywhere_near_the_end_of_what_does_not_shrink() {
        let noise = sample(&mut fastrand::Rng::with_seed(1), 3, 33 * 128);
        for at in 4000..noise.len() - 4 {
            let mut input = noise.clone();
            input.copy_within(at - 6..at - 2, at);
            round_trip(&input);
        }
    }

    #[test]
    fn a_copy_reaches_back_as_far_as_the_format_allows() {
        let noise = sample(&mut fastrand::Rng::with_seed(1), 3, MAX_DISTANCE + 1);
        assert!(round_trip(&noise[1..].repeat(20)) < 2 * MAX_DISTANCE);
        assert!(round_trip(&noise.repeat(20)) > 19 * MAX_DISTANCE);
    }

    #[test]
    fn json_shrinks_by_half() {
        assert!(round_trip(&sample(&mut fastrand::Rng::with_seed(1), 2, 100_000)) < 50_000);
    }

    #[test]
    fn each_form_is_read_and_what_is_malformed_is_refused() {
        let input = b"\x01ab\x20\x01\xe0\x01\x00";
        assert_eq!(decompress(input, 15).unwrap(), b"ababaaaaaaaaaaa");
        assert!((0..input.len()).all(|end| decompress(&input[..end], 15).is_none()));
        assert!(
            [0, 1, 14, 16, usize::MAX]
                .iter()
                .all(|&len| decompress(input, len).is_none())
        );
        assert_eq!(decompress(b"\x01ab\x20\x02", 5), None);

        let mut rng = fastrand::Rng::with_seed(3);
        let sound = compress(&sample(&mut rng, 2, 500));
        for _ in 0..20_000 {
            let mut changed = sound.clone();
            changed[rng.usize(..sound.len())] = rng.u8(..);
            assert!(decompress(&changed, 500).is_none_or(|output| output.len() == 500));
        }
    }
}
