//! Telling the hosts that follow Azimuth which ships to look up.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::{Meter, Rate};
use mesa_serf_proto::host::Reply;
use mesa_wire::{Rank, Ship};
use smart_default::SmartDefault;

use super::DiscoveryCx;
use crate::error::Result;
use crate::runtime::{Asker, Context, Timer};

/// Any packet can name any ship. Each is passed on this often at most, and all of them no faster
/// than this, counting strangers and known ships apart.
const SUSPICION_INTERVAL: Duration = Duration::from_secs(3);
const SUSPICIONS: Rate = Rate { burst: 256, a_second: 64 };
const REMEMBERED_SUSPECTS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// A ship that we wait for in vain is looked up again after a pause that doubles.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(120);

#[derive(SmartDefault)]
pub(super) struct Lookups {
    askers: Vec<Asker>,
    #[default(LruCache::new(REMEMBERED_SUSPECTS))]
    suspected_at: LruCache<Ship, Instant>,
    meters: [Meter; 2],
    pursued: BTreeMap<Ship, (Duration, Timer)>,
}

impl DiscoveryCx<'_> {
    pub(crate) fn offer_lookups(&mut self, asker: Asker) -> Result<()> {
        self.runtime.check_standing(self.discovery.lookups.askers.iter(), &asker)?;
        self.runtime.reply(&asker, Reply::Okay);
        self.discovery.lookups.askers.push(asker);
        self.discovery.lookups.suspected_at.clear();
        let pursued = Vec::from_iter(self.discovery.lookups.pursued.keys().copied());
        pursued.into_iter().for_each(|ship| self.pursue_again(ship, FIRST_PAUSE));
        Ok(())
    }

    pub(crate) fn dismiss_lookups(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.discovery.lookups.askers.retain(|asker| !is_gone(asker));
    }

    /// A packet suggests that Azimuth says something of a ship that we do not know.
    pub(crate) fn suspect(&mut self, ship: Ship) {
        let lookups = &mut self.discovery.lookups;
        let ship = if ship.rank() == Rank::Moon { ship.default_sponsor() } else { ship };
        let is_recent = |at: &Instant| self.now - *at < SUSPICION_INTERVAL;
        if lookups.askers.is_empty()
            || ship.rank() == Rank::Comet
            || lookups.pursued.get(&ship).is_some_and(|&(pause, _)| pause == FIRST_PAUSE)
            || lookups.suspected_at.peek(&ship).is_some_and(is_recent)
        {
            return;
        }
        let meter = &mut lookups.meters[usize::from(self.keys.peer(ship).is_some())];
        if meter.take(self.runtime.nanos(), SUSPICIONS, 1) {
            lookups.suspected_at.put(ship, self.now);
            self.ask_for_lookup(ship, false);
        }
    }

    /// A ship's keys are wanted, or it is silent. If something of ours waits for it, the cause may
    /// be any change on Azimuth between us and it, or a galaxy's new address.
    pub(crate) fn pursue(&mut self, ship: Ship) {
        let pursuit = self.discovery.lookups.pursued.get(&ship);
        if pursuit.is_none_or(|&(pause, _)| pause > FIRST_PAUSE) {
            self.pursue_again(ship, FIRST_PAUSE);
        }
    }

    /// Our own point may name keys that we have only now been given.
    pub(crate) fn look_up_own_point(&mut self) {
        self.ask_for_lookup(self.keys.ship(), true);
    }

    fn pursue_again(&mut self, ship: Ship, pause: Duration) {
        let is_awaited = self.reads.is_wanted_from(ship) || self.flows.has_queued_for(ship);
        let is_silent = self.routes.is_quiet(ship);
        if !is_awaited || !is_silent && self.keys.peer(ship).is_some() {
            return drop(self.discovery.lookups.pursued.remove(&ship));
        }
        let line = Vec::from_iter([ship].into_iter().chain(self.keys.sponsors(ship)));
        line.into_iter().for_each(|ship| self.ask_for_lookup(ship, true));
        if is_silent {
            self.suspect(self.keys.ship());
            self.routes.doubt_galaxies(self.keys, ship);
        }
        let timer = self.after(pause, move |cx| cx.pursue_again(ship, MAX_PAUSE.min(2 * pause)));
        self.discovery.lookups.pursued.insert(ship, (pause, timer));
    }

    /// A host that is behind misses it, and hears it when it is repeated.
    fn ask_for_lookup(&mut self, ship: Ship, awaited: bool) {
        for asker in &self.discovery.lookups.askers {
            if ship.rank() <= Rank::Planet && self.runtime.has_room(asker.host) {
                self.runtime.reply(asker, Reply::LookUp { ship, awaited });
            }
        }
    }
}
