//! A message file: the message as it goes on the wire, then the upper part of its tree.
//!
//! The tree starts at the next page boundary, and has one entry for each block: the block's left
//! edge, then the hash of the one node that divides where the block starts. Any block, with all
//! its pairs, then costs one read of its bytes and a few small ones. A message of one block has no
//! tree.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use mesa_arena::{ALIGNMENT, Arena};
use mesa_serf_proto::pipe::{Authenticator, BLOCK_BYTES, BLOCK_SCALE, Head};
use mesa_wire::lockstep::{self, Hash, Node, Pair, Subtree};

use crate::crypto::Cipher;
use crate::disk::{Bytes, DiskFile, MemoryFile};
use crate::error::damaged;
use crate::keys::Outbound;

/// Ends an encrypted message, so that it loses no trailing zeros as an atom.
pub(crate) const CIPHERTEXT_END: u8 = 1;

pub(super) const BLOCK_LEAVES: u64 = 1 << BLOCK_SCALE;
/// The arena for a block, and the pairs of its leaves.
pub(crate) const BLOCK_REGIONS: [usize; 2] = [BLOCK_BYTES, size_of::<Pair>() << BLOCK_SCALE];
const HASH_BYTES: u64 = size_of::<Hash>() as u64;
const EDGE_HASHES: u64 = BLOCK_SCALE as u64 + 1;
const ENTRY_BYTES: u64 = (EDGE_HASHES + 1) * HASH_BYTES;

/// A message that is ready to be served. Whatever is read from it is checked against `root`.
#[derive(Clone)]
pub(crate) struct Message {
    pub(super) file: Arc<dyn DiskFile>,
    pub(super) total_bytes: u64,
    pub(super) root: Hash,
}

/// Where the tree entry of a block starts.
pub(super) fn edge_offset(total_bytes: u64, block: u64) -> u64 {
    total_bytes.next_multiple_of(ALIGNMENT as u64) + block * ENTRY_BYTES
}

/// Where the hash of the node that divides at the start of `block` is.
pub(super) fn parent_offset(total_bytes: u64, block: u64) -> u64 {
    edge_offset(total_bytes, block) + EDGE_HASHES * HASH_BYTES
}

impl Message {
    /// The message for a jam of at most one block.
    pub(crate) fn of_jam(mut jam: Vec<u8>, cipher: Option<&Cipher>) -> Self {
        if let Some(cipher) = cipher {
            cipher.apply(0, &mut jam);
            jam.push(CIPHERTEXT_END);
        }
        let (total_bytes, root) = (jam.len() as u64, blake3::hash(&jam).into());
        Self { file: Arc::new(MemoryFile::new(jam)), total_bytes, root }
    }

    pub(crate) fn root(&self) -> &Hash {
        &self.root
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub(crate) fn head(&self, outbound: &Outbound) -> io::Result<Head> {
        Ok(Head { body: self.first_page_body()?, ..self.bare_head(outbound) })
    }

    /// The message if it is one leaf, and otherwise its proof.
    pub(super) fn first_page_body(&self) -> io::Result<Vec<u8>> {
        let (total_bytes, authenticator) = (self.total_bytes, Authenticator::Mac([0; 16]));
        let mut head = Head { total_bytes, authenticator, body: Vec::new() };
        let proof = if self.total_bytes > BLOCK_BYTES as u64 {
            self.frontier(0)?
        } else {
            head.body = vec![0; self.total_bytes as usize];
            self.file.read_at(0, &mut head.body)?;
            if head.is_whole() { Vec::new() } else { Subtree::new(0, &head.body).edge(0) }
        };
        if !head.is_whole() {
            head.body = proof.iter().flat_map(|node| node.hash).collect();
        }
        if head.root() == Some(self.root) { Ok(head.body) } else { Err(damaged("a stored value")) }
    }

    /// The first page without its body, which is all that goes with a block.
    pub(crate) fn bare_head(&self, outbound: &Outbound) -> Head {
        Head {
            total_bytes: self.total_bytes,
            authenticator: outbound.vouch(&self.root),
            body: Vec::new(),
        }
    }

    /// Reads a block and its pairs into `arena`. Returns its length, or `None` past the end.
    pub(crate) fn read_block(&self, block: u64, arena: &mut Arena) -> io::Result<Option<u32>> {
        let Some(start) =
            block.checked_mul(BLOCK_BYTES as u64).filter(|&start| start < self.total_bytes)
        else {
            return Ok(None);
        };
        let [data, pairs] = arena.regions_mut();
        let data = &mut data[..(self.total_bytes - start).min(BLOCK_BYTES as u64) as usize];
        self.file.read_at(start, data)?;

        let first_leaf = block * BLOCK_LEAVES;
        let (tree, frontier) = self.check_block(first_leaf, data)?;
        let leaves = lockstep::fragment_count(self.total_bytes, 0);
        for (leaf, out) in (first_leaf..leaves).zip(pairs.as_chunks_mut().0) {
            *out = tree.pair(leaf, &frontier, leaves).unwrap_or([0; 64]);
        }
        Ok(Some(data.len() as u32))
    }

    /// Reads from `offset` to the end of its block, and gives the frontier there.
    pub(crate) fn read_frame(&self, offset: u64) -> io::Result<(Vec<u8>, Vec<Hash>)> {
        let block = offset / BLOCK_BYTES as u64;
        let start = block * BLOCK_BYTES as u64;
        let mut data = vec![0; (self.total_bytes - start).min(BLOCK_BYTES as u64) as usize];
        self.file.read_at(start, &mut data)?;
        let (_, frontier) = self.check_block(block * BLOCK_LEAVES, &data)?;
        data.drain(..(offset - start) as usize);
        Ok((data, frontier.iter().map(|node| node.hash).collect()))
    }

    /// The jam, if it is under `cipher`. Each read of it is checked against the root.
    pub(crate) fn into_jam(self, cipher: Option<Cipher>) -> Bytes {
        Bytes::new(self.total_bytes - u64::from(cipher.is_some()), move |start, out| {
            let mut filled = 0;
            while filled < out.len() {
                let (frame, _) = self.read_frame(start + filled as u64)?;
                let count = frame.len().min(out.len() - filled);
                out[filled..][..count].copy_from_slice(&frame[..count]);
                filled += count;
            }
            cipher.iter().for_each(|cipher| cipher.apply(start, out));
            Ok(())
        })
    }

    /// A block's tree and the frontier after it, if they lead to the root.
    fn check_block(&self, first_leaf: u64, data: &[u8]) -> io::Result<(Subtree, Vec<Node>)> {
        let tree = Subtree::new(first_leaf, data);
        let frontier = self.frontier(first_leaf + BLOCK_LEAVES)?;
        let nodes = [&self.before(first_leaf)?[..], &tree.edge(0), &frontier].concat();
        if lockstep::root_of(&nodes).unwrap_or_else(|| blake3::hash(data).into()) != self.root {
            return Err(damaged("a stored value"));
        }
        Ok((tree, frontier))
    }

    /// The nodes that tile the message up to a block's `first_leaf`: one for each bit of it.
    fn before(&self, first_leaf: u64) -> io::Result<Vec<Node>> {
        let widths =
            (0..u64::BITS).rev().map(|bit| first_leaf & 1 << bit).filter(|&width| width > 0);
        widths
            .map(|width| (first_leaf & !(2 * width - 1), width))
            .map(|(start, width)| self.node(start..start + width))
            .collect()
    }

    fn frontier(&self, first_leaf: u64) -> io::Result<Vec<Node>> {
        let spans =
            lockstep::frontier_spans(first_leaf, lockstep::fragment_count(self.total_bytes, 0));
        spans.into_iter().map(|span| self.node(span)).collect()
    }

    /// The node over `leaves`, which are several blocks, a whole one, or part of one's left edge.
    fn node(&self, leaves: Range<u64>) -> io::Result<Node> {
        let (block, within) = (leaves.start / BLOCK_LEAVES, leaves.start % BLOCK_LEAVES);
        let count = leaves.end - leaves.start;
        if count > BLOCK_LEAVES {
            let middle = (leaves.start + count.next_power_of_two() / 2) / BLOCK_LEAVES;
            let mut hash = Hash::default();
            self.file.read_at(parent_offset(self.total_bytes, middle), &mut hash)?;
            return Ok(Node { start: leaves.start, hash });
        }
        // Edge hash `i` starts at leaf `2^(i-1)` of its block, and the first at leaf zero.
        let first = within.checked_ilog2().map_or(0, |bit| bit + 1);
        let end = lockstep::proof_len(within + count) as u32;
        let mut hashes = vec![Hash::default(); (end - first) as usize];
        let offset = edge_offset(self.total_bytes, block) + u64::from(first) * HASH_BYTES;
        self.file.read_at(offset, hashes.as_flattened_mut())?;
        let edge: Vec<Node> = (first..)
            .zip(hashes)
            .map(|(index, hash)| Node { start: (1 << index) / 2, hash })
            .collect();
        Ok(Node { start: leaves.start, hash: lockstep::merge(&edge) })
    }
}
