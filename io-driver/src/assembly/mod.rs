//! Putting fragments that come in any order into verified frames.

mod slots;

use std::collections::VecDeque;
use std::ops::Range;

use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::MAX_FRAGMENT_SCALE;
use mesa_wire::lockstep::{self, Hash, LEAF_BYTES, Pair, Verifier};
use mesa_wire::packet::{Auth, Data};
use mesa_wire::run::{Layout, Portion};
pub(crate) use slots::Slot;
use slots::Slots;

/// Leaves are verified in multiples of this, the most that one vector instruction hashes.
const VECTOR_LEAVES: u64 = 16;

/// The scale of that many.
pub(crate) const VECTOR_SCALE: u32 = VECTOR_LEAVES.ilog2();

/// The frames of one message that are not yet whole.
pub(crate) struct Assembly {
    total_bytes: u64,
    leaves: u64,
    frame_scale: u32,
    /// Leaves are verified in fragments of this scale, whatever size they come in.
    scale: u32,
    verifier: Verifier,
    /// The verifier as it was at the start of the first open frame.
    verifier_at_frame: Verifier,
    frames: VecDeque<Frame>,
    slots: Slots,
    /// Every leaf from the verifier's position up to this one is here, unverified.
    contiguous_end: u64,
}

/// Its arena holds the bytes, then a pair for each fragment.
struct Frame {
    leaves: Range<u64>,
    arena: Arena,
}

/// What verifying the leaves that are in order found.
pub(crate) enum Finding {
    /// A frame is whole.
    Frame { arena: Arena, bytes: u32, frontier: Vec<Hash> },
    /// This fragment or its pair is false, and is missing again.
    Forgery { leaves: Range<u64>, source: u8 },
}

/// How soon leaves that are in order are verified.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Once there are enough to fill the vector unit.
    Batched,
    /// At once, since someone waits for each.
    AtOnce,
}

impl Assembly {
    /// Starts at `offset`, where the trusted hashes are `frontier`. It takes fragments of up to
    /// `scale` if it can, and a frontier that was left by large fragments sets a least scale.
    pub(crate) fn new(
        total_bytes: u64,
        offset: u64,
        frontier: &[Hash],
        frame_bytes: usize,
        scale: u32,
    ) -> Option<Self> {
        let (leaves, leaf) = (lockstep::fragment_count(total_bytes, 0), offset / LEAF_BYTES as u64);
        let (largest, frame_scale) =
            (largest_scale(leaf, leaves), (frame_bytes / LEAF_BYTES).ilog2());
        let scale = (scale.min(largest).min(frame_scale)..=largest.min(MAX_FRAGMENT_SCALE))
            .find(|&scale| frontier_len(total_bytes, leaf, scale) <= frontier.len())?;
        let verifier = verifier_at(total_bytes, leaf, frontier, scale)?;
        Some(Self {
            total_bytes,
            leaves,
            frame_scale: frame_scale.max(scale),
            scale,
            contiguous_end: leaf,
            verifier_at_frame: verifier.clone(),
            verifier,
            frames: VecDeque::new(),
            slots: Slots::new(leaf),
        })
    }

    pub(crate) fn scale(&self) -> u32 {
        self.scale
    }

    pub(crate) fn layout(&self) -> Layout {
        Layout { total_bytes: self.total_bytes, scale: self.scale }
    }

    /// Verifies fragments of `scale` from now on, if that is larger and this is a place to change.
    /// They need fewer pairs, but there is no way back.
    pub(crate) fn coarsen(&mut self, scale: u32) -> Option<()> {
        let steps = scale.checked_sub(self.scale).filter(|&steps| steps > 0)?;
        let coarsened = |verifier: &Verifier| {
            let leaf = verifier.position() << self.scale;
            let is_possible = scale <= largest_scale(leaf, self.leaves).min(self.frame_scale);
            is_possible.then(|| verifier_at(self.total_bytes, leaf, &verifier.frontier(), scale))?
        };
        (self.verifier, self.verifier_at_frame) =
            (coarsened(&self.verifier)?, coarsened(&self.verifier_at_frame)?);
        self.scale = scale;
        for frame in &mut self.frames {
            let [_, pairs] = frame.arena.regions_mut();
            let pairs: &mut [Pair] = pairs.as_chunks_mut().0;
            for fragment in 0..pairs.len().div_ceil(1 << scale) {
                pairs[fragment] = pairs[fragment << steps];
            }
        }
        Some(())
    }

    /// What a frame of `bytes` counts against the pool.
    pub(crate) fn frame_cost(bytes: usize) -> usize {
        Pool::cost(region_lengths(bytes))
    }

    /// Whether the whole message is at most one frame.
    pub(crate) fn is_small(&self) -> bool {
        self.leaves <= 1 << self.frame_scale
    }

    pub(crate) fn leaves(&self) -> u64 {
        self.leaves
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.verified_leaves() == self.leaves
    }

    pub(crate) fn verified_leaves(&self) -> u64 {
        (self.verifier.position() << self.scale).min(self.leaves)
    }

    pub(crate) fn open_frames(&self) -> usize {
        self.frames.len()
    }

    /// The most that any one of its frames counts against the pool.
    pub(crate) fn cost(&self) -> usize {
        Self::frame_cost(self.total_bytes.min((LEAF_BYTES as u64) << self.frame_scale) as usize)
    }

    pub(crate) fn open_bytes(&self) -> usize {
        self.frames.len() * self.cost()
    }

    /// The first leaf of the last open frame.
    pub(crate) fn last_frame_start(&self) -> Option<u64> {
        self.frames.back().map(|frame| frame.leaves.start)
    }

    /// The frame that is being verified, and its first leaf.
    pub(crate) fn first_frame(&self) -> Option<(u64, &Arena)> {
        self.frames.front().map(|frame| (frame.leaves.start, &frame.arena))
    }

    /// The leaf after the last that there is room for.
    pub(crate) fn end(&self) -> u64 {
        self.frames.back().map_or(self.verified_leaves(), |frame| frame.leaves.end)
    }

    /// Whether the message goes on past the open frames, with a frame that starts below `limit`.
    pub(crate) fn has_more_below(&self, limit_bytes: u64) -> bool {
        self.end() < self.leaves && self.end() * (LEAF_BYTES as u64) < limit_bytes
    }

    /// Opens the next frame, and returns whether the pool had room.
    pub(crate) fn open_frame(&mut self, pool: &Pool) -> bool {
        let start = self.end();
        let end = (((start >> self.frame_scale) + 1) << self.frame_scale).min(self.leaves);
        let bytes = (end * LEAF_BYTES as u64).min(self.total_bytes) - start * LEAF_BYTES as u64;
        let Some(arena) = pool.take(region_lengths(bytes as usize)) else { return false };
        self.reach_to(end);
        self.frames.push_back(Frame { leaves: start..end, arena });
        true
    }

    /// Gives a slot to each leaf below `end`, though it may have no frame yet.
    #[inline]
    pub(crate) fn reach_to(&mut self, end: u64) {
        if end > self.slots.end() {
            self.slots.end_at(end);
        }
    }

    /// Forgets the leaves that have no frame.
    pub(crate) fn retract(&mut self) {
        self.slots.end_at(self.end());
    }

    /// Gives back every open frame, to be fetched again.
    pub(crate) fn release(&mut self) {
        self.frames.clear();
        self.verifier = self.verifier_at_frame.clone();
        self.contiguous_end = self.verified_leaves();
        self.retract();
    }

    /// Gives back the last open frame, likewise.
    pub(crate) fn release_last(&mut self) {
        if self.frames.len() > 1 {
            drop(self.frames.pop_back())
        } else {
            self.release()
        }
        self.retract();
    }

    /// Where `leaf` stands, if it is in an open frame or has been reached to.
    #[inline]
    pub(crate) fn slot(&self, leaf: u64) -> Option<Slot> {
        self.slots.get(leaf)
    }

    #[inline]
    pub(crate) fn set_slot(&mut self, leaf: u64, slot: Slot) {
        self.slots.set(leaf, slot);
    }

    /// Keeps a page of an open frame, unverified, and returns whether it has the right shape.
    #[inline]
    pub(crate) fn store(&mut self, leaf: u64, data: &Data<'_>, source: u8) -> bool {
        let Some((frame, index)) = self.locate(leaf) else { return false };
        let [bytes, pairs] = self.frames[frame].arena.regions_mut();
        mesa_arena::prefetch_after(bytes, index * LEAF_BYTES, LEAF_BYTES);
        let end = bytes.len().min((index + 1) * LEAF_BYTES);
        let room = &mut bytes[index * LEAF_BYTES..end];
        if data.total_bytes != self.total_bytes || data.body.len() > room.len() {
            return false;
        }
        match (data.auth, lockstep::carries_pair(leaf, self.leaves)) {
            _ if leaf.trailing_zeros() < self.scale => {}
            (Auth::Pair(pair), true) => pairs.as_chunks_mut().0[index >> self.scale] = *pair,
            (Auth::Pair(_), false) | (_, true) => return false,
            _ => {}
        }
        let (body, trailing_zeros) = room.split_at_mut(data.body.len());
        body.copy_from_slice(data.body);
        if !trailing_zeros.is_empty() {
            trailing_zeros.fill(0);
        }
        self.slots.set(leaf, Slot::Here { source });
        true
    }

    /// Keeps what a slice has of a leaf in an open frame, unverified. Returns whether the leaf is now
    /// whole. The slice's scale must be no larger than ours.
    #[inline]
    pub(crate) fn store_portion(&mut self, portion: &Portion, body: &[u8], source: u8) -> bool {
        let Some((frame, index)) = self.locate(portion.leaf) else { return false };
        let [bytes, pairs] = self.frames[frame].arena.regions_mut();
        let [of_pair, of_leaf] = portion.ranges();
        let (pair, leaf) = body.split_at(of_pair.len());
        if !pair.is_empty() && portion.leaf.trailing_zeros() >= self.scale {
            pairs[(index >> self.scale) * size_of::<Pair>()..][of_pair].copy_from_slice(pair);
        }
        mesa_arena::prefetch_after(bytes, index * LEAF_BYTES + of_leaf.start, leaf.len());
        bytes[index * LEAF_BYTES..][of_leaf].copy_from_slice(leaf);
        self.slots.add(portion, source)
    }

    /// Writes leaves of one open frame, and leaves their slots to the caller.
    pub(crate) fn put_bytes(&mut self, leaf: u64, data: &[u8]) {
        if let Some((frame, index)) = self.locate(leaf) {
            let bytes = &mut self.frames[frame].arena.bytes_mut()[index * LEAF_BYTES..];
            bytes[..data.len()].copy_from_slice(data);
        }
    }

    pub(crate) fn put_pair(&mut self, leaf: u64, pair: &Pair) {
        if let Some((frame, index)) = self.locate(leaf) {
            let [_, pairs] = self.frames[frame].arena.regions_mut();
            pairs.as_chunks_mut().0[index >> self.scale] = *pair;
        }
    }

    /// Verifies what is now in order. Call it until it finds nothing.
    pub(crate) fn verify(&mut self, pace: Pace) -> Option<Finding> {
        let Range { start, end } = self.frames.front()?.leaves;
        while self.contiguous_end < end
            && matches!(self.slot(self.contiguous_end), Some(Slot::Here { .. }))
        {
            self.contiguous_end += 1;
        }
        let from = self.verified_leaves();
        let ready = self.contiguous_end - from;
        let step = match pace {
            _ if self.contiguous_end == end => 1,
            Pace::Batched => VECTOR_LEAVES.max(1 << self.scale),
            Pace::AtOnce => 1 << self.scale,
        };
        let count = ready - ready % step;
        if count == 0 {
            return None;
        }

        let [bytes, pairs] = self.frames[0].arena.regions();
        let indices = (from - start) as usize..(from - start + count) as usize;
        let data = &bytes[indices.start * LEAF_BYTES..bytes.len().min(indices.end * LEAF_BYTES)];
        let frame_bytes = bytes.len() as u32;
        let fragments = indices.start >> self.scale..indices.end.div_ceil(1 << self.scale);
        self.verifier.verify(data, &pairs.as_chunks().0[fragments]);
        let leaf = self.verified_leaves();
        if leaf < from + count {
            let Some(Slot::Here { source }) = self.slot(leaf) else { return None };
            let leaves = leaf..end.min(leaf + (1 << self.scale));
            leaves.clone().for_each(|leaf| self.discard(leaf));
            return Some(Finding::Forgery { leaves, source });
        }
        let Frame { arena, .. } = self.frames.pop_front_if(|_| from + count == end)?;
        self.slots.start_at(end);
        self.verifier_at_frame = self.verifier.clone();
        Some(Finding::Frame { arena, bytes: frame_bytes, frontier: self.verifier.frontier() })
    }

    /// Forgets an unverified leaf.
    pub(crate) fn discard(&mut self, leaf: u64) {
        self.set_slot(leaf, Slot::Missing);
        self.contiguous_end = self.contiguous_end.min(leaf);
    }

    #[inline]
    fn locate(&self, leaf: u64) -> Option<(usize, usize)> {
        let first = self.frames.front()?.leaves.start >> self.frame_scale;
        let frame = usize::try_from((leaf >> self.frame_scale).checked_sub(first)?).ok()?;
        let leaves = &self.frames.get(frame)?.leaves;
        leaves.contains(&leaf).then(|| (frame, (leaf - leaves.start) as usize))
    }
}

/// A fragment must start at `leaf`, and must not be the whole message.
fn largest_scale(leaf: u64, leaves: u64) -> u32 {
    leaf.trailing_zeros().min((leaves - 1).max(1).ilog2())
}

fn frontier_len(total_bytes: u64, leaf: u64, scale: u32) -> usize {
    lockstep::frontier_spans(leaf >> scale, lockstep::fragment_count(total_bytes, scale)).len()
}

/// A verifier of fragments of `scale`, from the frontier that those or smaller ones leave at `leaf`.
fn verifier_at(total_bytes: u64, leaf: u64, frontier: &[Hash], scale: u32) -> Option<Verifier> {
    let frontier = match frontier.len().checked_sub(frontier_len(total_bytes, leaf, scale))? {
        0 => frontier.to_vec(),
        excess if excess <= scale as usize && excess < frontier.len() => {
            lockstep::scale_proof(frontier, excess as u32)
        }
        _ => return None,
    };
    Verifier::resume(total_bytes, scale, leaf >> scale, &frontier)
}

fn region_lengths(bytes: usize) -> [usize; 2] {
    [bytes, bytes.div_ceil(LEAF_BYTES) * size_of::<Pair>()]
}
