//! Gives equal nouns equal numbers, in time that follows their size in memory.

use std::collections::HashMap;

use super::{Kind, Noun};

/// Up to this many parts, a search is quicker than hashing. Most messages stay below it.
const MAX_SEARCHED_PARTS: usize = 48;

/// A part's place in [`Distinct::parts`]. Memory runs out long before these do.
pub(super) type Id = u32;

/// A noun whose children are already numbered, so that comparing it goes no deeper.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part<'a> {
    Atom(&'a [u8]),
    Cell(Id, Id),
}

/// The distinct parts of some nouns.
pub(super) struct Distinct<'a> {
    pub(super) parts: Vec<Part<'a>>,
    /// Empty while `parts` is short. The standard hasher has a random key, so a sender cannot
    /// choose parts that collide.
    by_value: HashMap<Part<'a>, Id>,
    by_address: HashMap<usize, Id>,
}

impl<'a> Distinct<'a> {
    pub(super) fn new() -> Self {
        Self {
            parts: Vec::with_capacity(MAX_SEARCHED_PARTS),
            by_value: HashMap::new(),
            by_address: HashMap::new(),
        }
    }

    /// Numbers every part of `noun`, and gives the number of the whole.
    pub(super) fn add(&mut self, mut noun: &'a Noun) -> Id {
        // The cells above `noun`, each with its tail, and its head's number once that is known.
        let mut open: Vec<(&Noun, &Noun, Option<Id>)> = Vec::with_capacity(16);
        loop {
            let known = noun.shared_address().and_then(|address| self.by_address.get(&address));
            let mut id = match (known, &noun.0) {
                (Some(&id), _) => id,
                (None, Kind::Atom(atom)) => self.number(noun, Part::Atom(atom.bytes())),
                (None, Kind::Cell(cell)) => {
                    open.push((noun, &cell.tail, None));
                    noun = &cell.head;
                    continue;
                }
            };
            while let Some(&(cell, _, Some(head))) = open.last() {
                id = self.number(cell, Part::Cell(head, id));
                open.pop();
            }
            let Some((_, tail, head)) = open.last_mut() else { return id };
            *head = Some(id);
            noun = tail;
        }
    }

    fn number(&mut self, noun: &Noun, part: Part<'a>) -> Id {
        let fresh = self.parts.len() as Id;
        let id = if self.parts.len() < MAX_SEARCHED_PARTS {
            self.parts.iter().position(|known| *known == part).map_or(fresh, |index| index as Id)
        } else {
            if self.by_value.is_empty() {
                self.by_value.extend(self.parts.iter().copied().zip(0..));
            }
            *self.by_value.entry(part).or_insert(fresh)
        };
        if id == fresh {
            self.parts.push(part);
        }
        if let Some(address) = noun.shared_address() {
            self.by_address.insert(address, id);
        }
        id
    }
}
