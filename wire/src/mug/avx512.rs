//! Murmur3's inner loop over thirty-two inputs, as two independent sets of sixteen AVX-512 lanes.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;

use super::{LANES, Mixed};

const STEP_BYTES: usize = 32;

/// Mixes the whole steps that all inputs have, or gives `None` on a processor without AVX-512.
pub(super) fn mix(inputs: &[&[u8]; LANES], seed: u32) -> Option<Mixed> {
    // SAFETY: the processor has AVX-512.
    is_x86_feature_detected!("avx512f").then(|| unsafe { mix_steps(inputs, seed) })
}

#[target_feature(enable = "avx512f")]
fn mix_steps(inputs: &[&[u8]; LANES], seed: u32) -> Mixed {
    let shortest = inputs.iter().map(|input| input.len()).min().unwrap_or(0);
    let mixed_bytes = shortest - shortest % STEP_BYTES;
    let mut states = [_mm512_set1_epi32(seed as i32); 2];
    for offset in (0..mixed_bytes).step_by(STEP_BYTES) {
        // SAFETY: `offset + STEP_BYTES` is at most the length of the shortest input, and this load
        // needs no alignment.
        let load =
            |lane: usize| unsafe { _mm256_loadu_si256(inputs[lane].as_ptr().add(offset).cast()) };
        let row =
            |lane| _mm512_inserti64x4::<1>(_mm512_castsi256_si512(load(lane)), load(lane + 8));
        let [first, second] = [transpose(from_fn(row)), transpose(from_fn(|lane| row(16 + lane)))];
        for word in 0..8 {
            states = [round(states[0], first[word]), round(states[1], second[word])];
        }
    }
    // SAFETY: both types are 128 bytes of plain integers.
    (unsafe { std::mem::transmute::<[__m512i; 2], [u32; LANES]>(states) }, mixed_bytes)
}

/// Turns eight words of each input into one word of every input, eight times.
#[inline]
#[target_feature(enable = "avx512f")]
fn transpose([a, b, c, d, e, f, g, h]: [__m512i; 8]) -> [__m512i; 8] {
    let (upper, lower) = (transpose_quarters([a, b, c, d]), transpose_quarters([e, f, g, h]));
    let picks = [
        _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13),
        _mm512_setr_epi64(2, 3, 10, 11, 6, 7, 14, 15),
    ];
    from_fn(|word| _mm512_permutex2var_epi64(upper[word % 4], picks[word / 4], lower[word % 4]))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn transpose_quarters([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let (ab_low, ab_high) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
    let (cd_low, cd_high) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
    [
        _mm512_unpacklo_epi64(ab_low, cd_low),
        _mm512_unpackhi_epi64(ab_low, cd_low),
        _mm512_unpacklo_epi64(ab_high, cd_high),
        _mm512_unpackhi_epi64(ab_high, cd_high),
    ]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn round(state: __m512i, words: __m512i) -> __m512i {
    let splat = |value: u32| _mm512_set1_epi32(value as i32);
    let words = _mm512_rol_epi32::<15>(_mm512_mullo_epi32(words, splat(0xcc9e_2d51)));
    let state = _mm512_xor_si512(state, _mm512_mullo_epi32(words, splat(0x1b87_3593)));
    let state = _mm512_rol_epi32::<13>(state);
    _mm512_add_epi32(_mm512_slli_epi32::<2>(state), _mm512_add_epi32(state, splat(0xe654_6b64)))
}
