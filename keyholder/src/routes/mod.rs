//! The way to each ship: lanes that were given to us, our sponsors, and who is answering.

mod silence;
mod sponsors;

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;

use lru::LruCache;
use mesa_serf_proto::pipe::Order;
use mesa_wire::{Rank, Ship};
use smart_default::SmartDefault;

use crate::keys::Keys;
use crate::records::Database;
use crate::runtime::context;

const MAX_HINTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const FAKE_GALAXY_BASE_PORT: u16 = 31_337;

#[derive(SmartDefault)]
pub(crate) struct Routes {
    /// Lanes that hosts have given, kept so that a new driver can be told.
    #[default(LruCache::new(MAX_HINTS))]
    hints: LruCache<Ship, SocketAddr>,
    /// The galaxies whose lanes have been needed, and those that the supervisor has yet to hear of.
    sought: BTreeSet<Ship>,
    newly_sought: BTreeSet<Ship>,
    sponsorship: sponsors::Sponsorship,
    #[default(LruCache::new(silence::REMEMBERED_SHIPS))]
    liveness: LruCache<Ship, silence::Liveness>,
}

context!(RouteCx of Routes { routes: Routes, keys: Keys });

impl Routes {
    pub(crate) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self { sponsorship: sponsors::Sponsorship::load(database)?, ..Self::default() })
    }

    /// The lane of a ship's galaxy, which may be the ship itself, if we know it.
    pub(crate) fn galaxy_lane(&mut self, keys: &Keys, ship: Ship) -> Option<SocketAddr> {
        let galaxy = galaxy_of(keys, ship)?;
        if self.sought.insert(galaxy) {
            self.newly_sought.insert(galaxy);
        }
        self.usual_lane(keys, galaxy)
    }

    /// The way to a silent ship passes its galaxy and ours, and either may have moved.
    pub(crate) fn doubt_galaxies(&mut self, keys: &Keys, ship: Ship) {
        self.newly_sought
            .extend([ship, keys.ship()].into_iter().filter_map(|it| galaxy_of(keys, it)));
    }

    pub(crate) fn next_sought_galaxy(&mut self) -> Option<Ship> {
        self.newly_sought.pop_first()
    }

    pub(crate) fn hinted_lane(&self, ship: Ship) -> Option<SocketAddr> {
        self.hints.peek(&ship).copied()
    }

    pub(crate) fn usual_lane(&self, keys: &Keys, ship: Ship) -> Option<SocketAddr> {
        let galaxy = u8::try_from(ship.number()).ok().filter(|_| keys.identity().fake);
        let port = galaxy.map(|galaxy| FAKE_GALAXY_BASE_PORT + u16::from(galaxy));
        self.hinted_lane(ship).or(port.map(|port| (Ipv4Addr::LOCALHOST, port).into()))
    }
}

impl RouteCx<'_> {
    pub(crate) fn hint(&mut self, ship: Ship, address: SocketAddr) {
        self.routes.hints.put(ship, address);
        self.runtime.order(Order::Hint { ship, address });
        self.keep_in_touch();
    }

    /// The supervisor repeats what it knows, which must not displace what traffic has shown since.
    pub(crate) fn locate_galaxy(&mut self, galaxy: Ship, address: SocketAddr) {
        if self.routes.hints.get(&galaxy) != Some(&address) {
            self.hint(galaxy, address);
        }
    }

    pub(crate) fn tame(&mut self, ship: Ship) {
        self.routes.hints.pop(&ship);
        self.forget_lane(ship);
        self.runtime.order(Order::Tame { ship });
        self.keep_in_touch();
    }

    /// Tells a new driver all that is known.
    pub(crate) fn repeat_routes(&mut self) {
        for (&ship, &address) in &self.routes.hints {
            self.runtime.order(Order::Hint { ship, address });
        }
        self.repeat_sponsorship();
    }
}

/// Nothing if that is this node.
fn galaxy_of(keys: &Keys, ship: Ship) -> Option<Ship> {
    let mut line = std::iter::once(ship).chain(keys.sponsors(ship));
    line.find(|ship| ship.rank() == Rank::Galaxy).filter(|&galaxy| galaxy != keys.ship())
}
