//! The Feistel permutation that keeps a planet's name from showing its star's.

use crate::murmur::murmur3;

const FIRST_PLANET: u32 = 0x1_0000;
const RADIX: u32 = 0xffff;
/// Each round's seed and modulus.
const ROUNDS: [(u32, u32); 4] = [
    (0xb76d_5eed, RADIX),
    (0xee28_1300, RADIX + 1),
    (0x85bc_ae01, RADIX),
    (0x4b38_7af7, RADIX + 1),
];

/// From a ship's number to the number that its name spells.
pub(super) fn forward(number: u128) -> u128 {
    map_planet(number, |index| {
        let (mut left, mut right) = (index % RADIX, index / RADIX);
        for (seed, modulus) in ROUNDS {
            (left, right) = (right, (left + mix(right, seed) % modulus) % modulus);
        }
        if right == RADIX { RADIX * right + left } else { RADIX * left + right }
    })
}

/// The inverse of [`forward`].
pub(super) fn backward(number: u128) -> u128 {
    map_planet(number, |index| {
        let (high, low) = (index / RADIX, index % RADIX);
        let (mut left, mut right) = if high == RADIX { (low, high) } else { (high, low) };
        for (seed, modulus) in ROUNDS.into_iter().rev() {
            (left, right) = ((right + modulus - mix(left, seed) % modulus) % modulus, left);
        }
        RADIX * right + left
    })
}

/// Permutes a planet, or the planet inside a moon. There are exactly `RADIX * (RADIX + 1)`
/// planets, so one pass always lands on a planet again.
fn map_planet(number: u128, permute: impl Fn(u32) -> u32) -> u128 {
    match (number as u32).checked_sub(FIRST_PLANET) {
        Some(index) if number >> 64 == 0 => {
            number >> 32 << 32 | u128::from(FIRST_PLANET + permute(index))
        }
        _ => number,
    }
}

fn mix(half: u32, seed: u32) -> u32 {
    murmur3(&(half as u16).to_le_bytes(), seed)
}
