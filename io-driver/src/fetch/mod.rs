//! Our own reads. Each probes for a first page, which the keyholder authenticates; only then does
//! it take memory and become a download.

mod download;
mod flight;
mod peer;
mod peers;
mod probes;
mod read;
mod route;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use download::{Download, Means};
use mesa_arena::Pool;
use mesa_serf_proto::pipe::{Ask, Head, Lane, Origin, PeerStatus, ReadId, Report, Topic};
use mesa_wire::Ship;
use mesa_wire::lockstep::Hash;
use mesa_wire::packet::{Data, Name};
use peers::Peers;
use probes::Probes;
use read::Read;

use crate::assembly::Assembly;
use crate::gate::Work;
use crate::output::Output;
use crate::sizes::{self, Sizes, is_full_length};
use crate::tally::Dropped;
use crate::{Config, Congestion};

/// The memory that large downloads share, unless three frames need more.
const BULK_BUDGET_BYTES: usize = 24 << 20;

/// Memory kept for messages of one frame, so that they never wait for large ones.
const SMALL_BUDGET_BYTES: usize = 4 << 20;

/// Frames return to their pool from the pipe, unannounced, so a download that has none looks again.
const MEMORY_RETRY: Duration = Duration::from_millis(2);

pub(crate) struct Fetcher {
    reads: BTreeMap<ReadId, Read>,
    by_topic: BTreeMap<Topic, Vec<ReadId>>,
    /// The downloads with work to do. They take turns at being first, and so share their links.
    running: VecDeque<ReadId>,
    peers: Peers,
    probes: Probes,
    frame_bytes: usize,
    bulk_pool: Pool,
    small_pool: Pool,
    /// Reused for every look-up, so that none allocates.
    topic: Topic,
}

impl Fetcher {
    pub(crate) fn new(config: &Config, seed: u64) -> Self {
        let frame_cost = Assembly::frame_cost(config.frame_bytes);
        Self {
            reads: BTreeMap::new(),
            by_topic: BTreeMap::new(),
            running: VecDeque::new(),
            peers: Peers::new(config.congestion, seed),
            probes: Probes::default(),
            frame_bytes: config.frame_bytes,
            bulk_pool: Pool::new(BULK_BUDGET_BYTES.max(3 * frame_cost)),
            small_pool: Pool::new(SMALL_BUDGET_BYTES.max(frame_cost)),
            topic: Topic::default(),
        }
    }

    pub(crate) fn ask(&mut self, now: Instant, ask: Ask) {
        let peer = self.peers.get(now, ask.topic.ship);
        peer.reads += 1;
        peer.used_at = now;
        self.by_topic.entry(ask.topic.clone()).or_default().push(ask.read);
        let read = self.reads.entry(ask.read).or_insert(Read::new(now, ask));
        self.probes.start(now, read, peer);
    }

    pub(crate) fn refuse(&mut self, id: ReadId, out: &mut Output) {
        out.tally.dropped(Dropped::Forged, 1);
        if let Some(read) = self.reads.get_mut(&id) {
            read.checks = read.checks.saturating_sub(1);
        }
    }

    pub(crate) fn fetch(
        &mut self,
        now: Instant,
        id: ReadId,
        origin: &Origin,
        head: Head,
        (offset, frontier): (u64, &[Hash]),
        sizes: &Sizes,
    ) {
        let Some(read) = self.reads.get_mut(&id).filter(|read| read.download.is_none()) else {
            return;
        };
        let lanes = read.ask.via.iter().chain([&origin.lane.remote]).chain(&origin.next_hop);
        let scale = lanes.map(|&lane| sizes.scale(now, lane)).max().unwrap_or(0);
        let Some(assembly) =
            Assembly::new(head.total_bytes, offset, frontier, self.frame_bytes, scale)
        else {
            return;
        };
        let peer = self.peers.get(now, read.ask.topic.ship);
        peer.hear(now, None);
        peer.route.learn(now, origin);
        read.checks = 0;
        read.next_hop = origin.next_hop;
        read.download.insert(Box::new(Download::new(head, assembly))).add_source(now, origin);
        // Any other lanes that the read knows may be sources too.
        self.probes.restart(now, read, peer);
    }

    pub(crate) fn allow(&mut self, id: ReadId, limit_bytes: u64) {
        let Some(read) = self.reads.get_mut(&id) else { return };
        if let Some(download) = &mut read.download {
            download.limit_bytes = limit_bytes;
            run(&mut self.running, read);
        }
    }

    pub(crate) fn finish(&mut self, now: Instant, id: ReadId, origin: Option<&Origin>) {
        let Some(mut read) = self.reads.remove(&id) else { return };
        let peer = self.peers.get(now, read.ask.topic.ship);
        peer.reads -= 1;
        self.probes.stop(&mut read, peer);
        if let Some(origin) = origin {
            peer.hear(now, read.answer_time(now));
            peer.route.learn(now, origin);
        }
        if let Some(download) = &mut read.download {
            download.stop(now, &mut peer.links);
        }
        let readers = self.by_topic.get_mut(&read.ask.topic);
        if readers.is_some_and(|readers| {
            readers.retain(|&other| other != id);
            readers.is_empty()
        }) {
            self.by_topic.remove(&read.ask.topic);
        }
    }

    pub(crate) fn learn_route(&mut self, now: Instant, ship: Ship, lane: Lane) {
        let peer = self.peers.get(now, ship);
        let has_moved = peer.route.direct() != Some(lane);
        peer.hear(now, None);
        peer.route.learn(now, &Origin { lane, relayed: false, next_hop: None });
        if has_moved {
            self.prod(now, Some(ship));
        }
    }

    pub(crate) fn hint(&mut self, now: Instant, ship: Ship, address: SocketAddr) {
        let peer = self.peers.get(now, ship);
        peer.route.suggest(address);
        peer.used_at = now;
        self.prod(now, Some(ship));
    }

    /// Sends the reads of the ships under a galaxy, which `is_under` picks, through `address`.
    pub(crate) fn redirect(
        &mut self,
        now: Instant,
        address: SocketAddr,
        is_under: impl Fn(Ship) -> bool,
    ) {
        for read in self.reads.values_mut().filter(|read| is_under(read.ask.topic.ship)) {
            if read.ask.relay.replace(address) != Some(address) {
                let peer = self.peers.get(now, read.ask.topic.ship);
                peer.refill_probes();
                self.probes.restart(now, read, peer);
            }
        }
    }

    /// The likeliest lane of the ship itself.
    pub(crate) fn lane(&mut self, ship: Ship) -> Option<Lane> {
        self.peers.find(ship)?.route.likeliest()
    }

    pub(crate) fn route(&mut self, now: Instant, ship: Ship) -> &mut route::Route {
        &mut self.peers.get(now, ship).route
    }

    pub(crate) fn tame(&mut self, ship: Ship) {
        if let Some(peer) = self.peers.find(ship) {
            peer.route = route::Route::default();
        }
    }

    pub(crate) fn prod(&mut self, now: Instant, ship: Option<Ship>) {
        let first = Topic { ship: ship.unwrap_or(Ship::new(0)), ..Topic::default() };
        let topics = self.by_topic.range(first..);
        for (topic, ids) in
            topics.take_while(|(topic, _)| ship.is_none_or(|ship| ship == topic.ship))
        {
            let peer = self.peers.get(now, topic.ship);
            peer.refill_probes();
            for id in ids {
                if let Some(read) = self.reads.get_mut(id) {
                    self.probes.restart(now, read, peer);
                }
            }
        }
    }

    pub(crate) fn handle_first_page(
        &mut self,
        now: Instant,
        name: &Name<'_>,
        data: &Data<'_>,
        origin: Origin,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        self.topic.assign(name);
        let ids = self.by_topic.get(&self.topic).ok_or(Dropped::Unasked)?;
        let head = Head::of(data).ok_or(Dropped::Malformed)?.padded();
        let peer = self.peers.get(now, name.ship);
        let mut outcome = Err(Dropped::Unasked);
        for id in ids {
            let Some(read) = self.reads.get_mut(id) else { continue };
            let expected = read.expects(&peer.route, origin.lane.remote);
            let (has_source, may_check) = (read.has_source(), read.may_check(expected));
            match read.download.as_mut().filter(|download| download.head == head) {
                Some(download) if expected || !has_source => {
                    download.add_source(now, &origin);
                    read.next_hop = origin.next_hop.or(read.next_hop);
                    peer.hear(now, None);
                    if expected {
                        peer.route.learn(now, &origin);
                    }
                    run(&mut self.running, read);
                }
                // A stalled download listens to other first pages, since its total may be false.
                None if !has_source && may_check => {
                    if !expected && !out.admit(now, &origin.lane, Work::Name) {
                        return Err(Dropped::RateLimited);
                    }
                    let report = Report::First { read: *id, head: head.clone(), origin };
                    read.checks += u32::from(out.offer(report));
                }
                _ => continue,
            }
            outcome = Ok(());
        }
        outcome
    }

    pub(crate) fn handle_fragments<'a>(
        &mut self,
        now: Instant,
        lane: &Lane,
        name: &Name<'_>,
        scale: u32,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)> + Clone,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        self.topic.assign(name);
        let ids = self.by_topic.get(&self.topic).ok_or(Dropped::Unasked)?;
        let peer = self.peers.get(now, name.ship);
        let mut outcome = Err(Dropped::Unasked);
        for id in ids {
            let Some(read) = self.reads.get_mut(id) else { continue };
            let Some(download) = &mut read.download else { continue };
            let verified = download.assembly().verified_leaves();
            let (pages, links) = (pages.clone(), &mut peer.links);
            let is_source = if scale == 0 {
                download.receive(
                    now,
                    lane,
                    pages.map(|(leaf, data)| (leaf, *data)),
                    &read.ask,
                    links,
                    out,
                )
            } else if pages.clone().all(|(leaf, data)| is_full_length(leaf, scale, data)) {
                download.receive(now, lane, pages.flat_map(sizes::leaves_of), &read.ask, links, out)
            } else {
                download.fall_back(now, lane.remote, links, out)
            };
            if !is_source {
                continue;
            }
            outcome = Ok(());
            if download.assembly().verified_leaves() > verified {
                peer.hear(now, None);
                peer.route.refresh(now, lane.remote);
                read.note_progress(now, out);
            } else if !download.has_source() {
                self.probes.start(now, read, peer);
            }
        }
        outcome
    }

    pub(crate) fn poll(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        let downloads = self.poll_downloads(now, out);
        let probes = self.probes.poll(now, &mut self.reads, &mut self.peers, out);
        [downloads, probes, self.peers.sweep(now)].into_iter().flatten().min()
    }

    pub(crate) fn congestion(&self) -> Congestion {
        self.peers.congestion
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 3] {
        let download_bytes = self.bulk_pool.used_bytes() + self.small_pool.used_bytes();
        [
            ("reads", self.reads.len()),
            ("peers", self.peers.len()),
            ("download_bytes", download_bytes),
        ]
    }

    pub(crate) fn peer_statuses(&self, now: Instant) -> Vec<PeerStatus> {
        self.peers.statuses(now)
    }

    fn poll_downloads(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        let Self { reads, running, peers, probes, bulk_pool, small_pool, .. } = self;
        if running.is_empty() {
            return None;
        }
        let frames = bulk_pool.budget_bytes() / Assembly::frame_cost(self.frame_bytes);
        let max_frames = (frames / running.len()).max(1);
        let mut deadline = None;
        let mut served = None;
        running.retain(|id| {
            let Some(read) = reads.get_mut(id) else { return false };
            let Some(download) = &mut read.download else { return false };
            if out.outbox.should_flush() {
                deadline = Some(now);
                return true;
            }
            let peer = peers.get(now, read.ask.topic.ship);
            let pool = if download.assembly().is_small() { &*small_pool } else { &*bulk_pool };
            let mut means = Means { ask: &read.ask, links: &mut peer.links, pool, max_frames };
            let outlook = download.poll(now, &mut means, out);
            if outlook.has_asked {
                served.get_or_insert(*id);
            }
            read.running = download.has_work();
            let next = outlook.deadline.or(read.running.then_some(now + MEMORY_RETRY));
            deadline = deadline.into_iter().chain(next).min();
            if outlook.needs_sources {
                probes.start(now, read, peer);
            }
            read.running
        });
        if let Some(index) = running.iter().position(|&id| Some(id) == served) {
            running.rotate_left(index + 1);
        }
        deadline
    }
}

fn run(running: &mut VecDeque<ReadId>, read: &mut Read) {
    if !std::mem::replace(&mut read.running, true) {
        running.push_front(read.ask.read);
    }
}
