//! Checking a stream of fragments in order.

use super::hash::{self, BATCH};
use super::shape::{lowest_bit, proof_root};
use super::{Hash, LEAF_BYTES, MAX_MESSAGE_BYTES, MAX_SCALE, Pair};
use super::{carries_pair, fragment_count, frontier_spans};

/// Verifies a message's fragments in order, in constant space.
#[derive(Clone, Debug)]
pub struct Verifier {
    total_bytes: u64,
    scale: u32,
    fragments: u64,
    position: u64,
    /// The frontier. No two of its spans start at numbers with the same count of trailing zeros,
    /// so that count is a span's place here.
    trusted: [Hash; 65],
}

impl Verifier {
    /// Starts on a message whose `root` is authentic, if `proof` leads to it. For a message of
    /// one fragment, the proof is the root itself.
    pub fn new(root: &Hash, total_bytes: u64, scale: u32, proof: &[Hash]) -> Option<Self> {
        Self::resume(total_bytes, scale, 0, proof).filter(|_| proof_root(proof) == *root)
    }

    /// Goes on at fragment `position`, from a `frontier` that the caller trusts.
    pub fn resume(total_bytes: u64, scale: u32, position: u64, frontier: &[Hash]) -> Option<Self> {
        if scale > MAX_SCALE || !(1..=MAX_MESSAGE_BYTES).contains(&total_bytes) {
            return None;
        }
        let fragments = fragment_count(total_bytes, scale);
        let spans = frontier_spans(position, fragments);
        if position > fragments || spans.len() != frontier.len() {
            return None;
        }
        let mut trusted = [Hash::default(); 65];
        for (span, hash) in spans.iter().zip(frontier) {
            trusted[place(span.start)] = *hash;
        }
        Some(Self { total_bytes, scale, fragments, position, trusted })
    }

    /// The next fragment to verify.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The trusted hashes that tile the rest of the message.
    pub fn frontier(&self) -> Vec<Hash> {
        let spans = frontier_spans(self.position, self.fragments);
        spans.iter().map(|span| self.trusted[place(span.start)]).collect()
    }

    /// Verifies consecutive fragments from [`position`](Self::position), and returns how many
    /// held before the first that did not. `pairs` has an entry for each fragment in `data`, which
    /// is ignored where the fragment carries no pair.
    pub fn verify(&mut self, data: &[u8], pairs: &[Pair]) -> usize {
        let start = self.position;
        let fragment_bytes = LEAF_BYTES << self.scale;
        let remaining_bytes = self.total_bytes.saturating_sub(start * fragment_bytes as u64);
        let data = match (data.len() as u64).cmp(&remaining_bytes) {
            std::cmp::Ordering::Equal => data,
            // Only the message's last fragment may be short, and none may be long.
            _ => {
                let usable = (data.len() as u64).min(remaining_bytes.saturating_sub(1)) as usize;
                &data[..usable - usable % fragment_bytes]
            }
        };
        let mut hashes = [Hash::default(); BATCH];
        let mut parents = [Hash::default(); BATCH];
        'batches: for (data, pairs) in data.chunks(BATCH * fragment_bytes).zip(pairs.chunks(BATCH))
        {
            let count = data.len().div_ceil(fragment_bytes).min(pairs.len());
            self.hash_fragments(data, &mut hashes);
            hash::parents(pairs, &mut parents);
            for index in 0..count {
                if !self.step(&hashes[index], &pairs[index], &parents[index]) {
                    break 'batches;
                }
            }
        }
        (self.position - start) as usize
    }

    fn hash_fragments(&self, data: &[u8], out: &mut [Hash; BATCH]) {
        if self.fragments == 1 {
            out[0] = blake3::hash(data).into();
        } else {
            hash::fragments(self.position << self.scale, self.scale, data, out);
        }
    }

    fn step(&mut self, hash: &Hash, pair: &Pair, pair_parent: &Hash) -> bool {
        let fragment = self.position;
        if self.trusted[place(fragment)] != *hash {
            return false;
        }
        if carries_pair(fragment, self.fragments) {
            let width = lowest_bit(fragment);
            let (left, right) = (place(fragment + width), place(fragment + 2 * width));
            if self.trusted[left] != *pair_parent {
                return false;
            }
            self.trusted[left].copy_from_slice(&pair[..32]);
            self.trusted[right].copy_from_slice(&pair[32..]);
        }
        self.position += 1;
        true
    }
}

fn place(start: u64) -> usize {
    start.trailing_zeros() as usize
}
