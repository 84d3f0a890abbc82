//! Sorting the packets that come in.

use std::time::Instant;

use arrayvec::ArrayVec;
use mesa_serf_proto::pipe::{Head, Lane, MAX_FRAGMENT_SCALE, Origin, Report, Topic};
use mesa_wire::lockstep::{LEAF_BYTES, MAX_MESSAGE_BYTES};
use mesa_wire::packet::{self, Body, Data, MAX_HOPS, Name, Packet, PacketError, Part};
use mesa_wire::run;
use mesa_wire::stun::Stun;

use super::{Datagrams, Engine};
use crate::gate::Work;
use crate::grants::Grants;
use crate::halves::Halves;
use crate::serve::{Asker, Request};
use crate::sponsees::Upstream;
use crate::tally::{Counted, Dropped};

/// Packets that are decoded before any is handled.
pub(super) const DECODED_AT_ONCE: usize = 64;

impl Engine {
    /// Takes in what one receive gave.
    pub fn handle_datagrams(&mut self, now: Instant, datagrams: Datagrams<'_>) {
        let Datagrams { bytes, segment_bytes, .. } = datagrams;
        self.out.tally.count(Counted::PacketsIn, bytes.len().div_ceil(segment_bytes.max(1)).max(1));
        if bytes.is_empty() {
            self.out.tally.dropped(Dropped::Malformed, 1);
        }
        // The extension's datagrams are set apart first, since they have no checksum to work out.
        let (mut rest, segment_bytes) = (bytes, segment_bytes.clamp(1, bytes.len().max(1)));
        while !rest.is_empty() {
            let is_extension = run::is_ours(&rest[..segment_bytes.min(rest.len())]);
            let alike =
                rest.chunks(segment_bytes).take_while(|it| run::is_ours(it) == is_extension);
            let bytes;
            (bytes, rest) = rest.split_at(alike.map(<[u8]>::len).sum());
            let alike = Datagrams { bytes, segment_bytes, ..datagrams };
            if is_extension { self.handle_extension(now, alike) } else { self.sort(now, alike) }
        }
    }

    fn sort(&mut self, now: Instant, Datagrams { lane, bytes, segment_bytes }: Datagrams<'_>) {
        let mut packets = ArrayVec::<Packet<'_>, DECODED_AT_ONCE>::new();
        for (datagram, checksum_holds) in packet::check_checksums(bytes, segment_bytes) {
            match Packet::parse(datagram) {
                Ok(packet) if checksum_holds => packets.push(packet),
                Ok(_) | Err(PacketError::Checksum) => self.out.tally.dropped(Dropped::Checksum, 1),
                Err(PacketError::Foreign) => {
                    if let Err(reason) = self.handle_foreign(now, &lane, datagram) {
                        self.out.tally.dropped(reason, 1);
                    }
                }
                Err(_) => self.out.tally.dropped(Dropped::Malformed, 1),
            }
            if packets.is_full() {
                self.handle_packets(now, &lane, &packets);
                packets.clear();
            }
        }
        self.handle_packets(now, &lane, &packets);
    }

    /// Takes a datagram of another protocol on the same port.
    fn handle_foreign(&mut self, now: Instant, lane: &Lane, bytes: &[u8]) -> Result<(), Dropped> {
        if Halves::is_half(lane, bytes) {
            if let Some(bytes) = &self.out.halves.join(now, lane, bytes, &mut self.out.outbox)? {
                self.sort(now, Datagrams { lane: *lane, bytes, segment_bytes: bytes.len() });
            }
            return Ok(());
        }
        let Some(stun) = Stun::decode(bytes) else { return self.handle_legacy(now, lane, bytes) };
        match stun {
            Stun::Request { id } => {
                self.out.tally.count(Counted::StunRequests, 1);
                let id = self.out.soundings.answer(lane, id, self.identity.is_some());
                let offer = self.out.grants.offer_in(id);
                let id = offer.map_or(id, Grants::consent);
                self.out.outbox.push_stun(lane, &Stun::Response { id, address: lane.remote });
                if let Some(nonce) = offer {
                    self.out.grants.take_up(now, lane, nonce, &mut self.out.outbox);
                }
                Ok(())
            }
            Stun::Response { id, address } => {
                if let Some((ship, echo)) = self.out.soundings.accept(*lane, id, address) {
                    self.fetcher.accept(now, ship, echo, &mut self.out);
                    return Ok(());
                }
                let has_moved = self.keepalive.accept(lane.remote, &id, address, &mut self.out);
                if has_moved == Some(true) {
                    self.fetcher.renew(now, None);
                }
                let was_asked = has_moved.is_some() || self.out.gate.accept(now, lane.remote, &id);
                if was_asked { Ok(()) } else { Err(Dropped::Unasked) }
            }
        }
    }

    /// Handles packets in batches that name one message, so that tables are searched once for each.
    fn handle_packets(&mut self, now: Instant, lane: &Lane, packets: &[Packet<'_>]) {
        for batch in packets.chunk_by(same_batch) {
            let outcome = match batch[0].body {
                Body::Peek(_) => self.handle_peeks(now, lane, batch),
                Body::Page { .. } => self.handle_pages(now, lane, batch),
                Body::Poke { ack, payload, data } => {
                    self.handle_poke(now, lane, &batch[0], [&ack, &payload], &data)
                }
            };
            if let Err(reason) = outcome {
                self.out.tally.dropped(reason, batch.len());
            }
        }
    }

    fn handle_peeks(
        &mut self,
        now: Instant,
        lane: &Lane,
        batch: &[Packet<'_>],
    ) -> Result<(), Dropped> {
        let name = first_name(&batch[0]);
        let request @ Request { asker, .. } = self.request(lane, name, batch[0].hops)?;
        if asker.wants_first {
            self.server.handle_first_peek(now, &request, name, &mut self.out);
        } else {
            let leaves =
                batch.iter().filter_map(|packet| first_leaf(first_name(packet), asker.scale));
            self.server.handle_fragment_peeks(now, &request, name, leaves, &mut self.out);
            self.out.gate.remind(now, lane, &mut self.out.outbox);
        }
        Ok(())
    }

    /// What a peek for `name` asks of us.
    pub(super) fn request(
        &self,
        lane: &Lane,
        name: &Name<'_>,
        hops: u8,
    ) -> Result<Request, Dropped> {
        let (scale, of_mirror) = (scale_of(name)?, self.mirrored.contains(name));
        let wants_first = name.part == Part::First;
        let asker = Asker { lane: *lane, scale, wants_first, of_mirror, slicing: None };
        let upstream = if of_mirror { None } else { self.supplier(name)? };
        Ok(Request { asker, hops, upstream })
    }

    /// A page may answer both a read of ours and those that we relay.
    fn handle_pages(
        &mut self,
        now: Instant,
        lane: &Lane,
        batch: &[Packet<'_>],
    ) -> Result<(), Dropped> {
        let Packet { hops, body: Body::Page { name, data, next_hop } } = &batch[0] else {
            return Err(Dropped::Malformed);
        };
        let scale = scale_of(name)?;
        let upstream = self.upstream(name.ship).filter(|way| way.lane.remote == lane.remote);
        let Self { server, fetcher, out, .. } = self;
        let (read, relayed);
        if name.part == Part::First {
            if scale > 0 {
                return Err(Dropped::Unasked);
            }
            let next_hop = *next_hop;
            let origin = Origin { lane: *lane, relayed: next_hop.is_some() || *hops > 0, next_hop };
            read = fetcher.handle_first_page(now, name, data, origin, out);
            relayed = upstream.map(|way| server.relay_first_page(now, name, data, way, out));
        } else {
            let pages = batch.iter().filter_map(|packet| match &packet.body {
                Body::Page { name, data, .. } => Some((first_leaf(name, scale)?, data)),
                _ => None,
            });
            read = fetcher.handle_fragments(now, lane, name, scale, pages.clone(), out);
            relayed = upstream.map(|_| server.relay_fragments(now, lane, name, scale, pages, out));
        }
        relayed.map_or(read, |relayed| read.or(relayed))
    }

    fn handle_poke(
        &mut self,
        now: Instant,
        lane: &Lane,
        packet: &Packet<'_>,
        [ack, payload]: [&Name<'_>; 2],
        data: &Data<'_>,
    ) -> Result<(), Dropped> {
        if scale_of(ack)? > 0 || scale_of(payload)? > 0 {
            return Err(Dropped::Unsupported);
        }
        let upstream = self.supplier(ack)?;
        let head = Head::of(data)
            .filter(|_| ack.part == Part::First && payload.part == Part::First)
            .ok_or(Dropped::Malformed)?;
        // Pokes are never merged, so it is their hop count that ends a longer loop.
        if upstream.is_some_and(|way| way.lane.remote == lane.remote || packet.hops == MAX_HOPS) {
            return Err(Dropped::Loop);
        }
        if !self.out.admit(now, lane, Work::Name) {
            return Err(Dropped::RateLimited);
        }
        let asker =
            Asker { lane: *lane, scale: 0, wants_first: true, of_mirror: false, slicing: None };
        self.server.await_ack(now, &asker, ack, &mut self.out)?;
        if let Some(upstream) = upstream {
            self.out.push(&upstream.lane, &Packet { hops: packet.hops + 1, ..*packet });
            self.out.tally.count(Counted::PokesForwarded, 1);
        } else {
            let origin = Origin { lane: *lane, relayed: packet.hops > 0, next_hop: None };
            let (ack, payload) = (Topic::of(ack), Topic::of(payload));
            self.out.offer(now, lane, Report::Poke { ack, payload, head, origin });
        }
        Ok(())
    }

    /// Where the pages under `name` come from, or `None` if they are our own.
    fn supplier(&self, name: &Name<'_>) -> Result<Option<Upstream>, Dropped> {
        if self.identity == Some((name.ship, name.rift)) {
            return Ok(None);
        }
        self.upstream(name.ship).map(Some).ok_or(Dropped::NotOurs)
    }
}

/// The scale of a name's fragments, if it is a name that we take.
fn scale_of(name: &Name<'_>) -> Result<u32, Dropped> {
    if (Name { part: Part::First, ..*name }).encoded_len() > Name::MAX_BYTES {
        return Err(Dropped::Malformed);
    }
    let scale = u32::from(name.bloq.wrapping_sub(Name::LEAF_BLOQ));
    let is_served = scale <= MAX_FRAGMENT_SCALE && name.part != Part::Proof;
    if is_served { Ok(scale) } else { Err(Dropped::Unsupported) }
}

/// Where the fragment that `name` names starts, if any message is that long.
#[inline]
fn first_leaf(name: &Name<'_>, scale: u32) -> Option<u64> {
    let Part::Fragment(number) = name.part else { return None };
    (number < (MAX_MESSAGE_BYTES / LEAF_BYTES as u64) >> scale).then(|| number << scale)
}

/// Whether two packets are both peeks, or both pages, for fragments of one message.
fn same_batch(one: &Packet<'_>, other: &Packet<'_>) -> bool {
    match (&one.body, &other.body) {
        (Body::Peek(one), Body::Peek(other))
        | (Body::Page { name: one, .. }, Body::Page { name: other, .. }) => {
            matches!((one.part, other.part), (Part::Fragment(_), Part::Fragment(_)))
                && one.same_message(other)
        }
        _ => false,
    }
}

fn first_name<'a, 'b>(packet: &'a Packet<'b>) -> &'a Name<'b> {
    match &packet.body {
        Body::Peek(name) | Body::Page { name, .. } | Body::Poke { ack: name, .. } => name,
    }
}
