//! Things that only one piece of work may have at a time.

use std::collections::{BTreeMap, VecDeque};

use crossbeam_channel::{Receiver, Sender};
use serde::Serialize;
use smart_default::SmartDefault;

use super::{Runtime, Then};

/// Decoding a large noun, which can take many times the memory of its jam.
pub(crate) const DECODING: Turnstile = Turnstile::named("decoding");

/// Where work waits for its turn. Each part names its own.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Turnstile(&'static str, Vec<u8>);

/// The next in line goes on when this is dropped.
pub(crate) struct Turn(Option<Turnstile>, Sender<Turnstile>);

#[derive(SmartDefault)]
pub(super) struct Turns {
    /// For each turnstile that is taken, who is next.
    lines: BTreeMap<Turnstile, VecDeque<Then<Turn>>>,
    waiting: usize,
    /// Holds at most one for each line.
    #[default(crossbeam_channel::unbounded())]
    ended: (Sender<Turnstile>, Receiver<Turnstile>),
}

impl Turnstile {
    pub(crate) const fn named(name: &'static str) -> Self {
        Self(name, Vec::new())
    }

    /// One of many that share a name.
    pub(crate) fn of(name: &'static str, key: &impl Serialize) -> Self {
        Self(name, postcard::to_stdvec(key).expect("every key has a postcard form"))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // No one is listening only if the runtime is being dropped too.
        _ = self.0.take().map(|turnstile| self.1.send(turnstile));
    }
}

impl Turns {
    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    fn turn(&self, turnstile: Turnstile) -> Turn {
        Turn(Some(turnstile), self.ended.0.clone())
    }
}

impl Runtime {
    pub(crate) fn is_taken(&mut self, turnstile: &Turnstile) -> bool {
        self.pass_turns_on();
        self.turns.lines.contains_key(turnstile)
    }

    pub(super) fn await_turn(&mut self, turnstile: Turnstile, then: Then<Turn>) {
        self.pass_turns_on();
        if let Some(line) = self.turns.lines.get_mut(&turnstile) {
            self.turns.waiting += 1;
            line.push_back(then);
        } else {
            self.turns.lines.insert(turnstile.clone(), VecDeque::new());
            self.answer(then, self.turns.turn(turnstile));
        }
    }

    pub(super) fn pass_turns_on(&mut self) {
        while let Ok(turnstile) = self.turns.ended.1.try_recv() {
            let line = self.turns.lines.get_mut(&turnstile).expect("a turn keeps its line");
            match line.pop_front() {
                Some(next) => {
                    self.turns.waiting -= 1;
                    self.deferred.push_back(next.with(self.turns.turn(turnstile)));
                }
                None => drop(self.turns.lines.remove(&turnstile)),
            }
        }
    }
}
