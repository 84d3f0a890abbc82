//! The shape of the tree: which hashes exist, and who carries them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Hash, LEAF_BYTES, hash};

/// A subtree's hash and its first leaf. In a list of nodes, each ends where the next starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// The subtree's first leaf.
    pub start: u64,
    /// Its chaining value.
    pub hash: Hash,
}

/// How many fragments of `2^scale` leaves a message has.
#[inline]
pub fn fragment_count(total_bytes: u64, scale: u32) -> u64 {
    total_bytes.div_ceil((LEAF_BYTES as u64) << scale).max(1)
}

/// How many hashes the proof of `fragments` fragments has.
pub fn proof_len(fragments: u64) -> usize {
    1 + fragments.next_power_of_two().ilog2() as usize
}

/// Whether `fragment`, of `fragments` in all, carries a pair.
#[inline]
pub fn carries_pair(fragment: u64, fragments: u64) -> bool {
    fragment > 0 && fragment < fragments && 2 * lowest_bit(fragment) < fragments - fragment
}

/// The spans of the frontier at `position`, in order, in a message of `fragments`.
pub fn frontier_spans(position: u64, fragments: u64) -> Vec<Range<u64>> {
    if position >= fragments {
        return Vec::new();
    }
    // The cut at `c` comes with the pair of fragment `c - 2w`, where `w` is the lowest bit of
    // `c`. So for each `w`, the reader knows the one odd multiple of it within `2w` ahead.
    let mut cuts: Vec<u64> = (0..=fragments.ilog2())
        .map(|level| (((position >> level) | 1) << level, 1 << level))
        .map(|(odd, width)| if odd < position { odd + 2 * width } else { odd })
        .filter(|&cut| position < cut && cut < fragments)
        .chain([position, fragments])
        .collect();
    cuts.sort_unstable();
    cuts.windows(2).map(|cuts| cuts[0]..cuts[1]).collect()
}

/// The hash of the subtree that `nodes` tile.
///
/// # Panics
///
/// If there are none.
pub fn merge(nodes: &[Node]) -> Hash {
    match children(nodes) {
        Some((left, right)) => hash::parent(&merge(left), &merge(right)),
        None => nodes[0].hash,
    }
}

/// The root of the message that `nodes` tile. One node alone cannot give it.
pub fn root_of(nodes: &[Node]) -> Option<Hash> {
    children(nodes).map(|(left, right)| hash::root(&merge(left), &merge(right)))
}

/// A proof for fragments `2^scale` times as large.
///
/// # Panics
///
/// If the message would then be one fragment.
pub fn scale_proof(proof: &[Hash], scale: u32) -> Vec<Hash> {
    let (edge, rest) = proof.split_at(scale as usize + 1);
    [&[merge_left(edge)], rest].concat()
}

/// A subtree divides at the roundest number inside it.
fn children(nodes: &[Node]) -> Option<(&[Node], &[Node])> {
    let middle = (1..nodes.len()).max_by_key(|&index| nodes[index].start.trailing_zeros())?;
    Some(nodes.split_at(middle))
}

/// The root that a proof of at least one hash gives. The proof of one fragment is the root itself.
pub(super) fn proof_root(proof: &[Hash]) -> Hash {
    match proof {
        [rest @ .., last] if !rest.is_empty() => hash::root(&merge_left(rest), last),
        _ => proof[0],
    }
}

/// Merges the first hashes of a proof into the one that stands for them at a larger scale.
fn merge_left(proof: &[Hash]) -> Hash {
    proof[1..].iter().fold(proof[0], |left, right| hash::parent(&left, right))
}

#[inline]
pub(super) fn lowest_bit(number: u64) -> u64 {
    number & number.wrapping_neg()
}
