//! BLAKE3's inner hashes, one at a time and in vector batches.

use arrayvec::ArrayVec;
use blake3::IncrementCounter;
use blake3::hazmat::{self, HasherExt, Mode};
use blake3::platform::Platform;

use super::{Hash, LEAF_BYTES, Pair};

/// Inputs for each call of the vector code: a multiple of its widest form.
pub(super) const BATCH: usize = 64;

// `hash_many` takes these from the BLAKE3 specification as arguments.
const IV: [u32; 8] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const PARENT: u8 = 4;

/// The hash of a whole subtree that starts at `first_leaf`.
pub(super) fn subtree(first_leaf: u64, data: &[u8]) -> Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(first_leaf * LEAF_BYTES as u64).update(data).finalize_non_root()
}

pub(super) fn parent(left: &Hash, right: &Hash) -> Hash {
    hazmat::merge_subtrees_non_root(left, right, Mode::Hash)
}

pub(super) fn root(left: &Hash, right: &Hash) -> Hash {
    hazmat::merge_subtrees_root(left, right, Mode::Hash).into()
}

/// The hash of each leaf in `data`, of which the last may be short.
pub(super) fn leaves(first_leaf: u64, data: &[u8], out: &mut [Hash]) {
    let (whole, rest) = data.as_chunks::<LEAF_BYTES>();
    many(whole, Some(first_leaf), [0, CHUNK_START, CHUNK_END], out);
    if !rest.is_empty() {
        out[whole.len()] = subtree(first_leaf + whole.len() as u64, rest);
    }
}

/// The hash of each fragment of `2^scale` leaves in `data`, of which the last may be short.
pub(super) fn fragments(first_leaf: u64, scale: u32, data: &[u8], out: &mut [Hash]) {
    if scale == 0 {
        return leaves(first_leaf, data, out);
    }
    // One small fragment has too few parents to fill the vector unit, so several go level by level.
    let fragment_bytes = LEAF_BYTES << scale;
    let small = if 1 << scale < BATCH { data.len() / fragment_bytes } else { 0 };
    let (small, rest) = data.split_at(small * fragment_bytes);
    let (mut leaf, mut out) = (first_leaf, out.iter_mut());
    let [mut level, mut above] = [&mut [Hash::default(); BATCH], &mut [Hash::default(); BATCH]];
    for batch in small.chunks(BATCH * LEAF_BYTES) {
        let mut count = batch.len() / LEAF_BYTES;
        leaves(leaf, batch, level);
        leaf += count as u64;
        for _ in 0..scale {
            parents(level[..count].as_flattened().as_chunks().0, above);
            (level, above, count) = (above, level, count / 2);
        }
        level[..count].iter().zip(&mut out).for_each(|(hash, out)| *out = *hash);
    }
    for ((leaf, fragment), out) in
        (leaf..).step_by(1 << scale).zip(rest.chunks(fragment_bytes)).zip(out)
    {
        *out = subtree(leaf, fragment);
    }
}

/// The parent of each pair.
pub(super) fn parents(pairs: &[Pair], out: &mut [Hash]) {
    many(pairs, None, [PARENT, 0, 0], out);
}

fn many<const N: usize>(inputs: &[[u8; N]], first: Option<u64>, flags: [u8; 3], out: &mut [Hash]) {
    let platform = Platform::detect();
    let [always, start, end] = flags;
    for (index, (inputs, out)) in inputs.chunks(BATCH).zip(out.chunks_mut(BATCH)).enumerate() {
        let inputs: ArrayVec<&[u8; N], BATCH> = inputs.iter().collect();
        let (counter, increment) = match first {
            Some(first) => (first + (index * BATCH) as u64, IncrementCounter::Yes),
            None => (0, IncrementCounter::No),
        };
        let out = out[..inputs.len()].as_flattened_mut();
        platform.hash_many(&inputs, &IV, counter, increment, always, start, end, out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unstable_batch_calls_agree_with_the_stable_ones() {
        let mut data = vec![0; 150 * LEAF_BYTES + 7];
        fastrand::Rng::with_seed(2).fill(&mut data);
        // The counter carries into its high word inside a batch.
        let first_leaf = (1 << 32) - 70;
        let mut hashes = [[0; 32]; 151];
        leaves(first_leaf, &data, &mut hashes);
        for (index, leaf) in data.chunks(LEAF_BYTES).enumerate() {
            assert_eq!(hashes[index], subtree(first_leaf + index as u64, leaf));
        }

        let mut merged = [[0; 32]; 75];
        parents(hashes.as_flattened().as_chunks().0, &mut merged);
        for (index, hash) in merged.iter().enumerate() {
            assert_eq!(*hash, parent(&hashes[2 * index], &hashes[2 * index + 1]));
        }
    }
}
