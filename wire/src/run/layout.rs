//! What slices are cut from: a *record* for each leaf, back to back.
//!
//! A record is the leaf's pair and then the leaf. Only a leaf that starts a fragment has its pair
//! there, so a reader that verifies large fragments is spared most of the hashes. Offsets in a record
//! are the same either way: the pair is at 0, and the leaf at 64.

use std::ops::Range;

use crate::lockstep::{self, LEAF_BYTES, Pair};

const PAIR_BYTES: usize = size_of::<Pair>();

/// The records of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The length of the message.
    pub total_bytes: u64,
    /// Its fragments are `2^scale` leaves.
    pub scale: u32,
}

/// A byte of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Whose record.
    pub leaf: u64,
    /// Where in it.
    pub offset: u16,
}

/// As much of one record as one slice holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Portion {
    /// Whose record.
    pub leaf: u64,
    /// Which of its bytes.
    pub offsets: Range<u16>,
    /// Whether it starts where the record does.
    pub is_head: bool,
    /// Whether it ends where the record does.
    pub is_tail: bool,
}

impl Layout {
    /// The offsets in the record of `leaf`. There are none past the end of the message.
    #[inline]
    pub fn record(self, leaf: u64) -> Range<u16> {
        let rest = self.total_bytes.saturating_sub(leaf.saturating_mul(LEAF_BYTES as u64));
        let has_pair = leaf.trailing_zeros() >= self.scale
            && lockstep::carries_pair(leaf, lockstep::fragment_count(self.total_bytes, 0));
        let start = if has_pair { 0 } else { PAIR_BYTES as u16 };
        start..PAIR_BYTES as u16 + rest.min(LEAF_BYTES as u64) as u16
    }

    /// Where the record of `leaf` starts.
    #[inline]
    pub fn start_of(self, leaf: u64) -> Place {
        Place { leaf, offset: self.record(leaf).start }
    }

    /// Takes what lies at `place`, up to `most` bytes and the end of its record, and moves past that.
    /// There is nothing at a place that is in no record.
    #[inline]
    pub fn take(self, place: &mut Place, most: usize) -> Option<Portion> {
        let (Place { leaf, offset }, record) = (*place, self.record(place.leaf));
        if most == 0 || !record.contains(&offset) {
            return None;
        }
        let end = offset + most.min((record.end - offset).into()) as u16;
        let (is_head, is_tail) = (offset == record.start, end == record.end);
        *place = if is_tail { self.start_of(leaf + 1) } else { Place { leaf, offset: end } };
        Some(Portion { leaf, offsets: offset..end, is_head, is_tail })
    }
}

impl Portion {
    /// Which bytes of the pair it has, and then which of the leaf.
    #[inline]
    pub fn ranges(&self) -> [Range<usize>; 2] {
        let [start, end] = [self.offsets.start, self.offsets.end].map(usize::from);
        let in_leaf = |offset: usize| offset.saturating_sub(PAIR_BYTES);
        [start.min(PAIR_BYTES)..end.min(PAIR_BYTES), in_leaf(start)..in_leaf(end)]
    }
}
