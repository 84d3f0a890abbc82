//! Sponsorship: keeping in touch with those above us, and the lanes of those below.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use mesa_serf_proto::pipe::{Lane, MAX_SPONSEES, Order};
use mesa_wire::{Rank, Ship};
use smart_default::SmartDefault;

use super::{RouteCx, Routes};
use crate::records::{Database, Kind, Record};
use crate::runtime::{Context, Signal, Timer};

/// A sponsor may have dropped our lane, or only since have learnt that we are its own.
/// Each reminder costs it a commit, so the wait doubles for as long as our sponsors stay the same.
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);
const MAX_DOUBLINGS: u32 = 3;

const MAX_CLAIMANTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(SmartDefault)]
pub(super) struct Sponsorship {
    /// Where each ship that we sponsor last proved to be. It may stay quiet for ever after, so this
    /// is the one kind of route that is kept on disk. Anyone can make comets, so they are counted apart.
    lanes: [BTreeMap<Ship, Lane>; 2],
    /// The same, for ships of lower rank that are not known to be ours. One may have escaped to us.
    #[default(LruCache::new(MAX_CLAIMANTS))]
    claimants: LruCache<Ship, Lane>,
    /// The sponsors that the driver was last told to keep in touch with.
    kept: Vec<(Ship, Option<SocketAddr>)>,
    reminder: Timer,
    reminders: u32,
}

impl Record for Lane {
    const KIND: Kind = Kind::Sponsee;
    type Key = Ship;
}

impl Sponsorship {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let mut this = Self::default();
        for (ship, lane) in database.all::<Lane>()? {
            this.lanes_like(ship).insert(ship, lane);
        }
        Ok(this)
    }

    fn lanes_like(&mut self, ship: Ship) -> &mut BTreeMap<Ship, Lane> {
        &mut self.lanes[usize::from(ship.rank() == Rank::Comet)]
    }
}

impl Routes {
    /// Whether a ship is a sponsor that we keep in touch with.
    pub(crate) fn is_kept(&self, ship: Ship) -> bool {
        self.sponsorship.kept.iter().any(|&(kept, _)| kept == ship)
    }
}

impl RouteCx<'_> {
    /// A ship has proved that it is at `lane`.
    pub(crate) fn learn_lane(&mut self, ship: Ship, lane: Lane) {
        self.runtime.order(Order::Route { ship, lane });
        let is_ours = self.is_below_us(ship);
        if !is_ours && ship.rank() > self.keys.ship().rank() {
            self.routes.sponsorship.claimants.put(ship, lane);
        }
        let lanes = self.routes.sponsorship.lanes_like(ship);
        let has_room = lanes.len() < MAX_SPONSEES || lanes.contains_key(&ship);
        if is_ours && has_room && lanes.insert(ship, lane) != Some(lane) {
            self.runtime.put(&ship, &lane);
        }
    }

    pub(crate) fn change_sponsor(&mut self, ship: Ship, sponsor: Ship) {
        self.runtime.order(Order::Sponsor { ship, sponsor });
        let claimants = self.routes.sponsorship.claimants.iter().map(|(&ship, &lane)| (ship, lane));
        for (ship, lane) in Vec::from_iter(claimants.filter(|&(ship, _)| self.is_below_us(ship))) {
            self.routes.sponsorship.claimants.pop(&ship);
            self.learn_lane(ship, lane);
        }
        self.keep_in_touch();
    }

    /// A ship pings those above it, so one that is not known to be below us may have escaped.
    pub(crate) fn note_ping(&mut self, ship: Ship) {
        if ship.rank() > self.keys.ship().rank() && !self.is_below_us(ship) {
            self.runtime.raise(Signal::Suspect(ship));
        }
    }

    fn is_below_us(&self, ship: Ship) -> bool {
        self.keys.sponsors(ship).any(|sponsor| sponsor == self.keys.ship())
    }

    pub(crate) fn remind_sponsors(&mut self) {
        for &(ship, _) in &self.routes.sponsorship.kept {
            self.runtime.raise(Signal::PingDue(ship));
        }
    }

    /// Tells a new driver who sponsors whom, and where they are.
    pub(super) fn repeat_sponsorship(&mut self) {
        for (ship, sponsor) in self.keys.escapes() {
            self.runtime.order(Order::Sponsor { ship, sponsor });
        }
        for (&ship, &lane) in self.routes.sponsorship.lanes.iter().flatten() {
            self.runtime.order(Order::Sponsee { ship, lane });
        }
        self.routes.sponsorship.kept.clear();
        self.keep_in_touch();
    }

    /// Names to the driver each of our sponsors that there is some way to reach.
    pub(super) fn keep_in_touch(&mut self) {
        let our = self.keys.ship();
        let has_galaxy = self.routes.galaxy_lane(self.keys, our).is_some();
        let sponsors =
            self.keys.sponsors(our).map(|ship| (ship, self.routes.usual_lane(self.keys, ship)));
        let sponsors: Vec<_> = sponsors.filter(|(_, lane)| has_galaxy || lane.is_some()).collect();
        if sponsors != self.routes.sponsorship.kept {
            self.routes.sponsorship.kept.clone_from(&sponsors);
            self.routes.sponsorship.reminders = 0;
            self.runtime.order(Order::Keep { sponsors });
        }
        self.remind_sponsors_later();
    }

    fn remind_sponsors_later(&mut self) {
        let sponsorship = &mut self.routes.sponsorship;
        if sponsorship.kept.is_empty() || sponsorship.reminder.is_set() {
            return;
        }
        let wait = REMINDER_INTERVAL * (1 << sponsorship.reminders);
        sponsorship.reminders = MAX_DOUBLINGS.min(sponsorship.reminders + 1);
        self.routes.sponsorship.reminder = self.after(wait, |cx| {
            cx.remind_sponsors();
            cx.remind_sponsors_later();
        });
    }

    pub(crate) fn forget_lane(&mut self, ship: Ship) {
        self.routes.sponsorship.claimants.pop(&ship);
        if self.routes.sponsorship.lanes_like(ship).remove(&ship).is_some() {
            self.runtime.remove::<Lane>(&ship);
        }
    }
}
