//! Loops over many bytes, in the processor's vector instructions.
//!
//! Each loop has a shape that the compiler turns into them, and no iterator adapter, since one that is
//! not inlined undoes that. On x86-64 the processor decides at run time between AVX2 and SSE2, and
//! `avx2.rs` does what the compiler does badly there. Every arm64 processor has NEON.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use super::avx2;

/// Other processors leave everything to the plain loops.
#[cfg(not(target_arch = "x86_64"))]
mod avx2 {
    pub fn count_ones(bytes: &[u8]) -> (usize, &[u8]) {
        (0, bytes)
    }

    pub fn raise_to_sixes(_: &mut [[u8; 4]], _: &[[u8; 3]]) -> usize {
        0
    }

    pub fn pack_sixes(_: &mut [[u8; 3]], _: &[[u8; 4]]) -> usize {
        0
    }
}

/// Runs `work` with the widest instructions that there are. That reaches only what is inlined into it.
#[inline(always)]
fn widest<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
            // SAFETY: the processor has both.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

/// How many bits are set.
pub fn count_ones(bytes: &[u8]) -> usize {
    let (mut count, rest) = avx2::count_ones(bytes);
    widest(
        #[inline(always)]
        || {
            let (words, odd_bytes) = rest.as_chunks::<8>();
            for &word in words {
                count += u64::from_ne_bytes(word).count_ones() as usize;
            }
            for byte in odd_bytes {
                count += byte.count_ones() as usize;
            }
            count
        },
    )
}

/// How many of the first bytes equal `byte`.
pub fn run_of(byte: u8, bytes: &[u8]) -> usize {
    widest(
        #[inline(always)]
        || {
            let mut len = 0;
            for block in bytes.as_chunks::<256>().0 {
                let mut others = 0;
                for held in block {
                    others |= held ^ byte;
                }
                if others != 0 {
                    break;
                }
                len += block.len();
            }
            for word in bytes[len..].as_chunks::<8>().0 {
                if *word != [byte; 8] {
                    break;
                }
                len += word.len();
            }
            len + bytes[len..].iter().take_while(|&&it| it == byte).count()
        },
    )
}

/// Replaces each byte of `result` with what `operation` makes of it and its match in `source`.
#[inline(always)]
pub fn combine(result: &mut [u8], source: &[u8], operation: impl Fn(u8, u8) -> u8) {
    widest(
        #[inline(always)]
        || {
            for at in 0..result.len().min(source.len()) {
                result[at] = operation(result[at], source[at]);
            }
        },
    )
}

/// Adds a source to `seen`, the bits that any source has had, and to `once`, those that just one has.
pub fn keep_single(once: &mut [u8], seen: &mut [u8], source: &[u8]) {
    widest(
        #[inline(always)]
        || {
            for at in 0..source.len().min(once.len()).min(seen.len()) {
                let (new, old) = (source[at], seen[at]);
                (once[at], seen[at]) = (once[at] & !new | new & !old, old | new);
            }
        },
    )
}

/// Raises each byte to its match in `packed`, where each three bytes hold four numbers of six bits,
/// the lowest first.
pub fn raise_to_sixes(bytes: &mut [[u8; 4]], packed: &[[u8; 3]]) {
    let done = avx2::raise_to_sixes(bytes, packed);
    for at in done..bytes.len().min(packed.len()) {
        let (four, [a, b, c]) = (&mut bytes[at], packed[at]);
        four[0] = four[0].max(a & 0x3f);
        four[1] = four[1].max(a >> 6 | (b & 0xf) << 2);
        four[2] = four[2].max(b >> 4 | (c & 3) << 4);
        four[3] = four[3].max(c >> 2);
    }
}

/// Packs bytes below 64 in that way.
pub fn pack_sixes(packed: &mut [[u8; 3]], bytes: &[[u8; 4]]) {
    let done = avx2::pack_sixes(packed, bytes);
    for at in done..bytes.len().min(packed.len()) {
        let [a, b, c, d] = bytes[at];
        packed[at] = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
    }
}

/// How many bytes there are of each value. They are below 64, and it is quick if few values occur.
pub fn histogram(rows: &[[u8; 128]; 128]) -> [u32; 64] {
    widest(
        #[inline(always)]
        || {
            let (mut counts, mut left) = ([0; 64], rows.as_flattened().len() as u32);
            for (value, count) in (0..).zip(&mut counts) {
                if left == 0 {
                    break;
                }
                let mut columns = [0_u8; 128];
                for row in rows {
                    for at in 0..columns.len() {
                        columns[at] += u8::from(row[at] == value);
                    }
                }
                for &column in &columns {
                    *count += u32::from(column);
                }
                left -= *count;
            }
            counts
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(len: usize) -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(len as u64);
        (0..len).map(|_| rng.u8(..)).collect()
    }

    /// Lengths around every size of block, at every alignment.
    fn stretches(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
        let lens = (0..300).chain(500..530).chain([7168, 9000]);
        lens.map(|len| &bytes[len % 33..][..len])
    }

    fn bit(bytes: &[u8], at: usize) -> u8 {
        bytes[at / 8] >> (at % 8) & 1
    }

    #[test]
    fn ones_are_counted_as_one_by_one() {
        for all in [noise(10_000), vec![0xff; 10_000]] {
            for bytes in stretches(&all) {
                let ones = (0..8 * bytes.len()).filter(|&at| bit(bytes, at) == 1);
                assert_eq!(count_ones(bytes), ones.count());
            }
        }
    }

    #[test]
    fn a_run_ends_at_the_first_other_byte() {
        for (byte, len) in [0, 0xff]
            .into_iter()
            .flat_map(|it| [it; 600].into_iter().zip(0..))
        {
            let mut bytes = [byte; 600];
            assert_eq!(run_of(byte, &bytes[..len]), len);
            bytes[len] ^= 1 << (len % 8);
            assert_eq!(run_of(byte, &bytes), len);
        }
    }

    #[test]
    fn bytes_are_combined_as_one_by_one() {
        let old = noise(4000);
        for source in stretches(&noise(10_000)) {
            let mut result = old.clone();
            combine(&mut result, source, |a, b| a & !b);
            let expected = |at: usize| old[at] & !source.get(at).unwrap_or(&0);
            assert!((0..old.len()).map(expected).eq(result));
        }
    }

    #[test]
    fn single_bits_are_kept_as_one_by_one() {
        let (first, second) = (noise(9000), noise(9001));
        for third in stretches(&noise(10_000)) {
            let (mut once, mut seen) = (first.clone(), first.clone());
            keep_single(&mut once, &mut seen, &second);
            keep_single(&mut once, &mut seen, third);
            for at in 0..8 * third.len() {
                let count = bit(&first, at) + bit(&second, at) + bit(third, at);
                assert_eq!(bit(&once, at) == 1, count == 1);
            }
        }
    }

    #[test]
    fn sixes_are_unpacked_as_bit_by_bit_and_packed_again() {
        for bytes in stretches(&noise(10_000)) {
            let (packed, _) = bytes.as_chunks();
            let (mut sixes, mut again) = (vec![[0; 4]; packed.len()], vec![[0; 3]; packed.len()]);
            raise_to_sixes(&mut sixes, packed);
            for (index, &six) in sixes.as_flattened().iter().enumerate() {
                assert_eq!(six, (0..6).map(|at| bit(bytes, 6 * index + at) << at).sum());
            }
            pack_sixes(&mut again, &sixes);
            assert_eq!(again, packed);
            let mut raised = vec![[30; 4]; packed.len()];
            raise_to_sixes(&mut raised, packed);
            let expected = sixes.iter().map(|four| four.map(|six| six.max(30)));
            assert!(expected.eq(raised));
        }
    }

    #[test]
    fn a_histogram_counts_as_one_by_one() {
        for mask in [0, 3, 0x30, 0x3f] {
            let (mut rows, mut expected) = ([[0; 128]; 128], [0; 64]);
            for (byte, random) in rows.as_flattened_mut().iter_mut().zip(noise(1 << 14)) {
                *byte = random & mask;
                expected[usize::from(*byte)] += 1;
            }
            assert_eq!(histogram(&rows), expected);
        }
    }
}
