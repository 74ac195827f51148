//! Loops over many bytes, in the processor's vector instructions.
//!
//! Each loop is written once, in a shape that the compiler turns into them. On x86-64 it is compiled
//! for AVX2 as well as for SSE2, and the processor decides at run time. Every arm64 processor has
//! NEON, so there is nothing to decide. The loops use no iterator adapters, since one that is not
//! inlined undoes all of this.

#![allow(unsafe_code)]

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
    /// Adds three bits in each place: the sum, and the carry.
    #[inline(always)]
    fn add(a: u64, b: u64, c: u64) -> (u64, u64) {
        (a ^ b ^ c, a & b | (a ^ b) & c)
    }
    #[inline(always)]
    fn word(block: &[[u8; 8]; 7 * LANES], at: usize, row: usize) -> u64 {
        u64::from_ne_bytes(block[row * LANES + at])
    }
    const LANES: usize = 64;
    widest(
        #[inline(always)]
        || {
            let (words, odd_bytes) = bytes.as_chunks::<8>();
            let (blocks, odd_words) = words.as_chunks::<{ 7 * LANES }>();
            let mut count = 0;
            // Counting a word costs more than adding it, so seven are first added up into three.
            for block in blocks {
                for at in 0..LANES {
                    let (first, a) =
                        add(word(block, at, 0), word(block, at, 1), word(block, at, 2));
                    let (second, b) =
                        add(word(block, at, 3), word(block, at, 4), word(block, at, 5));
                    let (ones, c) = add(first, second, word(block, at, 6));
                    let (twos, fours) = add(a, b, c);
                    count += ones.count_ones() as usize
                        + 2 * twos.count_ones() as usize
                        + 4 * fours.count_ones() as usize;
                }
            }
            for &word in odd_words {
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

/// Spreads each three bytes over four, six bits to each, the lowest first.
pub fn unpack_sixes(sixes: &mut [[u8; 4]], packed: &[[u8; 3]]) {
    widest(
        #[inline(always)]
        || {
            for at in 0..sixes.len().min(packed.len()) {
                let (four, [a, b, c]) = (&mut sixes[at], packed[at]);
                four[0] = a & 0x3f;
                four[1] = a >> 6 | (b & 0xf) << 2;
                four[2] = b >> 4 | (c & 3) << 4;
                four[3] = c >> 2;
            }
        },
    )
}

/// The inverse, for bytes below 64.
pub fn pack_sixes(packed: &mut [[u8; 3]], sixes: &[[u8; 4]]) {
    widest(
        #[inline(always)]
        || {
            for at in 0..packed.len().min(sixes.len()) {
                let (three, word) = (&mut packed[at], u32::from_le_bytes(sixes[at]));
                three[0] = (word | word >> 2 & 0xc0) as u8;
                three[1] = (word >> 10 & 0xf | word >> 12 & 0xf0) as u8;
                three[2] = (word >> 20 & 3 | word >> 22 & 0xfc) as u8;
            }
        },
    )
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
        let lens = (0..300).chain(3570..3600).chain([7168, 9000]);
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
            unpack_sixes(&mut sixes, packed);
            for (index, &six) in sixes.as_flattened().iter().enumerate() {
                assert_eq!(six, (0..6).map(|at| bit(bytes, 6 * index + at) << at).sum());
            }
            pack_sixes(&mut again, &sixes);
            assert_eq!(again, packed);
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
