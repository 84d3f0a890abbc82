//! The network is a star: a datagram goes up its sender's line, is routed, and goes down another.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use fastrand::Rng;

use super::channel::Channel;
use super::{Agenda, Conditions, Nat, ShipId, Time};

#[derive(Clone, Hash)]
pub(crate) struct Datagram {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Network {
    /// One for each ship.
    pub(crate) lines: Vec<Line>,
    owners: BTreeMap<SocketAddr, ShipId>,
    nats: BTreeMap<ShipId, Nat>,
    partitions: BTreeSet<[ShipId; 2]>,
    in_transit: Agenda<(Leg, Datagram)>,
    rng: Rng,
}

#[derive(Default)]
pub(crate) struct Line {
    pub(crate) up: Channel,
    pub(crate) down: Channel,
}

enum Leg {
    Up(ShipId),
    Down(ShipId),
}

impl Network {
    /// Gives both directions of a ship's line the same conditions.
    pub(crate) fn set_line(&mut self, ship: ShipId, conditions: Conditions) {
        self.lines[ship].up.conditions = conditions;
        self.lines[ship].down.conditions = conditions;
    }

    /// Loses everything that `from` sends to `to`, but not the reverse.
    pub(crate) fn partition(&mut self, from: ShipId, to: ShipId) {
        self.partitions.insert([from, to]);
    }

    pub(crate) fn heal_partitions(&mut self) {
        self.partitions.clear();
    }

    /// Puts a ship behind a NAT, so that its own address no longer reaches it.
    pub(crate) fn hide(&mut self, ship: ShipId, nat: Nat) {
        self.owners.retain(|_, owner| *owner != ship);
        self.nats.insert(ship, nat);
    }

    pub(crate) fn nat(&mut self, ship: ShipId) -> &mut Nat {
        self.nats.get_mut(&ship).expect("the ship is behind a NAT")
    }

    pub(super) fn new(rng: Rng) -> Self {
        Self {
            lines: Vec::new(),
            owners: BTreeMap::new(),
            nats: BTreeMap::new(),
            partitions: BTreeSet::new(),
            in_transit: Agenda::default(),
            rng,
        }
    }

    pub(super) fn attach(&mut self, address: SocketAddr) {
        self.owners.insert(address, self.lines.len());
        self.lines.push(Line::default());
    }

    pub(super) fn send(&mut self, now: Time, sender: ShipId, datagram: Datagram) {
        self.lines[sender].up.carry(now, datagram, &mut self.rng, |at, datagram| {
            self.in_transit.push(at, (Leg::Up(sender), datagram));
        });
    }

    pub(super) fn next_at(&self) -> Option<Time> {
        self.in_transit.next_at()
    }

    /// The next datagram that has reached a ship.
    pub(super) fn receive(&mut self, now: Time) -> Option<(ShipId, Datagram)> {
        loop {
            match self.in_transit.pop_due(now)? {
                (Leg::Up(sender), datagram) => self.route(now, sender, datagram),
                (Leg::Down(receiver), datagram) => return Some((receiver, datagram)),
            }
        }
    }

    fn route(&mut self, now: Time, sender: ShipId, mut datagram: Datagram) {
        if let Some(nat) = self.nats.get_mut(&sender) {
            datagram.from = nat.map(now, datagram.to);
        }
        let Datagram { from, to, .. } = datagram;
        let receiver = match self.nats.iter_mut().find(|(_, nat)| nat.ip == to.ip()) {
            Some((ship, nat)) => nat.admits(now, from, to.port()).then_some(ship),
            None => self.owners.get(&to),
        };
        let Some(&receiver) = receiver else { return };
        if !self.partitions.contains(&[sender, receiver]) {
            self.lines[receiver].down.carry(now, datagram, &mut self.rng, |at, datagram| {
                self.in_transit.push(at, (Leg::Down(receiver), datagram));
            });
        }
    }
}
