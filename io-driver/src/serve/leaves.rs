//! A set of the leaves of one block.

use std::ops::{BitAnd, BitOr, Range, Sub};

use mesa_serf_proto::pipe::BLOCK_SCALE;

pub(super) const BLOCK_LEAVES: u64 = 1 << BLOCK_SCALE;
const WORDS: usize = BLOCK_LEAVES as usize / 64;

/// Leaves are counted from the start of their block. A first page counts as leaf zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Leaves([u64; WORDS]);

impl Leaves {
    /// The first `count` leaves.
    pub(super) fn below(count: u64) -> Self {
        Self(std::array::from_fn(|word| match count.saturating_sub(word as u64 * 64) {
            bits @ ..64 => (1 << bits) - 1,
            _ => u64::MAX,
        }))
    }

    /// Adds the `2^scale` leaves, at most 32, of the fragment that starts at `leaf`.
    #[inline]
    pub(super) fn insert(&mut self, leaf: u64, scale: u32) {
        self.0[word(leaf)] |= mask(leaf, scale);
    }

    #[inline]
    pub(super) fn remove(&mut self, leaf: u64, scale: u32) {
        self.0[word(leaf)] &= !mask(leaf, scale);
    }

    #[inline]
    pub(super) fn contains(&self, leaf: u64) -> bool {
        self.0[word(leaf)] & mask(leaf, 0) != 0
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub(super) fn len(&self) -> u32 {
        self.0.iter().map(|bits| bits.count_ones()).sum()
    }

    /// The first leaf of each fragment of `2^scale` that has a leaf in the set, in order.
    #[inline]
    pub(super) fn fragments(mut self, scale: u32) -> impl Iterator<Item = u64> + Clone {
        let mut words: Range<usize> = 0..WORDS;
        std::iter::from_fn(move || {
            words.start = words.clone().find(|&word| self.0[word] != 0)?;
            let leaf = words.start as u64 * 64 + u64::from(self.0[words.start].trailing_zeros());
            let first = leaf >> scale << scale;
            self.remove(first, scale);
            Some(first)
        })
    }

    fn combine(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| join(self.0[word], other.0[word])))
    }
}

impl BitAnd for Leaves {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |one, other| one & other)
    }
}

impl BitOr for Leaves {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |one, other| one | other)
    }
}

impl Sub for Leaves {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |one, other| one & !other)
    }
}

#[inline]
fn word(leaf: u64) -> usize {
    (leaf / 64) as usize % WORDS
}

#[inline]
fn mask(leaf: u64, scale: u32) -> u64 {
    ((1 << (1 << scale)) - 1) << (leaf % 64)
}
