//! The driver's logic, with no I/O: it sorts packets and orders between its two halves.

mod legacy;
mod legacy_queue;
mod packets;
mod runs;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use mesa_arena::Arena;
use mesa_serf_proto::pipe::{Ask, DriverStatus, Lane, Order, Parcel, Piece, Platform, Report};
use mesa_wire::{Rank, Ship};

use crate::fetch::Fetcher;
use crate::keepalive::Keepalive;
use crate::mirrored::Mirrored;
use crate::output::Output;
use crate::serve::Server;
use crate::sponsees::{Sponsees, Upstream};
use crate::{Config, Outbox};

/// A driver without its sockets. Feed it with `handle_*`, then call [`poll`](Self::poll) and drain
/// the outbox and the reports.
pub struct Engine {
    /// Our ship and rift, once the keyholder has named them.
    identity: Option<(Ship, u32)>,
    server: Server,
    fetcher: Fetcher,
    sponsees: Sponsees,
    mirrored: Mirrored,
    /// Where galaxies are, if that has been said or seen.
    galaxies: BTreeMap<Ship, SocketAddr>,
    keepalive: Keepalive,
    legacy: legacy::Legacy,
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

/// Something that has happened to the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Its routes have changed, and so perhaps its address.
    Routes,
    /// It has slept, while the engine's time stood still.
    Sleep,
}

impl Engine {
    /// An idle engine. Its random choices follow from `seed`, which outsiders must not know.
    pub fn new(config: &Config, seed: u64) -> Self {
        Self {
            identity: None,
            server: Server::new(config.cache_bytes),
            fetcher: Fetcher::new(config, seed),
            sponsees: Sponsees::new(),
            mirrored: Mirrored::default(),
            galaxies: BTreeMap::new(),
            keepalive: Keepalive::new(seed),
            legacy: legacy::Legacy::new(),
            out: Output::new(config, seed),
            platform: Platform::default(),
        }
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
            Order::Ask(ask) => self.ask(now, ask),
            Order::Patient { read } => fetcher.make_patient(now, read),
            Order::Refuse { read } => fetcher.refuse(read, out),
            Order::Fetch { read, origin, head, offset, frontier, limit } => {
                fetcher.fetch(now, read, &origin, head, (offset, &frontier), out);
                fetcher.allow(now, read, limit);
            }
            Order::Allow { read, limit } => fetcher.allow(now, read, limit),
            Order::Finish { read, origin } => fetcher.finish(now, read, origin.as_ref()),
            Order::Head { topic, head } => server.supply_head(now, topic, head, out),
            Order::Block { topic, head, block, .. } => {
                if let Some(arena) = order.bulk {
                    server.supply_block(now, (topic, Piece::Block(block)), &head, arena, out);
                }
            }
            Order::Absent { topic, piece } => server.note_absent(topic, piece),
            Order::Forget { topic } => server.forget(topic.as_ref()),
            Order::Mirror { topic, is_served } => {
                server.forget(Some(&topic));
                self.mirrored.set(topic, is_served);
            }
            Order::Route { ship, lane } => {
                fetcher.learn_route(now, ship, lane);
                self.locate(now, ship, lane);
            }
            Order::Heard { ship } => fetcher.hear(now, ship),
            Order::Hint { ship, address } => {
                fetcher.hint(now, ship, address);
                self.locate(now, ship, address.into());
            }
            Order::Tame { ship } => {
                fetcher.tame(ship);
                self.sponsees.forget(ship);
                self.galaxies.remove(&ship);
            }
            Order::Prod { ship } => fetcher.prod(now, ship),
            Order::Sponsor { ship, sponsor } => self.sponsees.set_sponsor(ship, sponsor),
            Order::Sponsee { ship, lane } => self.locate(now, ship, lane),
            Order::Keep { sponsors } => self.keepalive.keep(now, &sponsors),
            Order::Checked { check, verdict } => server.conclude(now, check, verdict, out),
            Order::Legacy(order) => self.handle_legacy_order(now, order),
            Order::Status => {
                let status = self.status(now);
                self.out.report(Report::Status(Box::new(status)));
            }
        }
        self.keepalive.follow(now, |sponsor| self.fetcher.lane(sponsor));
    }

    /// Tells our sponsors where we are now, and after a sleep renews what has lapsed meanwhile.
    pub fn handle_change(&mut self, now: Instant, change: Change) {
        self.keepalive.hurry(now);
        if change == Change::Sleep {
            self.fetcher.renew(now, None);
        }
    }

    /// Does whatever is due, and returns when it must be called again if nothing else happens.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.poll_legacy(now);
        // Our peeks are small and keep other ships busy, so they go first.
        let fetching = self.fetcher.poll(now, &mut self.out);
        let serving = self.server.poll(now, &mut self.out);
        [fetching, serving, self.keepalive.poll(now, &mut self.out)].into_iter().flatten().min()
    }

    /// The packets to send.
    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.out.outbox
    }

    /// The next report for the keyholder. Leaving them here makes the engine shed load.
    pub fn next_report(&mut self) -> Option<Parcel<Report>> {
        self.out.reports.pop()
    }

    /// Its counters, tables and peers.
    pub fn status(&self, now: Instant) -> DriverStatus {
        let tables = self.server.tables().into_iter().chain(self.fetcher.tables()).chain([
            ("sponsees", self.sponsees.len()),
            ("proven_lanes", self.out.gate.proven_count()),
        ]);
        DriverStatus {
            platform: self.platform.clone(),
            congestion: self.fetcher.congestion().name().to_owned(),
            public_address: self.keepalive.public_address(),
            counters: self.out.tally.counts(),
            drops: self.out.tally.drops(),
            tables: tables.map(|(name, size)| (name.to_owned(), size as u64)).collect(),
            peers: self.fetcher.peer_statuses(now),
        }
    }

    pub(crate) fn platform(&mut self) -> &mut Platform {
        &mut self.platform
    }

    pub(crate) fn output(&mut self) -> &mut Output {
        &mut self.out
    }

    /// Starts a read, with the ways to its ship that only the driver knows.
    fn ask(&mut self, now: Instant, mut ask: Ask) {
        let ship = ask.topic.ship;
        let galaxy = self.galaxies.get(&self.sponsees.galaxy(ship)).copied();
        let below = self.upstream(ship).map(|upstream| upstream.lane.remote);
        ask.relay = below.or(galaxy).or(ask.relay);
        if self.identity.is_some_and(|(our, _)| our == ship) {
            ask.via.extend(self.platform.listen.map(own_lane));
        } else if ask.poke.is_some() {
            ask.via.extend(self.keepalive.direct_lane(ship));
        }
        self.fetcher.ask(now, ask);
    }

    /// The way to a ship, if we relay for it.
    fn upstream(&self, ship: Ship) -> Option<Upstream> {
        self.sponsees.upstream(self.identity?.0, ship)
    }

    /// Notes a lane of a ship that others are reached through, or that we relay for.
    fn locate(&mut self, now: Instant, ship: Ship, lane: Lane) {
        if let Some((our, _)) = self.identity {
            self.sponsees.locate(our, ship, lane);
        }
        if ship.rank() == Rank::Galaxy
            && self.galaxies.insert(ship, lane.remote) != Some(lane.remote)
        {
            self.fetcher.redirect(now, lane.remote, |other| self.sponsees.galaxy(other) == ship);
        }
    }
}

/// Where a socket bound to `listen` can reach itself.
fn own_lane(listen: SocketAddr) -> SocketAddr {
    if listen.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, listen.port()).into() } else { listen }
}
