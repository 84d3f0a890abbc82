//! Where each leaf stands, from the first open frame to the last leaf that is awaited.

use std::collections::VecDeque;

use mesa_wire::run::Portion;

/// Where one leaf stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    /// No peek for it is out.
    Missing,
    /// A peek is out, and `ticket` finds it in the flight of `source`.
    Asked { source: u8, ticket: u16 },
    /// It came from `source`.
    Here { source: u8 },
}

pub(super) struct Slots {
    first_leaf: u64,
    slots: VecDeque<(Slot, Piece)>,
}

/// What has come of a record that two slices share.
#[derive(Clone, Copy)]
enum Piece {
    None,
    Head { end: u16 },
    Tail { start: u16 },
}

impl Slots {
    pub(super) fn new(first_leaf: u64) -> Self {
        Self { first_leaf, slots: VecDeque::new() }
    }

    pub(super) fn end(&self) -> u64 {
        self.first_leaf + self.slots.len() as u64
    }

    #[inline]
    pub(super) fn get(&self, leaf: u64) -> Option<Slot> {
        self.slots.get(self.index_of(leaf)?).map(|&(slot, _)| slot)
    }

    #[inline]
    pub(super) fn set(&mut self, leaf: u64, slot: Slot) {
        if let Some(entry) = self.index_of(leaf).and_then(|index| self.slots.get_mut(index)) {
            *entry = (slot, Piece::None);
        }
    }

    /// Notes a portion from `source`, and returns whether its leaf is now whole.
    #[inline]
    pub(super) fn add(&mut self, portion: &Portion, source: u8) -> bool {
        let entry = self.index_of(portion.leaf).and_then(|index| self.slots.get_mut(index));
        let Some((slot, piece)) = entry else { return false };
        let (start, end) = (portion.offsets.start, portion.offsets.end);
        let has_start = portion.is_head || matches!(*piece, Piece::Head { end } if end >= start);
        let has_end = portion.is_tail || matches!(*piece, Piece::Tail { start } if start <= end);
        match (has_start, has_end) {
            (true, true) => *slot = Slot::Here { source },
            (true, false) => *piece = Piece::Head { end },
            (false, true) => *piece = Piece::Tail { start },
            (false, false) => {}
        }
        has_start && has_end
    }

    /// Adds or drops slots at the back.
    pub(super) fn end_at(&mut self, leaf: u64) {
        self.slots.resize((leaf - self.first_leaf) as usize, (Slot::Missing, Piece::None));
        // A download may wait a long time for its next frame.
        if self.slots.is_empty() {
            self.slots = VecDeque::new();
        }
    }

    /// Drops slots at the front.
    pub(super) fn start_at(&mut self, leaf: u64) {
        self.slots.drain(..(leaf - self.first_leaf) as usize);
        self.first_leaf = leaf;
        self.end_at(self.end());
    }

    #[inline]
    fn index_of(&self, leaf: u64) -> Option<usize> {
        leaf.checked_sub(self.first_leaf)?.try_into().ok()
    }
}
