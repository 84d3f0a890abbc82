//! Who sponsors whom, and where the ships that we sponsor are.

use std::collections::BTreeMap;

use lru::LruCache;
use mesa_serf_proto::pipe::{Lane, MAX_SPONSEES, MAX_SPONSORS};
use mesa_wire::{Rank, Ship};

/// The way to a ship that we relay for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    /// Its lane, or that of a sponsor between it and us.
    pub(crate) lane: Lane,
    /// How many relays its pages have passed once we send them.
    pub(crate) hops: u8,
}

pub(crate) struct Sponsees {
    /// The ships whose sponsor is not the default one.
    escapes: BTreeMap<Ship, Ship>,
    /// Anyone can make comets, so they have a table of their own and displace only each other.
    lanes: [LruCache<Ship, Lane>; 2],
}

impl Sponsees {
    pub(crate) fn new() -> Self {
        Self { escapes: BTreeMap::new(), lanes: [LruCache::unbounded(), LruCache::unbounded()] }
    }

    pub(crate) fn set_sponsor(&mut self, ship: Ship, sponsor: Ship) {
        if sponsor == ship.default_sponsor() {
            self.escapes.remove(&ship);
        } else {
            self.escapes.insert(ship, sponsor);
        }
    }

    /// The galaxy at the top of a ship's chain of sponsors.
    pub(crate) fn galaxy(&self, ship: Ship) -> Ship {
        self.chain(ship).last().unwrap_or(ship)
    }

    /// Notes where `ship` is, if `our` ship sponsors it.
    pub(crate) fn locate(&mut self, our: Ship, ship: Ship, lane: Lane) {
        if self.depth(our, ship).is_some() {
            let lanes = &mut self.lanes[table(ship)];
            lanes.put(ship, lane);
            if lanes.len() > MAX_SPONSEES {
                lanes.pop_lru();
            }
        }
    }

    pub(crate) fn forget(&mut self, ship: Ship) {
        self.lanes[table(ship)].pop(&ship);
    }

    /// Where to send for `ship`, if `our` ship sponsors it and knows a way.
    pub(crate) fn upstream(&self, our: Ship, ship: Ship) -> Option<Upstream> {
        let between = self.chain(ship).take(self.depth(our, ship)?);
        between.zip(1..).find_map(|(ship, hops)| {
            Some(Upstream { lane: *self.lanes[table(ship)].peek(&ship)?, hops })
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.lanes.iter().map(LruCache::len).sum()
    }

    fn depth(&self, our: Ship, ship: Ship) -> Option<usize> {
        self.chain(ship).position(|sponsor| sponsor == our).filter(|&depth| depth > 0)
    }

    /// The ship, then each of its sponsors in turn.
    fn chain(&self, ship: Ship) -> impl Iterator<Item = Ship> {
        let sponsor = |&ship: &Ship| {
            let sponsor = self.escapes.get(&ship).copied().unwrap_or(ship.default_sponsor());
            (sponsor != ship).then_some(sponsor)
        };
        std::iter::successors(Some(ship), sponsor).take(1 + MAX_SPONSORS)
    }
}

fn table(ship: Ship) -> usize {
    usize::from(ship.rank() == Rank::Comet)
}
