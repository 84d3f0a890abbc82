//! What a series keeps, and which numbers it has used.
//!
//! A series' record outlives its values, and its numbers only rise. That alone keeps a deleted
//! case from being bound again, so a deleted case leaves nothing behind.

use mesa_serf_proto::host::{Case, Span};
use serde::{Deserialize, Serialize};

use crate::error::{Cause, Result};
use crate::records::{Kind, Record};
use crate::store::BindingKey;

const DEFAULT_WAVES_KEPT: u64 = 65_536;
/// The rock before the newest is kept too, for whoever is still reading it.
const ROCKS_KEPT: usize = 2;

/// What to append, with the number that it must have if the host gave one.
#[derive(Clone, Copy)]
pub(crate) enum NewCase {
    Wave(Option<u64>),
    Rock(Option<u64>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SeriesRecord {
    pub(super) waves_kept: u64,
    oldest: u64,
    latest: u64,
    /// Waves from here up to `oldest` are deleted, but still take up space.
    unswept: u64,
    /// The rocks that take up space, oldest first, of which the last `rocks_kept` are not deleted.
    rocks: Vec<u64>,
    rocks_kept: usize,
    /// The lowest number that a new rock may have.
    next_rock: u64,
    /// The rifts that its values were bound under.
    pub(super) rifts: [u32; 2],
    /// The number that its group last had, if it has one.
    pub(super) group: u64,
}

impl Record for SeriesRecord {
    const KIND: Kind = Kind::Series;
    type Key = BindingKey;
}

impl SeriesRecord {
    pub(super) fn new(rifts: [u32; 2]) -> Self {
        Self {
            waves_kept: DEFAULT_WAVES_KEPT,
            oldest: 1,
            latest: 0,
            unswept: 1,
            rocks: Vec::new(),
            rocks_kept: 0,
            next_rock: 0,
            rifts,
            group: 0,
        }
    }

    pub(super) fn span(&self) -> Span {
        let rock = self.rocks.last().copied().filter(|_| self.rocks_kept > 0);
        Span { oldest: self.oldest, latest: self.latest, rock }
    }

    pub(super) fn keeps_rock(&self, number: u64) -> bool {
        self.rocks[self.deleted_rocks()..].contains(&number)
    }

    pub(super) fn has_passed_rock(&self, number: u64) -> bool {
        number < self.next_rock
    }

    pub(super) fn next_case(&self, wanted: NewCase) -> Result<Case> {
        match wanted {
            NewCase::Wave(number) => self.next_wave(number),
            NewCase::Rock(number) => self.next_rock(number),
        }
    }

    pub(super) fn add(&mut self, case: Case) {
        match case {
            Case::Wave(number) => self.latest = number,
            Case::Rock(number) => {
                self.rocks.push(number);
                (self.rocks_kept, self.next_rock) =
                    (ROCKS_KEPT.min(self.rocks_kept + 1), number + 1);
            }
        }
    }

    /// Adds a case that is bound, unless it is known.
    pub(super) fn pass(&mut self, case: Case) {
        match case {
            Case::Wave(number) if self.latest == 0 => {
                (self.oldest, self.unswept, self.latest) = (number, number, number);
            }
            Case::Wave(number) if number <= self.latest => {}
            Case::Rock(number) if self.has_passed_rock(number) => {}
            case => self.add(case),
        }
    }

    pub(super) fn clear(&mut self) {
        (self.oldest, self.rocks_kept) = (self.latest + 1, 0);
    }

    /// Waves after the newest rock stay, or no reader could get from there to the present.
    pub(super) fn apply_retention(&mut self) {
        let expired = self.latest.saturating_sub(self.waves_kept);
        self.oldest = self.oldest.max(expired.min(self.span().rock.unwrap_or(u64::MAX)) + 1);
    }

    /// The cases that are deleted but still take up space.
    pub(super) fn unswept(&self) -> impl Iterator<Item = Case> {
        let rocks = self.rocks[..self.deleted_rocks()].iter().copied().map(Case::Rock);
        rocks.chain((self.unswept..self.oldest).map(Case::Wave))
    }

    pub(super) fn note_swept(&mut self, case: Case) {
        match case {
            Case::Rock(number) => self.rocks.retain(|&rock| rock != number),
            Case::Wave(number) => self.unswept = number + 1,
        }
    }

    fn deleted_rocks(&self) -> usize {
        self.rocks.len() - self.rocks_kept
    }

    fn next_wave(&self, wanted: Option<u64>) -> Result<Case> {
        let next = self.latest + 1;
        match wanted {
            Some(number) if number != next => {
                let cause = if number < next { Cause::Taken } else { Cause::Number };
                Err(cause.says(format!(
                    "the next wave of that series is {next}, not {number}; append that one"
                )))
            }
            _ => Ok(Case::Wave(next)),
        }
    }

    fn next_rock(&self, wanted: Option<u64>) -> Result<Case> {
        let (number, latest) = (wanted.unwrap_or(self.latest), self.latest);
        if number < self.next_rock {
            let last = self.next_rock - 1;
            Err(failure!(Taken, "a rock already follows wave {last}; give one for a later wave"))
        } else if number > latest || number + 1 < self.oldest {
            let first = self.oldest - 1;
            Err(failure!(Number, "a rock must follow one of waves {first} to {latest}; pick one"))
        } else {
            Ok(Case::Rock(number))
        }
    }
}
