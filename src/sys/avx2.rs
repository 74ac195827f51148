//! The loops of `vector.rs` for which the compiler finds no good AVX2. Each does the most of its
//! input, or none on a processor without AVX2, and tells what is left for the plain loop.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

/// How many bits are set in the first bytes, and the other bytes.
pub fn count_ones(bytes: &[u8]) -> (usize, &[u8]) {
    /// Adds three bits in each place: the sum, and the carry.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add(a: __m256i, b: __m256i, c: __m256i) -> (__m256i, __m256i) {
        let odd = _mm256_xor_si256(a, b);
        let carry = _mm256_or_si256(_mm256_and_si256(a, b), _mm256_and_si256(odd, c));
        (_mm256_xor_si256(odd, c), carry)
    }
    #[inline]
    #[target_feature(enable = "avx2")]
    fn load(bytes: &[u8; 32]) -> __m256i {
        // SAFETY: there are 32 bytes.
        unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
    }
    #[inline]
    #[target_feature(enable = "avx2,popcnt")]
    fn count(bits: __m256i) -> usize {
        (_mm256_extract_epi64(bits, 0).count_ones()
            + _mm256_extract_epi64(bits, 1).count_ones()
            + _mm256_extract_epi64(bits, 2).count_ones()
            + _mm256_extract_epi64(bits, 3).count_ones()) as usize
    }
    /// Harley and Seal's method: each place has a counter of three bits, and only its carries are counted.
    #[target_feature(enable = "avx2,popcnt")]
    fn run(blocks: &[[[u8; 32]; 8]]) -> usize {
        let zero = _mm256_setzero_si256();
        let (mut ones, mut twos, mut fours, mut eights) = (zero, zero, zero, 0);
        for block in blocks {
            let (a, b, c, d, low, high, carry);
            (ones, a) = add(load(&block[0]), load(&block[1]), ones);
            (ones, b) = add(load(&block[2]), load(&block[3]), ones);
            (ones, c) = add(load(&block[4]), load(&block[5]), ones);
            (ones, d) = add(load(&block[6]), load(&block[7]), ones);
            (twos, low) = add(a, b, twos);
            (twos, high) = add(c, d, twos);
            (fours, carry) = add(low, high, fours);
            eights += count(carry);
        }
        count(ones) + 2 * count(twos) + 4 * count(fours) + 8 * eights
    }
    if !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")) {
        return (0, bytes);
    }
    let (blocks, _) = bytes.as_chunks().0.as_chunks();
    // SAFETY: the processor has both.
    (unsafe { run(blocks) }, &bytes[size_of_val(blocks)..])
}

/// How many groups go in steps of eight, each of which touches four bytes past its packed ones.
fn reach(bytes: &[[u8; 4]], packed: &[[u8; 3]]) -> Option<usize> {
    let groups = bytes.len().min(packed.len()).saturating_sub(2) / 8 * 8;
    is_x86_feature_detected!("avx2").then_some(groups)
}

pub fn raise_to_sixes(bytes: &mut [[u8; 4]], packed: &[[u8; 3]]) -> usize {
    #[target_feature(enable = "avx2")]
    fn run(bytes: &mut [[u8; 4]], packed: &[[u8; 3]], groups: usize) {
        let spread = _mm_setr_epi8(0, 1, 2, -1, 3, 4, 5, -1, 6, 7, 8, -1, 9, 10, 11, -1);
        let spread = _mm256_broadcastsi128_si256(spread);
        for step in 0..groups / 8 {
            let (from, to) = (&packed[8 * step..][..10], &mut bytes[8 * step..][..8]);
            // SAFETY: it reads 28 of the 30 bytes of `from`, and the 32 of `to`.
            let (threes, old) = unsafe {
                let threes = _mm256_loadu2_m128i(from[4..].as_ptr().cast(), from.as_ptr().cast());
                (threes, _mm256_loadu_si256(to.as_ptr().cast()))
            };
            let words = _mm256_shuffle_epi8(threes, spread);
            let a = _mm256_and_si256(words, _mm256_set1_epi32(0x3f));
            let b = _mm256_and_si256(_mm256_slli_epi32(words, 2), _mm256_set1_epi32(0x3f << 8));
            let c = _mm256_and_si256(_mm256_slli_epi32(words, 4), _mm256_set1_epi32(0x3f << 16));
            let d = _mm256_and_si256(_mm256_slli_epi32(words, 6), _mm256_set1_epi32(0x3f << 24));
            let sixes = _mm256_or_si256(_mm256_or_si256(a, b), _mm256_or_si256(c, d));
            // SAFETY: `to` has 32 bytes.
            unsafe { _mm256_storeu_si256(to.as_mut_ptr().cast(), _mm256_max_epu8(old, sixes)) };
        }
    }
    // SAFETY: there is a reach only if the processor has AVX2.
    (reach(bytes, packed).inspect(|&groups| unsafe { run(bytes, packed, groups) })).unwrap_or(0)
}

pub fn pack_sixes(packed: &mut [[u8; 3]], bytes: &[[u8; 4]]) -> usize {
    #[target_feature(enable = "avx2")]
    fn run(packed: &mut [[u8; 3]], bytes: &[[u8; 4]], groups: usize) {
        let gather = _mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, -1, -1, -1, -1);
        let gather = _mm256_broadcastsi128_si256(gather);
        for step in 0..groups / 8 {
            let (from, to) = (&bytes[8 * step..][..8], &mut packed[8 * step..][..10]);
            // SAFETY: `from` has 32 bytes.
            let sixes = unsafe { _mm256_loadu_si256(from.as_ptr().cast()) };
            let twelves = _mm256_maddubs_epi16(sixes, _mm256_set1_epi16(64 << 8 | 1));
            let words = _mm256_madd_epi16(twelves, _mm256_set1_epi32(4096 << 16 | 1));
            let threes = _mm256_shuffle_epi8(words, gather);
            // SAFETY: it writes 28 of the 30 bytes of `to`.
            unsafe {
                _mm_storeu_si128(to.as_mut_ptr().cast(), _mm256_castsi256_si128(threes));
                _mm_storeu_si128(
                    to[4..].as_mut_ptr().cast(),
                    _mm256_extracti128_si256(threes, 1),
                );
            }
        }
    }
    // SAFETY: there is a reach only if the processor has AVX2.
    (reach(bytes, packed).inspect(|&groups| unsafe { run(packed, bytes, groups) })).unwrap_or(0)
}
