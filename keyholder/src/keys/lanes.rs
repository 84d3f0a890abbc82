//! Where to look for a ship before the driver has a route to it.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;

use mesa_serf_proto::pipe::Order;
use mesa_wire::{Rank, Ship};

use super::Keys;
use crate::node::Node;

pub(super) const MAX_HINTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

const FAKE_GALAXY_BASE_PORT: u16 = 31_337;

/// A moon's chain of sponsors is the longest: planet, star, galaxy.
const MAX_SPONSORS: usize = 3;

impl Keys {
    /// The lane of a ship's galaxy, which may be the ship itself, if we know it.
    pub(crate) fn galaxy_lane(&self, ship: Ship) -> Option<SocketAddr> {
        let mut chain = std::iter::successors(Some(ship), |&ship| Some(self.sponsor(ship)))
            .take(1 + MAX_SPONSORS);
        let galaxy = chain
            .find(|ship| ship.rank() == Rank::Galaxy)
            .filter(|&galaxy| galaxy != self.identity.ship)?;
        let fake_lane =
            (Ipv4Addr::LOCALHOST, FAKE_GALAXY_BASE_PORT + galaxy.number() as u16).into();
        self.hints.peek(&galaxy).copied().or(self.identity.fake.then_some(fake_lane))
    }
}

impl Node {
    pub(crate) fn hint(&mut self, ship: Ship, address: SocketAddr) {
        let has_moved = self.keys.hints.put(ship, address) != Some(address);
        self.order(Order::Hint { ship, address });
        if has_moved && ship.rank() == Rank::Galaxy {
            self.reroute_reads();
        }
    }

    pub(crate) fn tame(&mut self, ship: Ship) {
        let had_hint = self.keys.hints.pop(&ship).is_some();
        self.order(Order::Tame { ship });
        if had_hint && ship.rank() == Rank::Galaxy {
            self.reroute_reads();
        }
    }

    pub(crate) fn repeat_hints(&mut self) {
        let hints: Vec<_> =
            self.keys.hints.iter().map(|(&ship, &address)| Order::Hint { ship, address }).collect();
        hints.into_iter().for_each(|hint| self.order(hint));
    }
}
