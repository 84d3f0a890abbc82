//! A NAT in front of one ship.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{Time, seconds};

/// A mapping lasts this long after the ship last sent through it.
const LIFETIME: Duration = seconds(30);

/// Who may send in through a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NatKind {
    /// Anyone.
    FullCone,
    /// Any port of a host that the ship has sent to.
    AddressRestricted,
    /// Only an address that the ship has sent to.
    PortRestricted,
    /// The same, and each of those sees a different port.
    Symmetric,
}

pub(crate) struct Nat {
    kind: NatKind,
    pub(super) ip: IpAddr,
    /// For each address that the ship has sent to: by which port, and when it last did.
    flows: BTreeMap<SocketAddr, (u16, Time)>,
    last_port: u16,
}

impl Nat {
    pub(crate) fn new(kind: NatKind, ip: IpAddr) -> Self {
        Self { kind, ip, flows: BTreeMap::new(), last_port: 20_000 }
    }

    /// Forgets every mapping, so that the ship gets a new port.
    pub(crate) fn reboot(&mut self) {
        self.flows.clear();
    }

    /// The address that a datagram for `to` seems to come from.
    pub(super) fn map(&mut self, now: Time, to: SocketAddr) -> SocketAddr {
        self.expire(now);
        let known = match self.kind {
            NatKind::Symmetric => self.flows.get(&to),
            _ => self.flows.values().next(),
        };
        let port = known.map_or(self.last_port + 1, |&(port, _)| port);
        self.last_port = self.last_port.max(port);
        self.flows.insert(to, (port, now));
        (self.ip, port).into()
    }

    pub(super) fn admits(&mut self, now: Time, from: SocketAddr, port: u16) -> bool {
        self.expire(now);
        self.flows.iter().filter(|(_, flow)| flow.0 == port).any(|(&peer, _)| match self.kind {
            NatKind::FullCone => true,
            NatKind::AddressRestricted => peer.ip() == from.ip(),
            NatKind::PortRestricted | NatKind::Symmetric => peer == from,
        })
    }

    fn expire(&mut self, now: Time) {
        self.flows.retain(|_, &mut (_, sent_at)| now < sent_at + LIFETIME);
    }
}
