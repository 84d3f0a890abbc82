//! Sorting and authenticating the legacy packets that the driver passes on.

use mesa_serf_proto::pipe::{LEGACY_BATCH_PACKETS, Lane, LegacyOrder, Order, Origin};
use mesa_wire::Rank;
use mesa_wire::legacy::{Kind, Packet, Plaintext, Request, Response, Sealed, life_tick};

use super::send::KEYS_REQUEST;
use super::{LegacyCx, Refused, way_back};
use crate::error::Offence;
use crate::runtime::{Context, Signal};

impl LegacyCx<'_> {
    /// Takes a batch, one packet at a time, so that each finds the news of the last passed on. An
    /// error is a breach of the pipe's protocol.
    pub(crate) fn hear_batch(&mut self, batch: Vec<(Lane, Vec<u8>)>) -> Result<(), Offence> {
        if !self.legacy.is_on || batch.len() > LEGACY_BATCH_PACKETS {
            return Err("legacy packets that were not asked for");
        }
        for (lane, datagram) in batch {
            self.next(move |cx| {
                if let Err(reason) = cx.hear_legacy(lane, &datagram) {
                    *cx.legacy.drops.entry(reason).or_default() += 1;
                }
            });
        }
        self.next(|cx| cx.runtime.order(Order::Legacy(LegacyOrder::Taken)));
        Ok(())
    }

    fn hear_legacy(&mut self, lane: Lane, datagram: &[u8]) -> Result<(), Refused> {
        let packet =
            Packet::decode(datagram).ok().filter(|packet| packet.receiver == self.keys.ship());
        let packet = packet.ok_or(Refused::Malformed)?;
        let next_hop = packet.origin.map(Into::into);
        // A relay adds no origin to a galaxy's packet, so only the lane shows that it passed one.
        let our = self.keys.ship();
        let mut is_lane_of = |ship| self.routes.galaxy_lane(self.keys, ship) == Some(lane.remote);
        let is_relayed_galaxy =
            packet.sender.rank() == Rank::Galaxy && is_lane_of(our) && !is_lane_of(packet.sender);
        let origin = Origin { lane, relayed: next_hop.is_some() || is_relayed_galaxy, next_hop };
        match packet.kind {
            Kind::Request => {
                let request = Request::decode(packet.content).ok_or(Refused::Malformed)?;
                self.hear_fine_request(&packet, request, &origin)
            }
            Kind::Response => {
                let response = Response::decode(packet.content).ok_or(Refused::Malformed)?;
                self.hear_fine_response(packet.sender, &response, &origin)
            }
            Kind::Fragment | Kind::Ack => self.hear_ames(&packet, &origin),
        }
    }

    fn hear_ames(&mut self, packet: &Packet<'_>, origin: &Origin) -> Result<(), Refused> {
        let ship = packet.sender;
        if self.keys.is_snubbed(ship) {
            return Err(Refused::Snubbed);
        }
        let peer = self.keys.peer(ship);
        if packet.content == KEYS_REQUEST {
            let life = peer.map_or(packet.lives[0].into(), |peer| peer.life);
            self.attest(ship, life, &way_back(origin));
            return Ok(());
        }
        let is_comet = ship.rank() == Rank::Comet;
        let Some(peer) = peer else {
            if is_comet && self.take_bare_attestation(ship, packet.content) {
                return Ok(());
            }
            self.ask_for_keys(ship, &way_back(origin));
            return Err(Refused::FromStranger);
        };
        if packet.lives != [peer.life, self.keys.identity().life].map(life_tick) {
            if packet.lives[0] != life_tick(peer.life) && !is_comet {
                self.runtime.raise(Signal::KeysWanted(ship, Vec::new()));
            } else {
                self.runtime.raise(Signal::Suspect(packet.receiver));
            }
            return Err(Refused::WrongLife);
        }
        let sealed = Sealed::decode(packet.content);
        match sealed.and_then(|sealed| self.channel(ship, false)?.open(sealed)) {
            Some(jam) => {
                self.contact(ship).knows_us = true;
                self.hear_plaintext(
                    ship,
                    Plaintext::decode(&jam).ok_or(Refused::Malformed)?,
                    origin,
                )
            }
            // A comet repeats its attestation until it hears from us.
            None if is_comet && self.take_bare_attestation(ship, packet.content) => Ok(()),
            None => Err(Refused::Forged),
        }
    }
}
