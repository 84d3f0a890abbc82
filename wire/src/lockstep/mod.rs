//! Lockstep: verifying each piece of a message, as it arrives, against one signed BLAKE3 root.
//!
//! A message is cut into 1 KiB *leaves*, and a *fragment* is `2^scale` of them. The first page
//! holds a *proof*, and most fragments carry a *pair* of hashes, in the order that Lackman found:
//! each hash arrives just before it is needed.
//!
//! Everything here rests on one idea. At any position, the hashes that a reader trusts tile the
//! rest of the message, and their number is logarithmic: this is the *frontier*. The proof is the
//! frontier at position zero, and each pair splits one of its tiles in two. A frame of data and
//! the frontier after it are enough to verify that frame, to resume after it, and to rebuild every
//! pair in it.

mod hash;
mod prefix;
mod regroup;
mod shape;
mod subtree;
mod verifier;

pub use prefix::{Prefix, VerifiedFrame};
pub use regroup::{Regrouped, Regrouper};
pub use shape::{
    Node, carries_pair, fragment_count, frontier_spans, merge, proof_len, root_of, scale_proof,
};
pub use subtree::Subtree;
pub use verifier::Verifier;

/// A BLAKE3 root or chaining value.
pub type Hash = [u8; 32];

/// The hashes of a node's two children, left then right.
pub type Pair = [u8; 64];

/// The size of a leaf.
pub const LEAF_BYTES: usize = blake3::CHUNK_LEN;

/// The scale of the largest fragment, 128 MiB.
pub const MAX_SCALE: u32 = 17;

/// The longest message. Far more than any disk holds, and far from overflowing an offset in bits.
pub const MAX_MESSAGE_BYTES: u64 = 1 << 56;

/// The root that a first page implies for a message of `total_bytes`, or `None` if `body` cannot
/// be that message's first page at a scale of zero. `body` must have its trailing zeros.
pub fn first_page_root(total_bytes: u64, body: &[u8]) -> Option<Hash> {
    if Some(body.len()) != first_page_len(total_bytes) {
        None
    } else if total_bytes <= LEAF_BYTES as u64 {
        Some(blake3::hash(body).into())
    } else {
        Some(shape::proof_root(body.as_chunks().0))
    }
}

/// The full length of the first page's body at a scale of zero, or `None` for an impossible total.
pub fn first_page_len(total_bytes: u64) -> Option<usize> {
    match fragment_count(total_bytes, 0) {
        _ if total_bytes == 0 || total_bytes > MAX_MESSAGE_BYTES => None,
        1 => Some(total_bytes as usize),
        leaves => Some(proof_len(leaves) * size_of::<Hash>()),
    }
}

#[cfg(test)]
mod tests;
