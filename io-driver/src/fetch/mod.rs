//! Our own reads. Each probes for a first page, which the keyholder authenticates; only then does
//! it take memory and become a download.

mod download;
mod flight;
mod frames;
mod peer;
mod peers;
mod presence;
mod probes;
mod read;
mod route;
mod topics;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use download::{Download, Means};
use frames::{Frames, Tables};
use mesa_serf_proto::pipe::{Ask, Head, Lane, Origin, PeerStatus, ReadId, Report, Topic};
use mesa_wire::Ship;
use mesa_wire::lockstep::Hash;
use mesa_wire::packet::{Data, Name};
use mesa_wire::run::{Slice, Tag};
use peer::Links;
use peers::Peers;
use probes::Probes;
use read::Read;
pub(crate) use route::vary_source;
use topics::Topics;

use crate::assembly::Assembly;
use crate::gate::Work;
use crate::output::Output;
use crate::sizes::{self, is_full_length};
use crate::soundings::Echo;
use crate::tally::Dropped;
use crate::{Config, Congestion};

/// The most reads that are shown one first page. Each that ends has another ask again.
const MAX_SHOWN: usize = 256;

/// The reads of a ship whose lane keeps changing start afresh only this often, if they are many.
const MOVE_INTERVAL: Duration = Duration::from_secs(1);
const MANY_READS: usize = 128;

pub(crate) struct Fetcher {
    reads: BTreeMap<ReadId, Read>,
    topics: Topics,
    /// The reads that have become downloads.
    tags: BTreeMap<Tag, ReadId>,
    peers: Peers,
    probes: Probes,
    frames: Frames,
    frame_bytes: usize,
    /// Reused for every look-up, so that none allocates.
    topic: Topic,
    ids: Vec<ReadId>,
}

impl Fetcher {
    pub(crate) fn new(config: &Config, seed: u64) -> Self {
        Self {
            reads: BTreeMap::new(),
            topics: Topics::default(),
            tags: BTreeMap::new(),
            peers: Peers::new(config.congestion, seed),
            probes: Probes::default(),
            frames: Frames::new(config.frame_bytes),
            frame_bytes: config.frame_bytes,
            topic: Topic::default(),
            ids: Vec::new(),
        }
    }

    pub(crate) fn ask(&mut self, now: Instant, ask: Ask) {
        self.finish(now, ask.read, None);
        let peer = self.peers.get(now, ask.topic.ship);
        peer.reads += 1;
        peer.used_at = now;
        let seat = self.topics.join(&ask.topic, ask.read);
        let read = self.reads.entry(ask.read).or_insert(Read::new(now, ask, seat));
        self.probes.start(now, read, peer);
    }

    pub(crate) fn make_patient(&mut self, now: Instant, id: ReadId) {
        if let Some(read) = self.reads.get_mut(&id).filter(|read| !read.is_patient) {
            read.is_patient = true;
            self.peers.get(now, read.ask.topic.ship).patient += 1;
        }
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
        out: &mut Output,
    ) {
        let Some(read) = self.reads.get_mut(&id).filter(|read| read.download.is_none()) else {
            return;
        };
        let lanes = read.ask.via.iter().chain([&origin.lane.remote]).chain(&origin.next_hop);
        let scale = lanes.map(|&lane| out.sizes.scale(now, lane)).max().unwrap_or(0);
        let Some(assembly) =
            Assembly::new(head.total_bytes, offset, frontier, self.frame_bytes, scale)
        else {
            return;
        };
        let peer = self.peers.get(now, read.ask.topic.ship);
        self.probes.hear(now, peer);
        peer.note_answer(now, read, origin);
        read.checks = 0;
        read.next_hop = origin.next_hop;
        let mut tag = out.grants.new_tag();
        while self.tags.contains_key(&tag) {
            tag = out.grants.new_tag();
        }
        self.tags.insert(tag, id);
        read.download.insert(Box::new(Download::new(head, tag, assembly))).add_source(now, origin);
        // Any other lanes that the read knows may be sources too.
        self.probes.restart(now, read, peer);
        self.topic.clone_from(&read.ask.topic);
        self.hasten_next_reader(now);
    }

    pub(crate) fn allow(&mut self, now: Instant, id: ReadId, limit_bytes: u64) {
        let Some(read) = self.reads.get_mut(&id) else { return };
        if let Some(download) = &mut read.download {
            download.limit_bytes = limit_bytes;
            let peer = self.peers.get(now, read.ask.topic.ship);
            self.frames.settle(now, read, peer, &mut self.topics);
        }
    }

    pub(crate) fn finish(&mut self, now: Instant, id: ReadId, origin: Option<&Origin>) {
        let Some(mut read) = self.reads.remove(&id) else { return };
        let peer = self.peers.get(now, read.ask.topic.ship);
        self.probes.stop(&mut read, peer);
        peer.reads -= 1;
        peer.patient -= usize::from(read.is_patient);
        if peer.awake() == 0 {
            self.probes.visit_by(now, peer);
        }
        if let Some(download) = &mut read.download {
            self.tags.remove(&download.tag);
            download.stop(now, &mut peer.links);
            self.frames.settle(now, &mut read, peer, &mut self.topics);
        }
        self.topics.leave(&read.ask.topic, read.seat);
        if let Some(origin) = origin {
            self.probes.hear(now, peer);
            peer.note_answer(now, &read, origin);
            self.topic = read.ask.topic;
            self.hasten_next_reader(now);
        }
    }

    pub(crate) fn learn_route(&mut self, now: Instant, ship: Ship, lane: Lane) {
        let peer = self.peers.get(now, ship);
        let has_moved = peer.route.direct() != Some(lane);
        let may_follow =
            peer.reads < MANY_READS || peer.moved_at.is_none_or(|at| now - at >= MOVE_INTERVAL);
        self.probes.hear(now, peer);
        peer.route.learn(now, &Origin { lane, relayed: false, next_hop: None });
        if has_moved && may_follow {
            peer.moved_at = Some(now);
            self.prod(now, Some(ship));
        }
    }

    /// A ship has been heard from, though not on a lane of its own.
    pub(crate) fn hear(&mut self, now: Instant, ship: Ship) {
        if let Some(peer) = self.peers.find(ship) {
            self.probes.hear(now, peer);
        }
    }

    /// Takes a ship's answer to a sounding.
    pub(crate) fn accept(&mut self, now: Instant, ship: Ship, echo: Echo, out: &mut Output) {
        let Some(peer) = self.peers.find(ship) else { return };
        self.probes.stir(now, peer);
        if peer.presence.accept(now, echo, out) {
            self.renew(now, Some(ship));
        }
    }

    /// Repeats the peeks that a ship, or any, may no longer have.
    pub(crate) fn renew(&mut self, now: Instant, ship: Option<Ship>) {
        for id in self.topics.of_ship(ship) {
            if let Some(read) = self.reads.get_mut(&id) {
                let peer = self.peers.get(now, read.ask.topic.ship);
                self.probes.hasten(now, read, peer);
                self.probes.stir(now, peer);
            }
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
        for id in self.topics.of_ship(ship) {
            if let Some(read) = self.reads.get_mut(&id) {
                let peer = self.peers.get(now, read.ask.topic.ship);
                peer.refill_probes();
                self.probes.restart(now, read, peer);
                self.probes.stir(now, peer);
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
        self.ids.clear();
        self.ids.extend(self.topics.readers(&self.topic).take(MAX_SHOWN));
        self.ids.first().ok_or(Dropped::Unasked)?;
        let head = Head::of(data).ok_or(Dropped::Malformed)?.padded();
        let peer = self.peers.get(now, name.ship);
        let mut outcome = Err(Dropped::Unasked);
        for id in &self.ids {
            // One page may cause many reports only while no other's would wait for them.
            if outcome.is_ok() && out.reports.is_busy() {
                break;
            }
            let Some(read) = self.reads.get_mut(id) else { continue };
            self.topics.move_to_back(&mut read.seat);
            let expected = read.expects(&peer.route, origin.lane.remote);
            let (has_source, may_check) = (read.has_source(), read.may_check(expected));
            match read.download.as_mut().filter(|download| download.head == head) {
                Some(download) if expected || !has_source => {
                    download.add_source(now, &origin);
                    read.next_hop = origin.next_hop.or(read.next_hop);
                    self.probes.hear(now, peer);
                    if expected {
                        peer.route.learn(now, &origin);
                    }
                    self.frames.settle(now, read, peer, &mut self.topics);
                }
                // A stalled download listens to other first pages, since its total may be false.
                None if !has_source && may_check => {
                    if !expected && !out.admit(now, &origin.lane, Work::Name) {
                        return Err(Dropped::RateLimited);
                    }
                    let report = Report::First { read: *id, head: head.clone(), origin };
                    read.checks += u32::from(out.offer(now, &origin.lane, report));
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
        let group = self.topics.group(&self.topic).ok_or(Dropped::Unasked)?;
        self.ids.clone_from(&group.filling);
        let mut outcome = Err(Dropped::Unasked);
        for index in 0..self.ids.len() {
            let pages = pages.clone();
            let fed = self.feed(now, self.ids[index], lane, out, |download, sender, links, out| {
                if scale == 0 {
                    download.take_pages(
                        now,
                        sender,
                        pages.map(|(leaf, data)| (leaf, *data)),
                        links,
                        out,
                    );
                } else if pages.clone().all(|(leaf, data)| is_full_length(leaf, scale, data)) {
                    download.take_pages(now, sender, pages.flat_map(sizes::leaves_of), links, out);
                } else {
                    download.fall_back(now, lane.remote, links, out);
                }
            });
            outcome = outcome.or(fed.ok_or(Dropped::Unasked));
        }
        outcome
    }

    pub(crate) fn handle_slices<'a>(
        &mut self,
        now: Instant,
        lane: &Lane,
        tag: Tag,
        slices: impl Iterator<Item = &'a Slice<'a>>,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        let &id = self.tags.get(&tag).ok_or(Dropped::Unasked)?;
        let fed = self.feed(now, id, lane, out, |download, sender, links, out| {
            download.take_slices(now, sender, slices, links, out);
        });
        fed.ok_or(Dropped::Unasked)
    }

    pub(crate) fn poll(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        let downloads = self.poll_downloads(now, out);
        let probes = self.probes.poll(now, &mut self.reads, &mut self.peers, &mut self.topics, out);
        [downloads, probes, self.peers.sweep(now)].into_iter().flatten().min()
    }

    pub(crate) fn congestion(&self) -> Congestion {
        self.peers.congestion
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 3] {
        [
            ("reads", self.reads.len()),
            ("peers", self.peers.len()),
            ("download_bytes", self.frames.used_bytes()),
        ]
    }

    pub(crate) fn peer_statuses(&self, now: Instant) -> Vec<PeerStatus> {
        self.peers.statuses(now)
    }

    /// Lets a download `take` what came on `lane`, if that is one of its sources.
    fn feed(
        &mut self,
        now: Instant,
        id: ReadId,
        lane: &Lane,
        out: &mut Output,
        take: impl FnOnce(&mut Download, usize, &mut Links, &mut Output),
    ) -> Option<()> {
        let read = self.reads.get_mut(&id)?;
        let download = read.download.as_mut()?;
        let sender = download.hear(now, lane.remote)?;
        download.is_shared = self.topics.group(&read.ask.topic)?.is_shared;
        let peer = self.peers.get(now, read.ask.topic.ship);
        let assembly = download.assembly();
        let (verified, open_frames) = (assembly.verified_leaves(), assembly.open_frames());
        take(download, sender, &mut peer.links, out);
        download.verify(now, &read.ask, &mut peer.links, out);
        if download.assembly().verified_leaves() > verified {
            if download.assembly().open_frames() < open_frames {
                self.frames.note_progress(now, download.assembly(), peer);
            }
            self.probes.hear(now, peer);
            peer.route.refresh(now, lane.remote);
            read.note_progress(now, out);
        } else if !download.has_source() {
            self.probes.start(now, read, peer);
        }
        self.frames.settle(now, read, peer, &mut self.topics);
        Some(())
    }

    /// The message in hand exists, so the next of its reads need not wait to ask again.
    fn hasten_next_reader(&mut self, now: Instant) {
        let Some(id) = self.topics.readers(&self.topic).next() else { return };
        let is_unanswered = |read: &&mut Read| read.download.is_none() && read.checks == 0;
        if let Some(read) = self.reads.get_mut(&id).filter(is_unanswered) {
            self.probes.hasten(now, read, self.peers.get(now, self.topic.ship));
        }
    }

    fn poll_downloads(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        let Self { reads, topics, peers, probes, frames, ids, .. } = self;
        let tables = &mut Tables { reads, peers, topics };
        let mut deadline = frames.serve_lines(now, tables);
        let mut wake_by = |at: Option<Instant>| deadline = deadline.into_iter().chain(at).min();
        let mut served = None;
        ids.clear();
        ids.extend(&frames.running);
        for &id in &*ids {
            if out.outbox.should_flush() {
                wake_by(Some(now));
                break;
            }
            // An earlier one may have taken its frame.
            let Some(read) = tables.reads.get_mut(&id) else { continue };
            let is_running = |download: &&mut Box<Download>| download.assembly().open_frames() > 0;
            let Some(download) = read.download.as_mut().filter(is_running) else { continue };
            let peer = tables.peers.get(now, read.ask.topic.ship);
            let (pool, max_frames, may_grow) = frames.allowance(download.assembly(), peer);
            let mut means = Means { ask: &read.ask, links: &mut peer.links, pool, max_frames };
            let outlook = download.poll(now, &mut means, out);
            wake_by(outlook.deadline);
            let has_closed = download.assembly().open_frames() == 0;
            if outlook.has_asked {
                served.get_or_insert(id);
            }
            if outlook.needs_sources {
                probes.start(now, read, peer);
            }
            frames.settle(now, read, peer, tables.topics);
            if has_closed {
                wake_by(Some(now));
            } else if outlook.needs_frame && may_grow {
                wake_by(frames.grow(now, id, tables).err().unwrap_or(Some(now)));
            }
        }
        if let Some(index) = frames.running.iter().position(|&id| Some(id) == served) {
            frames.running.rotate_left(index + 1);
        }
        deadline
    }
}
