//! Murmur3's inner loop over thirty-two inputs, as four independent sets of eight AVX2 lanes.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{LANES, Mixed};

const STEP_BYTES: usize = 16;

/// Mixes the whole steps that all inputs have. Gives `None` on a processor without AVX2.
pub(super) fn mix(inputs: &[&[u8]; LANES], seed: u32) -> Option<Mixed> {
    // SAFETY: the processor has AVX2.
    is_x86_feature_detected!("avx2").then(|| unsafe { mix_steps(inputs, seed) })
}

#[target_feature(enable = "avx2")]
fn mix_steps(inputs: &[&[u8]; LANES], seed: u32) -> Mixed {
    let shortest = inputs.iter().map(|input| input.len()).min().unwrap_or(0);
    let mixed_bytes = shortest - shortest % STEP_BYTES;
    let mut states = [_mm256_set1_epi32(seed as i32); LANES / 8];
    for offset in (0..mixed_bytes).step_by(STEP_BYTES) {
        for (state, inputs) in states.iter_mut().zip(inputs.as_chunks::<8>().0) {
            let rows = std::array::from_fn(|row| {
                // SAFETY: `offset + STEP_BYTES` is at most the length of the shortest input, and
                // this load needs no alignment.
                unsafe {
                    _mm256_loadu2_m128i(
                        inputs[row + 4].as_ptr().add(offset).cast(),
                        inputs[row].as_ptr().add(offset).cast(),
                    )
                }
            });
            for words in transpose(rows) {
                *state = round(*state, words);
            }
        }
    }
    // SAFETY: both types are 128 bytes of plain integers.
    (unsafe { std::mem::transmute::<[__m256i; 4], [u32; LANES]>(states) }, mixed_bytes)
}

/// Turns four words of each input into one word of every input, four times.
#[target_feature(enable = "avx2")]
fn transpose([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    [
        _mm256_unpacklo_epi64(ab_low, cd_low),
        _mm256_unpackhi_epi64(ab_low, cd_low),
        _mm256_unpacklo_epi64(ab_high, cd_high),
        _mm256_unpackhi_epi64(ab_high, cd_high),
    ]
}

#[target_feature(enable = "avx2")]
fn round(state: __m256i, words: __m256i) -> __m256i {
    let splat = |value: u32| _mm256_set1_epi32(value as i32);
    let words = _mm256_mullo_epi32(words, splat(0xcc9e_2d51));
    let words = _mm256_or_si256(_mm256_slli_epi32::<15>(words), _mm256_srli_epi32::<17>(words));
    let state = _mm256_xor_si256(state, _mm256_mullo_epi32(words, splat(0x1b87_3593)));
    let state = _mm256_or_si256(_mm256_slli_epi32::<13>(state), _mm256_srli_epi32::<19>(state));
    _mm256_add_epi32(_mm256_slli_epi32::<2>(state), _mm256_add_epi32(state, splat(0xe654_6b64)))
}
