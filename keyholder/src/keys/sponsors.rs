//! Sponsorship: keeping in touch with those above us, and relaying for those below.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mesa_serf_proto::pipe::{Head, Lane, MAX_SPONSEES, MAX_SPONSORS, Order, Topic, Verdict};
use mesa_wire::lockstep::Hash;
use mesa_wire::{Rank, Ship};

use super::Keys;
use super::envelope::signature_holds;
use crate::crypto::WirePath;
use crate::node::Node;
use crate::records::{Database, Kind, Record};

/// A sponsor may have dropped our lane, or only since have learnt that we are its own.
/// Each reminder costs it a commit, so the wait doubles for as long as our sponsors stay the same.
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);
const MAX_DOUBLINGS: u32 = 3;

pub(super) struct Sponsorship {
    /// Where each ship that we sponsor last proved to be. It may stay quiet for ever after, so this
    /// is the one kind of route that is kept on disk. Anyone can make comets, so they are counted apart.
    lanes: [BTreeMap<Ship, Lane>; 2],
    /// The sponsors that the driver was last told to keep in touch with.
    kept: Vec<(Ship, Option<SocketAddr>)>,
    is_reminder_set: bool,
    reminders: u32,
}

impl Record for Lane {
    const KIND: Kind = Kind::Sponsee;
    type Key = Ship;
}

impl Sponsorship {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let mut this = Self {
            lanes: Default::default(),
            kept: Vec::new(),
            is_reminder_set: false,
            reminders: 0,
        };
        for (ship, lane) in database.all::<Lane>()? {
            this.lanes_like(ship).insert(ship, lane);
        }
        Ok(this)
    }

    fn lanes_like(&mut self, ship: Ship) -> &mut BTreeMap<Ship, Lane> {
        &mut self.lanes[usize::from(ship.rank() == Rank::Comet)]
    }
}

impl Keys {
    /// A ship's sponsors, lowest first.
    pub(super) fn sponsors(&self, ship: Ship) -> impl Iterator<Item = Ship> {
        let above = |&ship: &Ship| Some(self.sponsor(ship)).filter(|&sponsor| sponsor != ship);
        std::iter::successors(above(&ship), above).take(MAX_SPONSORS)
    }

    fn judge(&mut self, topic: &Topic, head: &Head, root: &Hash) -> Option<Verdict> {
        let life = match WirePath::parse(&topic.path)? {
            WirePath::Public { life, .. } => Some(life),
            WirePath::Group { .. } => None,
            WirePath::Private { .. } => return None,
        };
        self.signature_budget.spend().then_some(())?;
        let peer = self.peer(topic.ship)?;
        if topic.rift != peer.rift || life.is_some_and(|life| life != peer.life) {
            return None;
        }
        if signature_holds(&peer.pass, topic, root, &head.authenticator) {
            return Some(Verdict::Authentic);
        }
        // A group's names have no life, so the signature may be by keys that we have yet to learn.
        life.map(|_| Verdict::Forged)
    }
}

impl Node {
    /// A ship has proved that it is at `lane`.
    pub(crate) fn learn_lane(&mut self, ship: Ship, lane: Lane) {
        self.order(Order::Route { ship, lane });
        let is_ours = self.keys.sponsors(ship).any(|sponsor| sponsor == self.ship());
        let lanes = self.keys.sponsorship.lanes_like(ship);
        let has_room = lanes.len() < MAX_SPONSEES || lanes.contains_key(&ship);
        if is_ours && has_room && lanes.insert(ship, lane) != Some(lane) {
            self.records.put(&ship, &lane);
        }
    }

    /// Tells a new driver who sponsors whom, and where they are.
    pub(crate) fn repeat_sponsorship(&mut self) {
        let escapes = self.keys.peers.keys().map(|&ship| (ship, self.keys.sponsor(ship)));
        let escapes = escapes.filter(|(ship, sponsor)| *sponsor != ship.default_sponsor());
        let orders: Vec<_> = (escapes.map(|(ship, sponsor)| Order::Sponsor { ship, sponsor }))
            .chain(
                self.keys
                    .sponsorship
                    .lanes
                    .iter()
                    .flatten()
                    .map(|(&ship, &lane)| Order::Sponsee { ship, lane }),
            )
            .collect();
        orders.into_iter().for_each(|order| self.order(order));
        self.keys.sponsorship.kept.clear();
        self.keep_in_touch();
    }

    /// Pings a sponsor, at the driver's prompting.
    pub(crate) fn handle_ping(&mut self, sponsor: Ship) {
        if self.keys.sponsorship.kept.iter().any(|&(kept, _)| kept == sponsor) {
            self.ping(sponsor);
        }
    }

    /// Says whether a first page that we relay is its publisher's.
    pub(crate) fn handle_check(
        &mut self,
        check: u64,
        topic: &Topic,
        head: &Head,
    ) -> Result<(), &'static str> {
        let root = head.root().ok_or("a first page of an impossible length")?;
        let verdict = self.keys.judge(topic, head, &root).unwrap_or(Verdict::Unknown);
        self.order(Order::Checked { check, verdict });
        if !self.keys.identity.fake
            && topic.ship.rank() != Rank::Comet
            && self.keys.peer(topic.ship).is_none()
        {
            self.seek_keys(topic.ship, &[]);
        }
        Ok(())
    }

    /// Names to the driver each of our sponsors that there is some way to reach.
    pub(super) fn keep_in_touch(&mut self) {
        let our = self.ship();
        let has_galaxy = self.keys.galaxy_lane(our).is_some();
        let sponsors = self.keys.sponsors(our).map(|ship| (ship, self.keys.usual_lane(ship)));
        let sponsors: Vec<_> = sponsors.filter(|(_, lane)| has_galaxy || lane.is_some()).collect();
        if sponsors != self.keys.sponsorship.kept {
            self.keys.sponsorship.kept.clone_from(&sponsors);
            self.keys.sponsorship.reminders = 0;
            self.order(Order::Keep { sponsors });
        }
        self.remind_sponsors_later();
    }

    fn remind_sponsors_later(&mut self) {
        let sponsorship = &mut self.keys.sponsorship;
        if sponsorship.kept.is_empty() || std::mem::replace(&mut sponsorship.is_reminder_set, true)
        {
            return;
        }
        let wait = REMINDER_INTERVAL * (1 << sponsorship.reminders);
        sponsorship.reminders = MAX_DOUBLINGS.min(sponsorship.reminders + 1);
        self.after(wait, |node| {
            node.keys.sponsorship.is_reminder_set = false;
            node.keys.sponsorship.kept.clone().into_iter().for_each(|(ship, _)| node.ping(ship));
            node.remind_sponsors_later();
        });
    }

    pub(super) fn forget_lane(&mut self, ship: Ship) {
        if self.keys.sponsorship.lanes_like(ship).remove(&ship).is_some() {
            self.records.remove::<Lane>(&ship);
        }
    }
}
