//! Where to look for a ship before the driver has a route to it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;

use mesa_serf_proto::pipe::Order;
use mesa_wire::{Rank, Ship};

use super::Keys;
use crate::node::Node;

pub(super) const MAX_HINTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

const FAKE_GALAXY_BASE_PORT: u16 = 31_337;

/// The galaxies whose lanes have been needed.
#[derive(Default)]
pub(super) struct SoughtGalaxies {
    all: BTreeSet<Ship>,
    /// Those that the supervisor has yet to hear of.
    new: Vec<Ship>,
}

impl Keys {
    /// The lane of a ship's galaxy, which may be the ship itself, if we know it.
    pub(crate) fn galaxy_lane(&mut self, ship: Ship) -> Option<SocketAddr> {
        let galaxy = std::iter::once(ship)
            .chain(self.sponsors(ship))
            .find(|ship| ship.rank() == Rank::Galaxy)
            .filter(|&galaxy| galaxy != self.identity.ship)?;
        if self.galaxies.all.insert(galaxy) {
            self.galaxies.new.push(galaxy);
        }
        self.usual_lane(galaxy)
    }

    /// A galaxy for the supervisor to look up, if it has been told to look any up.
    pub(crate) fn next_sought_galaxy(&mut self) -> Option<Ship> {
        self.galaxies.new.pop()
    }

    pub(super) fn usual_lane(&self, ship: Ship) -> Option<SocketAddr> {
        let galaxy = u8::try_from(ship.number()).ok().filter(|_| self.identity.fake);
        let port = galaxy.map(|galaxy| FAKE_GALAXY_BASE_PORT + u16::from(galaxy));
        self.hints.peek(&ship).copied().or(port.map(|port| (Ipv4Addr::LOCALHOST, port).into()))
    }
}

impl Node {
    pub(crate) fn hint(&mut self, ship: Ship, address: SocketAddr) {
        self.keys.hints.put(ship, address);
        self.order(Order::Hint { ship, address });
        self.keep_in_touch();
    }

    /// The supervisor repeats what it knows, which must not displace what traffic has shown since.
    pub(crate) fn locate_galaxy(&mut self, galaxy: Ship, address: SocketAddr) {
        if self.keys.hints.get(&galaxy) != Some(&address) {
            self.hint(galaxy, address);
        }
    }

    pub(crate) fn tame(&mut self, ship: Ship) {
        self.keys.hints.pop(&ship);
        self.forget_lane(ship);
        self.order(Order::Tame { ship });
        self.keep_in_touch();
        if ship.rank() == Rank::Galaxy {
            self.reroute_reads();
        }
    }

    pub(crate) fn repeat_hints(&mut self) {
        let hints: Vec<_> =
            self.keys.hints.iter().map(|(&ship, &address)| Order::Hint { ship, address }).collect();
        hints.into_iter().for_each(|hint| self.order(hint));
    }
}
