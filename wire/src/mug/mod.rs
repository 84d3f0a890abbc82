//! The mug: Urbit's 31-bit hash, which every packet carries as its checksum.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;

use crate::murmur::{murmur3, resume};

const SEED: u32 = 0xcafe_babe;
const SEEDS_TRIED: u32 = 8;
const LAST_RESORT: u32 = 0x7fff;

/// How many inputs [`mug_lanes`] hashes side by side.
pub(crate) const LANES: usize = 32;

/// With fewer inputs or shorter ones, filling the lanes costs more than it saves.
const MIN_VECTOR_INPUTS: usize = 3;
const MIN_VECTOR_BYTES: usize = 32;

/// Each input's state, after this many of its bytes.
type Mixed = ([u32; LANES], usize);

/// Mixes the start of every input, if the processor has the instructions.
type Mixer = fn(&[&[u8]; LANES], u32) -> Option<Mixed>;

/// The fastest first.
const MIXERS: &[Mixer] = cfg_select! {
    target_arch = "x86_64" => { &[avx512::mix, avx2::mix] }
    _ => { &[] }
};

pub(crate) fn mug(bytes: &[u8]) -> u32 {
    (0..SEEDS_TRIED)
        .map(|attempt| fold(murmur3(bytes, SEED + attempt)))
        .find(|&mug| mug != 0)
        .unwrap_or(LAST_RESORT)
}

/// The mugs of up to [`LANES`] inputs. Murmur3 is one long chain of dependent steps, so the only
/// way to speed it up is to run several chains at once.
pub(crate) fn mug_lanes(inputs: &[&[u8]]) -> [u32; LANES] {
    let is_worthwhile = inputs.len() >= MIN_VECTOR_INPUTS && inputs[0].len() >= MIN_VECTOR_BYTES;
    mug_lanes_with(if is_worthwhile { MIXERS } else { &[] }, inputs)
}

fn mug_lanes_with(mixers: &[Mixer], inputs: &[&[u8]]) -> [u32; LANES] {
    let lanes = || std::array::from_fn(|lane| inputs[lane.min(inputs.len() - 1)]);
    let mixed = mixers.iter().find_map(|mix| mix(&lanes(), SEED));
    let (states, mixed_bytes) = mixed.unwrap_or(([SEED; LANES], 0));
    let mut mugs = [0; LANES];
    for ((input, state), out) in inputs.iter().zip(states).zip(&mut mugs) {
        *out = match fold(resume(state, &input[mixed_bytes..], input.len())) {
            0 => mug(input),
            mug => mug,
        };
    }
    mugs
}

fn fold(hash: u32) -> u32 {
    (hash >> 31) ^ (hash & 0x7fff_ffff)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_agree_with_the_portable_mug() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let shortest = rng.usize(..1200);
            let inputs: Vec<Vec<u8>> = (0..rng.usize(1..=LANES))
                .map(|_| (0..shortest + rng.usize(..70)).map(|_| rng.u8(..)).collect())
                .collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
            let expected: Vec<u32> = inputs.iter().map(|input| mug(input)).collect();
            for skipped in 0..=MIXERS.len() {
                assert_eq!(mug_lanes_with(&MIXERS[skipped..], &inputs)[..inputs.len()], expected);
            }
        }
    }
}
