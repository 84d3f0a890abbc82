//! Which cases of a series to read at once, and putting them in order as they come.

use std::collections::BTreeMap;
use std::time::Duration;

use mesa_serf_proto::host::Case;
use mesa_wire::Path;

use crate::error::Result;
use crate::read::ReadKey;
use crate::runtime::Timer;

/// How many cases of a backlog are read at once.
const MAX_WINDOW: u64 = 64;
/// How many reads may stay open past the end of a series.
const IDLE_WINDOW: u64 = 4;
/// Cases that come early wait for their turn, up to this much. Others are read again later.
const MAX_EARLY_BYTES: usize = 4 << 20;
/// A read that takes this much more than twice the quickest was waiting for its wave to exist.
const PROMPTNESS: Duration = Duration::from_millis(2);

pub(super) struct Window {
    due: Case,
    /// The last wave that is known to exist.
    latest: u64,
    /// How many cases to read at once beyond that.
    width: u64,
    quickest: Duration,
    slots: BTreeMap<Case, Slot>,

    pub(super) idle_check: Timer,
}

/// A case that has been read. It is decoded only in its turn, as a noun can be much the larger.
pub(super) struct ReadCase {
    pub(super) rift: u32,
    pub(super) path: Path,
    /// Empty if it is too large.
    pub(super) jam: Vec<u8>,
}

enum Slot {
    Reading(ReadKey),
    Ready(Result<ReadCase>),
}

impl Window {
    pub(super) fn new(due: Case, latest: u64) -> Self {
        let slots = BTreeMap::new();
        Self { due, latest, width: 1, quickest: Duration::MAX, slots, idle_check: Timer::default() }
    }

    /// The cases that should be under way and are not.
    pub(super) fn missing(&self) -> Vec<Case> {
        let first = self.due.number();
        let ahead = self.latest.saturating_sub(first).max(self.width - 1).min(MAX_WINDOW - 1);
        let later = (1..=ahead).filter_map(|step| first.checked_add(step)).map(Case::Wave);
        [self.due].into_iter().chain(later).filter(|case| !self.slots.contains_key(case)).collect()
    }

    pub(super) fn start(&mut self, case: Case, read: ReadKey) {
        self.slots.insert(case, Slot::Reading(read));
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = ReadKey> {
        self.slots.values().filter_map(Slot::read)
    }

    pub(super) fn due_read(&self) -> Option<ReadKey> {
        self.slots.get(&self.due)?.read()
    }

    /// Widens while new waves are there for the asking, and narrows when they must be waited for.
    pub(super) fn note_time(&mut self, case: Case, taken: Duration) {
        self.quickest = self.quickest.min(taken);
        if case.number() > self.latest {
            let was_there = taken <= self.quickest * 2 + PROMPTNESS;
            self.width =
                if was_there { self.width + 1 } else { self.width / 2 }.clamp(1, MAX_WINDOW);
        }
    }

    pub(super) fn is_due(&self, case: Case) -> bool {
        case == self.due
    }

    /// The jams that it holds.
    pub(super) fn held_bytes(&self) -> usize {
        let held =
            |slot: &Slot| if let Slot::Ready(Ok(found)) = slot { found.jam.len() } else { 0 };
        self.slots.values().map(held).sum()
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.held_bytes() + bytes <= MAX_EARLY_BYTES
    }

    /// Returns whether the case was awaited. One whose read was cancelled as it ended is not.
    pub(super) fn fill(&mut self, case: Case, outcome: Result<ReadCase>) -> bool {
        let slot = self.slots.get_mut(&case).filter(|slot| slot.read().is_some());
        slot.map(|slot| *slot = Slot::Ready(outcome)).is_some()
    }

    /// Leaves a case that there is no room for to be read again, and reads fewer at once.
    pub(super) fn put_off(&mut self, case: Case) {
        if self.slots.get(&case).and_then(Slot::read).is_some() {
            self.slots.remove(&case);
            (self.latest, self.width) = (0, 1);
        }
    }

    pub(super) fn take_due(&mut self) -> Option<(Case, Result<ReadCase>)> {
        let slot = self.slots.first_entry().filter(|slot| *slot.key() == self.due)?;
        let is_ready = matches!(slot.get(), Slot::Ready(_));
        let (case, Slot::Ready(outcome)) = is_ready.then(|| slot.remove_entry())? else {
            return None;
        };
        self.due = Case::Wave(case.number().saturating_add(1));
        Some((case, outcome))
    }

    /// The case that is due, if the window is too wide to idle.
    pub(super) fn due_if_wide(&self) -> Option<Case> {
        (self.slots.len() as u64 > IDLE_WINDOW).then_some(self.due)
    }

    /// Narrows the window if that case is still due and may not exist. Gives the reads to cancel.
    pub(super) fn narrow(&mut self, due: Case) -> Vec<ReadKey> {
        let has_later = self.slots.values().any(|slot| slot.read().is_none());
        if self.due != due || due.number() <= self.latest || has_later {
            return Vec::new();
        }
        self.width = 1;
        let spare = self.slots.split_off(&Case::Wave(due.number().saturating_add(IDLE_WINDOW)));
        spare.values().filter_map(Slot::read).collect()
    }
}

impl Slot {
    fn read(&self) -> Option<ReadKey> {
        if let Self::Reading(read) = self { Some(*read) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Cause;

    #[test]
    fn a_case_that_comes_twice_does_not_block_those_after_it() {
        let mut window = Window::new(Case::Wave(1), 2);
        window.missing().into_iter().zip(1..).for_each(|(case, read)| window.start(case, read));
        let due = [1, 1, 2].map(|number| {
            window.fill(Case::Wave(number), Err(Cause::Value.says("text")));
            window.take_due().map(|(case, _)| case.number())
        });
        assert_eq!(due, [Some(1), None, Some(2)]);
    }
}
