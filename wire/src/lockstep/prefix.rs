//! Checking a message a frame at a time, trusting nothing but its root.

use serde::{Deserialize, Serialize};

use super::shape::lowest_bit;
use super::{
    Hash, LEAF_BYTES, MAX_SCALE, Node, fragment_count, frontier_spans, hash, merge, root_of,
};

/// The hashes of the part of a message that has gone by.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefix {
    bytes: u64,
    nodes: Vec<Node>,
}

/// Bytes that [`Prefix::verify`] found to be the next of their message. Nothing else makes one.
#[derive(Debug)]
pub struct VerifiedFrame<'a> {
    offset: u64,
    data: &'a mut [u8],
}

impl Prefix {
    /// How much of the message has gone by.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes `data` as the next part of the message, if with the `frontier` after it, it leads to
    /// `root`. It must be whole leaves, unless it ends the message.
    pub fn verify<'a>(
        &mut self,
        root: &Hash,
        total_bytes: u64,
        data: &'a mut [u8],
        frontier: &[Hash],
    ) -> Option<VerifiedFrame<'a>> {
        let end = self.bytes + data.len() as u64;
        let whole_leaves = end < total_bytes && end.is_multiple_of(LEAF_BYTES as u64);
        if data.is_empty() || !(whole_leaves || end == total_bytes) {
            return None;
        }
        // The larger the fragments that it came in, the fewer hashes the frontier has.
        let leaf = fragment_count(end, 0);
        let (scale, spans) = (0..=leaf.trailing_zeros().min(MAX_SCALE))
            .map(|scale| (scale, frontier_spans(leaf >> scale, fragment_count(total_bytes, scale))))
            .find(|(_, spans)| spans.len() == frontier.len())?;
        let mut longer = self.clone();
        let found = if data.len() as u64 == total_bytes {
            longer.bytes = end;
            blake3::hash(data).into()
        } else {
            longer.extend(data);
            let ahead = spans
                .iter()
                .zip(frontier)
                .map(|(span, &hash)| Node { start: span.start << scale, hash });
            root_of(&longer.nodes.iter().copied().chain(ahead).collect::<Vec<_>>())?
        };
        (found == *root)
            .then(|| VerifiedFrame { offset: std::mem::replace(self, longer).bytes, data })
    }

    /// Hashes `data` as the next part of the message, without checking it.
    ///
    /// # Panics
    ///
    /// If what went before ended inside a leaf.
    pub fn extend(&mut self, mut data: &[u8]) {
        while !data.is_empty() {
            assert!(self.bytes.is_multiple_of(LEAF_BYTES as u64), "the message has ended");
            let start = self.bytes / LEAF_BYTES as u64;
            let fitting = 1 << data.len().div_ceil(LEAF_BYTES).ilog2();
            let leaves = if start == 0 { fitting } else { lowest_bit(start).min(fitting) };
            let (piece, rest) = data.split_at((leaves as usize * LEAF_BYTES).min(data.len()));
            // Merging waits for more data, since the message's last merge must be the root.
            self.merge_whole_subtrees();
            self.nodes.push(Node { start, hash: hash::subtree(start, piece) });
            self.bytes += piece.len() as u64;
            data = rest;
        }
    }

    /// Whether the two have seen the same bytes, however those were cut into frames.
    pub fn matches(&self, other: &Self) -> bool {
        let merged = |prefix: &Self| {
            let mut prefix = prefix.clone();
            prefix.merge_whole_subtrees();
            prefix
        };
        merged(self) == merged(other)
    }

    fn merge_whole_subtrees(&mut self) {
        let subtrees = self.bytes.div_ceil(LEAF_BYTES as u64).count_ones() as usize;
        if self.nodes.len() > subtrees && subtrees > 0 {
            let last = subtrees - 1;
            self.nodes[last].hash = merge(&self.nodes[last..]);
            self.nodes.truncate(subtrees);
        }
    }
}

impl<'a> VerifiedFrame<'a> {
    /// Where the frame starts in its message.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The bytes, which may be decrypted in place.
    pub fn into_bytes(self) -> &'a mut [u8] {
        self.data
    }
}
