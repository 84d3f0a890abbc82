//! Building the tree over one frame, and the pairs that its fragments carry.

use std::ops::Range;

use super::shape::lowest_bit;
use super::{Hash, LEAF_BYTES, Node, Pair, carries_pair, hash, merge};

/// Every hash of one subtree of a message.
#[derive(Clone, Debug)]
pub struct Subtree {
    leaves: Range<u64>,
    /// The leaves' hashes, then their parents', up to one. An odd one out moves up unchanged.
    levels: Vec<Vec<Hash>>,
}

impl Subtree {
    /// Hashes `data`, which is not empty and is the whole of the subtree at `first_leaf`: a power
    /// of two of leaves that divides `first_leaf`, or fewer at the end of the message.
    pub fn new(first_leaf: u64, data: &[u8]) -> Self {
        let mut level = vec![Hash::default(); data.len().div_ceil(LEAF_BYTES)];
        hash::leaves(first_leaf, data, &mut level);
        let leaves = first_leaf..first_leaf + level.len() as u64;
        let mut levels = Vec::new();
        while level.len() > 1 {
            let mut above = vec![level[level.len() - 1]; level.len().div_ceil(2)];
            hash::parents(level.as_flattened().as_chunks().0, &mut above);
            levels.push(std::mem::replace(&mut level, above));
        }
        levels.push(level);
        Self { leaves, levels }
    }

    /// The subtree's left edge in fragments of `2^scale` leaves: its first fragment, the second,
    /// the next two, and so on. For a whole message this is the proof.
    pub fn edge(&self, scale: u32) -> Vec<Node> {
        let widths = (scale..).map(|level| 1 << level);
        let first =
            Node { start: self.leaves.start, hash: self.node(self.leaves.start, 1 << scale) };
        let rest = widths
            .map(|width| (self.leaves.start + width, width))
            .take_while(|&(start, _)| start < self.leaves.end)
            .map(|(start, width)| Node { start, hash: self.node(start, width) });
        [first].into_iter().chain(rest).collect()
    }

    /// The pair of the fragment that starts at `leaf` in this subtree, if it carries one, given the
    /// `frontier` after the subtree and the number of `leaves` in the message.
    #[inline]
    pub fn pair(&self, leaf: u64, frontier: &[Node], leaves: u64) -> Option<Pair> {
        if !carries_pair(leaf, leaves) {
            return None;
        }
        let width = lowest_bit(leaf);
        let mut pair = [0; 64];
        for (half, start) in pair.chunks_exact_mut(32).zip([leaf + width, leaf + 2 * width]) {
            half.copy_from_slice(&if start < self.leaves.end {
                self.node(start, width)
            } else {
                let first = frontier.partition_point(|node| node.start < start);
                let end = frontier.partition_point(|node| node.start < start + width);
                merge(&frontier[first..end])
            });
        }
        Some(pair)
    }

    #[inline]
    fn node(&self, start: u64, width: u64) -> Hash {
        let level = (width.ilog2() as usize).min(self.levels.len() - 1);
        self.levels[level][((start - self.leaves.start) >> level) as usize]
    }
}
