//! The ships that have asked about our moons, and telling them of each change.
//!
//! What each was last told is on record. So news that cannot go at once is never lost, and never
//! piles up.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use mesa_wire::jael::{self, LifeKeys, News, Plea};
use mesa_wire::{Noun, Rank, Ship};
use serde::{Deserialize, Serialize};

use super::MoonCx;
use crate::flow::{FlowId, Opener};
use crate::records::{Database, Kind, Record};
use crate::runtime::{Context, Timer};

const MAX_SUBSCRIPTIONS: usize = 16_384;
const MAX_UNACKED_BOONS: usize = 256;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A subscriber's flow, and a moon.
type Subscription = (FlowId, Ship);
/// Ships that one person can make any number of: a parent with its moons, or as `None`, comets.
type Family = Option<Ship>;

#[derive(Default)]
pub(super) struct Subscribers {
    families: BTreeMap<Family, BTreeMap<Subscription, Told>>,
    len: usize,
    /// Those whose news waits for room on their flows.
    behind: BTreeSet<Subscription>,
    retry: Timer,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Told {
    Nothing,
    NoSuchMoon,
    Moon { rift: u32, keys: LifeKeys },
}

impl Record for Told {
    const KIND: Kind = Kind::MoonSubscription;
    type Key = Subscription;
}

impl Subscribers {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let mut this = Self::default();
        database.for_each::<Told>(&(), |subscription, told| this.insert(subscription, told))?;
        Ok(this)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    fn told(&self, subscription: Subscription) -> Option<&Told> {
        self.families.get(&family(subscription.0.ship))?.get(&subscription)
    }

    fn insert(&mut self, subscription: Subscription, told: Told) {
        let family = self.families.entry(family(subscription.0.ship)).or_default();
        self.len += usize::from(family.insert(subscription, told).is_none());
    }

    /// Returns whether it was there.
    fn remove(&mut self, subscription: Subscription) -> bool {
        let name = family(subscription.0.ship);
        let Some(family) = self.families.get_mut(&name) else { return false };
        let was_there = family.remove(&subscription).is_some();
        if family.is_empty() {
            self.families.remove(&name);
        }
        self.len -= usize::from(was_there);
        self.behind.remove(&subscription);
        was_there
    }

    /// The one that must go to keep within the limit: one of the family that has most.
    fn surplus(&self) -> Option<Subscription> {
        (self.len > MAX_SUBSCRIPTIONS).then_some(())?;
        self.families.values().max_by_key(|family| family.len())?.keys().next().copied()
    }
}

impl MoonCx<'_> {
    /// Acts on a plea about our moons, which has been acked.
    pub(crate) fn hear_subscriber(&mut self, ship: Ship, bone: u64, plea: &Plea) {
        let flow = FlowId { ship, opener: Opener::Them, bone };
        for &moon in plea.ships() {
            if let Plea::Cancel(_) = plea {
                self.unsubscribe((flow, moon));
                continue;
            }
            self.note_told((flow, moon), Told::Nothing);
            self.update((flow, moon));
            self.moons.subscribers.surplus().into_iter().for_each(|it| self.unsubscribe(it));
        }
    }

    /// Tells the subscribers to one moon, or to any, what they have yet to hear.
    pub(super) fn update_subscribers(&mut self, only: Option<Ship>) {
        let all = self.moons.subscribers.families.values().flat_map(BTreeMap::keys).copied();
        let concerned = Vec::from_iter(all.filter(|&(_, moon)| only.is_none_or(|it| it == moon)));
        concerned.into_iter().for_each(|subscription| self.update(subscription));
    }

    pub(super) fn drop_subscriptions_on(&mut self, flow: FlowId) {
        let Some(family) = self.moons.subscribers.families.get(&family(flow.ship)) else { return };
        let ended = family.range((flow, Ship::new(0))..=(flow, Ship::new(u128::MAX)));
        Vec::from_iter(ended.map(|(&it, _)| it)).into_iter().for_each(|it| self.unsubscribe(it));
    }

    fn update(&mut self, subscription @ (flow, moon): Subscription) {
        let Some(told) = self.moons.subscribers.told(subscription) else { return };
        let truth = self.keys.peer(moon).map_or(Told::NoSuchMoon, |known| Told::Moon {
            rift: known.rift,
            keys: LifeKeys { life: known.life, pass: known.pass.to_atom() },
        });
        let boons = boons_between(moon, told, &truth);
        if boons.is_empty() {
            return;
        }
        if !self.flows().has_flows_of(flow.ship) {
            return self.update_later(subscription);
        }
        match self.flows.unacked(flow) {
            None => self.unsubscribe(subscription),
            Some(unacked) if unacked < MAX_UNACKED_BOONS && self.flows().has_room_on(flow) => {
                boons.into_iter().for_each(|boon| self.flows().send_on(flow, boon));
                self.note_told(subscription, truth);
            }
            Some(_) => self.update_later(subscription),
        }
    }

    fn update_later(&mut self, subscription: Subscription) {
        let retry = Self::later(|cx| {
            let behind = std::mem::take(&mut cx.moons.subscribers.behind);
            behind.into_iter().for_each(|subscription| cx.update(subscription));
        });
        self.moons.subscribers.behind.insert(subscription);
        self.moons.subscribers.retry.set(self.runtime, RETRY_INTERVAL, retry);
    }

    fn note_told(&mut self, subscription: Subscription, told: Told) {
        self.runtime.put(&subscription, &told);
        self.moons.subscribers.insert(subscription, told);
    }

    fn unsubscribe(&mut self, subscription: Subscription) {
        if self.moons.subscribers.remove(subscription) {
            self.runtime.remove::<Told>(&subscription);
        }
    }
}

fn family(ship: Ship) -> Family {
    match ship.rank() {
        Rank::Comet => None,
        Rank::Moon => Some(ship.default_sponsor()),
        _ => Some(ship),
    }
}

/// Jael has no way to say that a ship's keys are gone.
fn boons_between(moon: Ship, told: &Told, truth: &Told) -> Vec<Noun> {
    let news = match (told.clone(), truth.clone()) {
        (Told::Nothing, Told::NoSuchMoon) => return vec![jael::no_news()],
        (Told::Moon { rift: from, keys: old }, Told::Moon { rift: to, keys: new }) => [
            (from != to).then_some(News::Rift { from, to }),
            (old != new).then_some(News::Keys { from: old, to: new }),
        ],
        (_, Told::Moon { rift, keys }) => [Some(News::Whole { rift, keys }), None],
        _ => [None, None],
    };
    news.iter().flatten().map(|news| news.to_boon(moon)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_of_comets_or_of_one_ships_moons_displaces_only_its_own() {
        let of = |ship| (FlowId { ship, opener: Opener::Them, bone: 0 }, Ship::new(1 << 32));
        for shift in [32, 64] {
            let (mut subscribers, galaxy) = (Subscribers::default(), of(Ship::new(1)));
            subscribers.insert(galaxy, Told::Nothing);
            for number in 1..2 * MAX_SUBSCRIPTIONS as u128 {
                subscribers.insert(of(Ship::new(number << shift | 0x100)), Told::Nothing);
                subscribers.surplus().into_iter().for_each(|it| assert!(subscribers.remove(it)));
            }
            assert_eq!(subscribers.len(), MAX_SUBSCRIPTIONS);
            assert!(subscribers.told(galaxy).is_some());
        }
    }
}
