//! The driver's logic, with no I/O: it sorts packets and orders between its two halves.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use arrayvec::ArrayVec;
use mesa_arena::Arena;
use mesa_serf_proto::pipe::{
    DriverStatus, Head, Lane, Order, Origin, Parcel, Platform, Report, Topic,
};
use mesa_wire::Ship;
use mesa_wire::packet::{self, Body, Name, Packet, PacketError, Part};

use crate::fetch::Fetcher;
use crate::output::Output;
use crate::serve::Server;
use crate::tally::{Counted, Dropped, Tally};
use crate::{Config, Outbox};

/// Packets that are decoded before any is handled.
const DECODED_AT_ONCE: usize = 64;

/// A driver without its sockets. Feed it with `handle_*`, then call [`poll`](Self::poll) and drain
/// the outbox and the reports.
pub struct Engine {
    /// Our ship and rift, once the keyholder has named them.
    identity: Option<(Ship, u32)>,
    server: Server,
    fetcher: Fetcher,
    out: Output,
    platform: Platform,
}

/// Datagrams from one lane, back to back.
#[derive(Clone, Copy, Debug)]
pub struct Datagrams<'a> {
    /// Where they came from.
    pub lane: Lane,
    /// The datagrams.
    pub bytes: &'a [u8],
    /// The length of each but perhaps the last, which may be shorter.
    pub segment_bytes: usize,
}

impl Engine {
    /// An idle engine. Its few random choices follow from `seed`.
    pub fn new(config: &Config, seed: u64) -> Self {
        Self {
            identity: None,
            server: Server::new(config.cache_bytes),
            fetcher: Fetcher::new(config, seed),
            out: Output::new(),
            platform: Platform::default(),
        }
    }

    /// Takes in what one receive gave.
    pub fn handle_datagrams(&mut self, now: Instant, datagrams: Datagrams<'_>) {
        let Datagrams { lane, bytes, segment_bytes } = datagrams;
        self.out.tally.count(Counted::PacketsIn, bytes.len().div_ceil(segment_bytes.max(1)).max(1));
        if bytes.is_empty() {
            self.out.tally.dropped(Dropped::Malformed, 1);
        }
        let mut packets = ArrayVec::<Packet<'_>, DECODED_AT_ONCE>::new();
        for (datagram, checksum_holds) in packet::check_checksums(bytes, segment_bytes) {
            match Packet::parse(datagram) {
                Ok(packet) if checksum_holds => packets.push(packet),
                Ok(_) | Err(PacketError::Checksum) => self.out.tally.dropped(Dropped::Checksum, 1),
                Err(_) => self.out.tally.dropped(Dropped::Malformed, 1),
            }
            if packets.is_full() {
                self.handle_packets(now, &lane, &packets);
                packets.clear();
            }
        }
        self.handle_packets(now, &lane, &packets);
    }

    /// Room for the bulk of an order, made by evicting from the cache if need be.
    pub fn arena_for(&mut self, lengths: [usize; 2]) -> Option<Arena> {
        self.server.arena_for(lengths, &mut self.out)
    }

    /// Carries out one of the keyholder's orders.
    pub fn handle_order(&mut self, now: Instant, order: Parcel<Order>) {
        let Self { server, fetcher, out, .. } = self;
        match order.message {
            Order::Serve { ship, rift } => {
                self.identity = Some((ship, rift));
                server.forget(None);
            }
            Order::Ask(mut ask) => {
                if self.identity.is_some_and(|(ship, _)| ship == ask.topic.ship) {
                    ask.via.extend(self.platform.listen.map(own_lane));
                }
                fetcher.ask(now, ask);
            }
            Order::Refuse { read } => fetcher.refuse(read, out),
            Order::Fetch { read, origin, head, offset, frontier, limit } => {
                fetcher.fetch(now, read, &origin, head, offset, &frontier);
                fetcher.allow(read, limit);
            }
            Order::Allow { read, limit } => fetcher.allow(read, limit),
            Order::Finish { read, origin } => fetcher.finish(now, read, origin.as_ref()),
            Order::Head { topic, head } => server.supply_head(topic, head, out),
            Order::Block { topic, head, block, .. } => {
                if let Some(arena) = order.bulk {
                    server.supply_block(topic, head, block, arena);
                }
            }
            Order::Absent { topic, piece } => server.note_absent(topic, piece),
            Order::Forget { topic } => server.forget(topic.as_ref()),
            Order::Route { ship, lane } => fetcher.learn_route(now, ship, lane),
            Order::Hint { ship, address } => fetcher.hint(now, ship, address),
            Order::Tame { ship } => fetcher.tame(ship),
            Order::Prod { ship } => fetcher.prod(now, ship),
            Order::Status => {
                let status = self.status(now);
                self.out.report(Report::Status(Box::new(status)));
            }
        }
    }

    /// Does whatever is due, and returns when it must be called again if nothing else happens.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        // Our peeks are small and keep other ships busy, so they go first.
        let fetching = self.fetcher.poll(now, &mut self.out);
        let serving = self.server.poll(now, &mut self.out);
        fetching.into_iter().chain(serving).min()
    }

    /// The packets to send.
    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.out.outbox
    }

    /// The next report for the keyholder. Leaving them here makes the engine shed load.
    pub fn next_report(&mut self) -> Option<Parcel<Report>> {
        self.out.reports.pop_front()
    }

    /// Its counters, tables and peers.
    pub fn status(&self, now: Instant) -> DriverStatus {
        let tables = self.server.tables().into_iter().chain(self.fetcher.tables());
        DriverStatus {
            platform: self.platform.clone(),
            congestion: self.fetcher.congestion().name().to_owned(),
            counters: self.out.tally.counts(),
            drops: self.out.tally.drops(),
            tables: tables.map(|(name, size)| (name.to_owned(), size as u64)).collect(),
            peers: self.fetcher.peer_statuses(now),
        }
    }

    pub(crate) fn platform(&mut self) -> &mut Platform {
        &mut self.platform
    }

    pub(crate) fn outbox_and_tally(&mut self) -> (&mut Outbox, &mut Tally) {
        (&mut self.out.outbox, &mut self.out.tally)
    }

    /// Handles packets in runs that name one message, so that tables are searched once a run.
    fn handle_packets(&mut self, now: Instant, lane: &Lane, packets: &[Packet<'_>]) {
        for run in packets.chunk_by(same_run) {
            if let Err(reason) = self.handle_run(now, lane, run) {
                self.out.tally.dropped(reason, run.len());
            }
        }
    }

    fn handle_run(&mut self, now: Instant, lane: &Lane, run: &[Packet<'_>]) -> Result<(), Dropped> {
        let hops = run[0].hops;
        match run[0].body {
            Body::Peek(name) => {
                self.check_ours(&name)?;
                let parts = run.iter().map(|packet| first_name(packet).part);
                self.server.handle_peeks(now, lane, &name, parts, &mut self.out);
                Ok(())
            }
            Body::Page { name, data, next_hop } => {
                check_supported(&name)?;
                if name.part == Part::First {
                    let next_hop = next_hop.map(Into::into);
                    let origin = Origin { lane: *lane, relayed: next_hop.is_some(), next_hop };
                    return self.fetcher.handle_first_page(
                        now,
                        &name,
                        &data,
                        origin,
                        &mut self.out,
                    );
                }
                let pages = run.iter().filter_map(|packet| match &packet.body {
                    Body::Page {
                        name: Name { part: Part::Fragment(number), .. }, data, ..
                    } => Some((*number, data)),
                    _ => None,
                });
                self.fetcher.handle_fragments(now, lane, &name, pages, &mut self.out)
            }
            Body::Poke { ack, payload, data } => {
                self.check_ours(&ack)?;
                check_supported(&payload)?;
                let head = Head::of(&data)
                    .filter(|_| ack.part == Part::First && payload.part == Part::First)
                    .ok_or(Dropped::Malformed)?;
                self.server.await_ack(now, lane, &ack, &mut self.out);
                let origin = Origin { lane: *lane, relayed: hops > 0, next_hop: None };
                let (ack, payload) = (Topic::of(&ack), Topic::of(&payload));
                self.out.offer(Report::Poke { ack, payload, head, origin });
                Ok(())
            }
        }
    }

    fn check_ours(&self, name: &Name<'_>) -> Result<(), Dropped> {
        check_supported(name)?;
        if self.identity == Some((name.ship, name.rift)) { Ok(()) } else { Err(Dropped::NotOurs) }
    }
}

/// Where a socket bound to `listen` can reach itself.
fn own_lane(listen: SocketAddr) -> SocketAddr {
    if listen.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, listen.port()).into() } else { listen }
}

fn check_supported(name: &Name<'_>) -> Result<(), Dropped> {
    if (Name { part: Part::First, ..*name }).encoded_len() > Name::MAX_BYTES {
        Err(Dropped::Malformed)
    } else if name.bloq != Name::LEAF_BLOQ || name.part == Part::Proof {
        Err(Dropped::Unsupported)
    } else {
        Ok(())
    }
}

/// Whether two packets are both peeks, or both pages, for fragments of one message.
fn same_run(one: &Packet<'_>, other: &Packet<'_>) -> bool {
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
