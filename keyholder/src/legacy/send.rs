//! Making legacy packets, and handing them to the driver in batches.

use std::net::SocketAddr;

use mesa_serf_proto::pipe::{LEGACY_BATCH_PACKETS, Lane, LegacyOrder, Order, Origin, Reach, Way};
use mesa_wire::legacy::{Kind, Meaning, Packet, Plaintext, life_tick};
use mesa_wire::{Rank, Ship};

use super::LegacyCx;
use crate::runtime::{Context, Signal};

/// The content that asks a comet for its attestation.
pub(super) const KEYS_REQUEST: &[u8] = b"keys";

/// The way to answer a packet that anyone may have sent.
pub(super) fn way_back(origin: &Origin) -> Way {
    let lanes = origin.next_hop.map(Lane::from).into_iter().chain([origin.lane]).collect();
    Way { lanes, reach: Reach::Metered, relay: None }
}

impl LegacyCx<'_> {
    /// The way to a ship by its route, and by the lanes in `via`.
    pub(super) fn way_to(&mut self, ship: Ship, via: &[SocketAddr], is_retry: bool) -> Way {
        Way {
            lanes: via.iter().copied().map(Lane::from).chain(self.last_relay(ship)).collect(),
            reach: if is_retry { Reach::Everywhere } else { Reach::Route },
            relay: self.routes.galaxy_lane(self.keys, ship),
        }
    }

    /// The way to answer an authentic packet. The relay that it came by may not carry the answer.
    pub(super) fn way_to_answer(&mut self, ship: Ship, origin: &Origin) -> Way {
        let reach = if origin.relayed { Reach::Route } else { Reach::Named };
        Way { reach, relay: self.routes.galaxy_lane(self.keys, ship), ..way_back(origin) }
    }

    /// Encrypts and sends an Ames packet, if we have the ship's keys.
    pub(super) fn send_ames(&mut self, ship: Ship, way: &Way, plaintext: &Plaintext) {
        let Some(mut channel) = self.channel(ship, true) else { return };
        let is_fragment = matches!(plaintext.meaning, Meaning::Fragment { .. });
        let kind = if is_fragment { Kind::Fragment } else { Kind::Ack };
        self.send_legacy(ship, way, kind, &channel.seal(plaintext.encode()).encode());
    }

    /// If we are a comet, sends our keys to a ship that may lack them.
    pub(super) fn introduce_self(&mut self, ship: Ship, way: &Way) {
        let is_doubtful = way.reach == Reach::Everywhere || !self.contact(ship).knows_us;
        if is_doubtful && let Some(peer) = self.keys.peer(ship) {
            self.attest(ship, peer.life, way);
        }
    }

    /// Asks a comet for its keys. Only a host can supply those of any other ship.
    pub(super) fn ask_for_keys(&mut self, ship: Ship, way: &Way) {
        if ship.rank() == Rank::Comet {
            self.send_legacy(ship, way, Kind::Fragment, KEYS_REQUEST);
        } else {
            self.runtime.raise(Signal::KeysWanted(ship, Vec::new()));
        }
    }

    pub(super) fn send_legacy(&mut self, ship: Ship, way: &Way, kind: Kind, content: &[u8]) {
        let life = self.keys.peer(ship).map_or(1, |peer| peer.life);
        self.send_at_life(ship, life_tick(life), way, kind, content);
    }

    /// Sends to a ship that we need not know.
    pub(super) fn send_at_life(
        &mut self,
        to: Ship,
        tick: u8,
        by: &Way,
        kind: Kind,
        content: &[u8],
    ) {
        let (sender, lives) = (self.keys.ship(), [life_tick(self.keys.identity().life), tick]);
        let packet = Packet { kind, sender, receiver: to, lives, origin: None, content }.encode();
        if self.legacy.outgoing.is_empty() {
            self.defer(|cx| cx.flush_legacy());
        }
        match self.legacy.outgoing.last_mut() {
            Some(LegacyOrder::Send { ship, way, packets })
                if (*ship, &*way) == (to, by) && packets.len() < LEGACY_BATCH_PACKETS =>
            {
                packets.push(packet);
            }
            _ => {
                let order = LegacyOrder::Send { ship: to, way: by.clone(), packets: vec![packet] };
                self.legacy.outgoing.push(order);
            }
        }
    }

    pub(super) fn attest(&mut self, reader: Ship, life: u32, way: &Way) {
        if self.keys.ship().rank() == Rank::Comet
            && let Some(proof) = self.bare_attestation(reader, life)
        {
            self.send_at_life(reader, life_tick(life), way, Kind::Fragment, &proof);
        }
    }

    fn flush_legacy(&mut self) {
        for order in std::mem::take(&mut self.legacy.outgoing) {
            self.runtime.order(Order::Legacy(order));
        }
    }
}
