//! Which moons to ask about. Any packet can name an unknown one, or a new life of one, so such
//! *rumours* are rationed. A moon that a read or a flow of ours awaits is always asked about.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesa_wire::{Rank, Ship};

use super::MoonCx;
use crate::runtime::{Context, Signal, Timer};

const MAX_RUMOURS: usize = 256;
const MAX_RUMOURS_OF_ONE_PARENT: usize = 32;
/// A rumour that its parent has not borne out is dropped after this long.
const RUMOUR_PATIENCE: Duration = Duration::from_secs(20);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Sought {
    /// Each moon starts here, and moves at the next review if something awaits it.
    rumoured: BTreeMap<Ship, Instant>,
    awaited: BTreeSet<Ship>,
    review: Timer,
}

impl Sought {
    fn has(&self, moon: Ship) -> bool {
        self.rumoured.contains_key(&moon) || self.awaited.contains(&moon)
    }

    fn has_room_for_rumour(&self, parent: Ship) -> bool {
        let siblings = self.rumoured.keys().filter(|moon| moon.default_sponsor() == parent);
        self.rumoured.len() < MAX_RUMOURS && siblings.count() < MAX_RUMOURS_OF_ONE_PARENT
    }
}

impl MoonCx<'_> {
    /// Sets about getting a ship's keys, or newer ones, if it is another ship's moon.
    pub(crate) fn seek(&mut self, moon: Ship) {
        if !self.is_others_moon(moon) || self.moons.sought.has(moon) {
            return;
        }
        let parent = moon.default_sponsor();
        if self.moons.sought.has_room_for_rumour(parent) && self.has_room_to_watch(parent) {
            self.note_rumour(moon);
            self.ask_about(moon);
        } else {
            self.review_soon();
        }
    }

    pub(super) fn note_rumour(&mut self, moon: Ship) {
        self.moons.sought.rumoured.insert(moon, self.now);
        self.review_soon();
    }

    pub(super) fn stop_seeking_if_known(&mut self, moon: Ship) {
        if self.keys.peer(moon).is_some() {
            self.moons.sought.rumoured.remove(&moon);
            self.moons.sought.awaited.remove(&moon);
        }
    }

    /// A ship's keys have come, so it can be asked about its moons.
    pub(super) fn ask_new_parent(&mut self, parent: Ship) {
        let Sought { rumoured, awaited, .. } = &self.moons.sought;
        let its_moons = rumoured.keys().chain(awaited).filter(|it| it.default_sponsor() == parent);
        Vec::from_iter(its_moons.copied()).into_iter().for_each(|moon| self.ask_about(moon));
    }

    fn ask_about(&mut self, moon: Ship) {
        let parent = moon.default_sponsor();
        match self.keys.peer(parent) {
            Some(_) => self.watch(moon),
            None => self.runtime.raise(Signal::KeysWanted(parent, Vec::new())),
        }
    }

    fn is_others_moon(&self, ship: Ship) -> bool {
        ship.rank() == Rank::Moon && !self.keys.is_our_moon(ship) && ship != self.keys.ship()
    }

    fn review_soon(&mut self) {
        if !self.moons.sought.review.is_set() {
            self.moons.sought.review = self.after(REVIEW_INTERVAL, |cx| cx.review());
        }
    }

    fn review(&mut self) {
        let mut awaited = BTreeSet::from_iter(self.reads.ships().chain(self.flows.ships()));
        awaited.retain(|&ship| self.is_others_moon(ship) && self.keys.peer(ship).is_none());
        for &moon in &awaited {
            if !self.moons.sought.has(moon) || !self.moons.parents.is_watched(moon) {
                self.ask_about(moon);
            }
            self.moons.sought.rumoured.remove(&moon);
        }
        let parents = BTreeSet::from_iter(awaited.iter().map(|moon| moon.default_sponsor()));
        parents.into_iter().for_each(|parent| self.insist(parent));

        let (now, sought) = (self.now, &mut self.moons.sought);
        let mut dropped = Vec::from_iter(sought.awaited.difference(&awaited).copied());
        let stale = sought.rumoured.extract_if(.., |_, since| now - *since >= RUMOUR_PATIENCE);
        dropped.extend(stale.map(|(moon, _)| moon));
        sought.awaited = awaited;
        if !sought.rumoured.is_empty() || !sought.awaited.is_empty() {
            self.review_soon();
        }
        dropped.retain(|&moon| self.keys.peer(moon).is_none());
        dropped.into_iter().for_each(|moon| self.unwatch(moon));
    }
}
