//! Legacy Ames and Fine. Only the keyholder can open their packets, so ours go to it whole, and
//! those for ships that we sponsor are passed on with no state.

use std::net::SocketAddr;
use std::time::Instant;

use arrayvec::ArrayVec;
use mesa_serf_proto::pipe::{LEGACY_BATCH_PACKETS, Lane, LegacyOrder, Reach, Report, Way};
use mesa_wire::legacy::Packet;
use mesa_wire::packet::PacketError;
use mesa_wire::{Rank, Ship};

use super::Engine;
use super::legacy_queue::LegacyQueue;
use crate::gate::Work;
use crate::tally::{Counted, Dropped};

/// Batches that may be with the keyholder at once. Mesa's reports never wait behind more.
const MAX_OPEN_BATCHES: usize = 2;

/// Packets that may wait for a batch.
const MAX_WAITING_PACKETS: usize = 1024;

const MAX_LANES: usize = 16;

pub(super) struct Legacy {
    is_on: bool,
    waiting: LegacyQueue,
    open_batches: usize,
}

impl Legacy {
    pub(super) fn new() -> Self {
        Self { is_on: false, waiting: LegacyQueue::new(MAX_WAITING_PACKETS), open_batches: 0 }
    }
}

impl Engine {
    pub(super) fn handle_legacy(
        &mut self,
        now: Instant,
        lane: &Lane,
        datagram: &[u8],
    ) -> Result<(), Dropped> {
        let packet = Packet::decode(datagram).map_err(|error| match error {
            PacketError::Checksum => Dropped::Checksum,
            _ => Dropped::Malformed,
        })?;
        if !self.legacy.is_on {
            return Err(Dropped::Unsupported);
        }
        if self.identity.is_none_or(|(our, _)| our != packet.receiver) {
            return self.forward_legacy(now, lane, packet);
        }
        if !self.out.admit(now, lane, Work::Name) {
            return Err(Dropped::RateLimited);
        }
        let source = self.out.gate.source(now, lane.remote);
        if !self.legacy.waiting.push(now, source, lane, datagram) {
            return Err(Dropped::Overload);
        }
        self.out.tally.count(Counted::LegacyIn, 1);
        Ok(())
    }

    pub(super) fn handle_legacy_order(&mut self, now: Instant, order: LegacyOrder) {
        let legacy = &mut self.legacy;
        match order {
            LegacyOrder::Enable => legacy.is_on = true,
            LegacyOrder::Taken => legacy.open_batches = legacy.open_batches.saturating_sub(1),
            LegacyOrder::Relayed { ship, origin } => {
                self.fetcher.route(now, ship).learn(now, &origin);
                self.fetcher.hear(now, ship);
            }
            LegacyOrder::Send { ship, way, packets } => {
                for lane in self.legacy_lanes(now, ship, &way) {
                    self.send_legacy(now, &lane, &packets, way.reach == Reach::Metered);
                }
            }
        }
    }

    /// Passes waiting packets to the keyholder, as far as their budget goes.
    pub(super) fn poll_legacy(&mut self, now: Instant) {
        let Legacy { waiting, open_batches, .. } = &mut self.legacy;
        while !waiting.is_empty() && *open_batches < MAX_OPEN_BATCHES {
            *open_batches += 1;
            let batch = std::iter::from_fn(|| waiting.pop(now)).take(LEGACY_BATCH_PACKETS);
            self.out.report(Report::Legacy(batch.collect()));
        }
    }

    fn forward_legacy(
        &mut self,
        now: Instant,
        lane: &Lane,
        packet: Packet<'_>,
    ) -> Result<(), Dropped> {
        let upstream = self.upstream(packet.receiver).ok_or(Dropped::NotOurs)?.lane;
        // There is no hop count, so a packet must never go back to where it has been.
        if upstream.remote == lane.remote || packet.origin.map(Into::into) == Some(upstream.remote)
        {
            return Err(Dropped::Loop);
        }
        if !self.out.admit(now, lane, Work::Forwards(1)) {
            return Err(Dropped::RateLimited);
        }
        let heard_from = match lane.remote {
            _ if packet.sender.rank() == Rank::Galaxy => None,
            SocketAddr::V4(address) => Some(address),
            SocketAddr::V6(_) => None,
        };
        let datagram = Packet { origin: packet.origin.or(heard_from), ..packet }.encode();
        if !self.out.outbox.push_foreign(&upstream, &datagram) {
            return Err(Dropped::Overload);
        }
        self.out.tally.count(Counted::LegacyForwarded, 1);
        Ok(())
    }

    fn legacy_lanes(&mut self, now: Instant, ship: Ship, way: &Way) -> ArrayVec<Lane, MAX_LANES> {
        let mut lanes = ArrayVec::<Lane, MAX_LANES>::new();
        let mut add = |lane: Lane| {
            if !lanes.is_full() && lanes.iter().all(|other| other.remote != lane.remote) {
                lanes.push(lane);
            }
        };
        if matches!(way.reach, Reach::Route | Reach::Everywhere) {
            let galaxy = self.galaxies.get(&self.sponsees.galaxy(ship)).copied().or(way.relay);
            let relay = self.upstream(ship).map(|below| below.lane).or(galaxy.map(Lane::from));
            let route = self.fetcher.route(now, ship);
            match route.live(now) {
                Some(live) if way.reach == Reach::Route => add(live),
                _ => route.guesses().chain(relay).for_each(&mut add),
            }
        }
        way.lanes.iter().copied().for_each(add);
        lanes
    }

    fn send_legacy(&mut self, now: Instant, lane: &Lane, packets: &[Vec<u8>], is_metered: bool) {
        let out = &mut self.out;
        let credit_bytes =
            is_metered.then(|| out.gate.credit(now, lane, &mut out.outbox)).flatten();
        let mut sent_bytes = 0;
        for packet in packets {
            if credit_bytes.is_some_and(|credit_bytes| sent_bytes + packet.len() > credit_bytes) {
                out.tally.dropped(Dropped::Unproven, 1);
            } else if out.outbox.push_foreign(lane, packet) {
                sent_bytes += packet.len();
                out.tally.count(Counted::LegacyOut, 1);
            } else {
                out.tally.dropped(Dropped::Overload, 1);
            }
        }
        if credit_bytes.is_some() {
            out.gate.charge(now, lane, sent_bytes, &mut out.outbox);
        }
    }
}

#[cfg(test)]
mod tests {
    use mesa_serf_proto::pipe::{Order, Origin};
    use mesa_wire::legacy::Kind;

    use super::*;
    use crate::{Config, Datagrams};

    const OUR: Ship = Ship::new(0);
    const PEER: Ship = Ship::new(0x1_0101);

    fn address(number: usize) -> SocketAddr {
        ([10, (number >> 8) as u8, number as u8, 1], 4000).into()
    }

    fn engine(now: Instant) -> Engine {
        let mut engine = Engine::new(&Config::default(), 0);
        engine.handle_order(now, Order::Serve { ship: OUR, rift: 0 }.into());
        engine.handle_legacy_order(now, LegacyOrder::Enable);
        engine
    }

    /// The size of each batch that the keyholder is given now.
    fn batches(engine: &mut Engine, now: Instant) -> Vec<usize> {
        engine.poll(now);
        let sizes = std::iter::from_fn(|| engine.next_report()).map(|it| match it.message {
            Report::Legacy(batch) => batch.len(),
            other => panic!("{other:?}"),
        });
        sizes.collect()
    }

    #[test]
    fn a_flood_waits_in_the_driver_and_crosses_the_pipe_only_as_batches_are_taken() {
        let now = Instant::now();
        let mut engine = engine(now);
        let (kind, lives, content) = (Kind::Fragment, [1, 1], &[1; 40][..]);
        let packet = Packet { kind, sender: PEER, receiver: OUR, lives, origin: None, content };
        let bytes = &packet.encode();
        for sender in 0..MAX_WAITING_PACKETS + 5 {
            let (lane, segment_bytes) = (address(sender).into(), bytes.len());
            engine.handle_datagrams(now, Datagrams { lane, bytes, segment_bytes });
        }
        assert_eq!(engine.status(now).drops["overload"], 5);
        assert_eq!(batches(&mut engine, now), [LEGACY_BATCH_PACKETS; MAX_OPEN_BATCHES]);
        for _ in MAX_OPEN_BATCHES..MAX_WAITING_PACKETS / LEGACY_BATCH_PACKETS {
            assert!(batches(&mut engine, now).is_empty());
            engine.handle_legacy_order(now, LegacyOrder::Taken);
            assert_eq!(batches(&mut engine, now), [LEGACY_BATCH_PACKETS]);
        }
        assert!(engine.legacy.waiting.is_empty());
    }

    #[test]
    fn one_hosts_flood_neither_displaces_nor_delays_anothers_packet() {
        let now = Instant::now();
        let mut engine = engine(now);
        let (kind, lives, content) = (Kind::Fragment, [1, 1], &[1; 40][..]);
        let packet = Packet { kind, sender: PEER, receiver: OUR, lives, origin: None, content };
        let bytes = &packet.encode();
        for sender in [1; MAX_WAITING_PACKETS + 5].into_iter().chain([2]) {
            let (lane, segment_bytes) = (address(sender).into(), bytes.len());
            engine.handle_datagrams(now, Datagrams { lane, bytes, segment_bytes });
        }
        engine.poll(now);
        let Report::Legacy(batch) = engine.next_report().unwrap().message else { panic!() };
        assert!(batch.iter().any(|(lane, _)| lane.remote == address(2)));
    }

    #[test]
    fn an_origin_is_tried_beside_the_relay_and_used_alone_once_the_peer_is_heard_there() {
        let (now, relay, peer) = (Instant::now(), address(1), address(2));
        let mut engine = engine(now);
        let destinations = |engine: &mut Engine| {
            let way = Way { lanes: Vec::new(), reach: Reach::Route, relay: Some(relay) };
            let packets = vec![vec![1; 40]];
            engine.handle_legacy_order(now, LegacyOrder::Send { ship: PEER, way, packets });
            let mut lanes: Vec<_> = engine.outbox().drain().map(|it| it.lane.remote).collect();
            lanes.sort_unstable();
            lanes
        };
        assert_eq!(destinations(&mut engine), [relay]);
        let origin = Origin { lane: relay.into(), relayed: true, next_hop: Some(peer) };
        engine.handle_legacy_order(now, LegacyOrder::Relayed { ship: PEER, origin });
        assert_eq!(destinations(&mut engine), [relay, peer]);
        engine.handle_order(now, Order::Route { ship: PEER, lane: peer.into() }.into());
        assert_eq!(destinations(&mut engine), [peer]);
    }
}
