//! Fetching the fragments of one authenticated message, from one source or several.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use mesa_arena::Pool;
use mesa_serf_proto::pipe::{Ask, Head, Lane, Origin, Parcel, Report};
use mesa_wire::packet::{Body, Data, Part};

use super::flight::{Flight, Verdict};
use super::peer::Links;
use crate::assembly::{Assembly, Finding, Pace, Slot};
use crate::congestion::Stamp;
use crate::output::Output;
use crate::sizes::LARGE_SILENCE;
use crate::tally::{Counted, Dropped};

const MAX_SOURCES: usize = 12;

/// A source is dropped after this many forgeries, if another can take over.
const TOLERATED_FORGERIES: u32 = 4;

/// Even the only source is dropped after this many with nothing verified between them.
const MAX_FORGERIES_IN_A_ROW: u32 = 16;

/// Peeks written for one source in one poll, so that none fills the outbox.
const MAX_PEEKS_AT_ONCE: u32 = 512;

pub(super) struct Download {
    pub(super) head: Head,
    pub(super) limit_bytes: u64,
    /// Whether another read wants the message too, or has done.
    pub(super) is_shared: bool,
    assembly: Assembly,
    sources: Vec<Source>,
    /// The first leaf that has never been asked for.
    next_leaf: u64,
    /// Leaves to ask for again. Some may have come since.
    again: VecDeque<u64>,
    verified_at_last_forgery: u64,
    forgeries_in_a_row: u32,
}

/// A lane that gave the message's first page.
struct Source {
    lane: Lane,
    relayed: bool,
    health: Health,
    flight: Flight,
    forgeries: u32,
    /// It is asked for fragments of this scale. Windows and flights still count leaves.
    scale: u32,
    heard_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Live,
    Dead,
    Liar,
}

/// What a download may use in one poll.
pub(super) struct Means<'a> {
    pub(super) ask: &'a Ask,
    pub(super) links: &'a mut Links,
    pub(super) pool: &'a Pool,
    /// How many frames it may have open.
    pub(super) max_frames: usize,
}

/// What a poll leaves to wait for.
#[derive(Default)]
pub(super) struct Outlook {
    pub(super) deadline: Option<Instant>,
    /// A source failed or faltered, so it is time to look for others.
    pub(super) needs_sources: bool,
    pub(super) has_asked: bool,
    /// It would have asked for more, had it another frame.
    pub(super) needs_frame: bool,
}

impl Download {
    pub(super) fn new(head: Head, assembly: Assembly) -> Self {
        Self {
            head,
            limit_bytes: 0,
            is_shared: false,
            next_leaf: assembly.end(),
            assembly,
            sources: Vec::new(),
            again: VecDeque::new(),
            verified_at_last_forgery: 0,
            forgeries_in_a_row: 0,
        }
    }

    pub(super) fn assembly(&self) -> &Assembly {
        &self.assembly
    }

    /// Whether a poll could have anything to do.
    pub(super) fn has_work(&self) -> bool {
        self.has_source()
            && (self.assembly.open_frames() > 0 || self.assembly.has_more_below(self.limit_bytes))
    }

    pub(super) fn has_source(&self) -> bool {
        self.live().next().is_some()
    }

    /// Whether some source that is not a relay is answering.
    pub(super) fn has_direct_source(&self) -> bool {
        self.live().any(|source| !source.relayed && !source.flight.is_faltering())
    }

    /// Whether there is nothing to gain by probing `address`.
    pub(super) fn knows(&self, address: SocketAddr) -> bool {
        let settled =
            |health| health == Health::Live || health == Health::Liar && self.has_source();
        self.sources.iter().any(|source| source.lane.remote == address && settled(source.health))
    }

    pub(super) fn add_source(&mut self, now: Instant, origin: &Origin) {
        if self.knows(origin.lane.remote) {
            return;
        }
        let Origin { lane, relayed, .. } = *origin;
        let flight = Flight::new(now);
        let source = Source {
            lane,
            relayed,
            health: Health::Live,
            flight,
            forgeries: 0,
            scale: 0,
            heard_at: now,
        };
        let same = self.sources.iter().position(|source| source.lane.remote == lane.remote);
        let spare = || self.sources.iter().position(|source| source.health != Health::Live);
        match same.or_else(|| spare().filter(|_| self.sources.len() == MAX_SOURCES)) {
            Some(index) => self.sources[index] = source,
            None if self.sources.len() < MAX_SOURCES => self.sources.push(source),
            None => {}
        }
    }

    /// Takes fragments that came on `lane`. Returns whether that is one of its sources.
    pub(super) fn receive<'a>(
        &mut self,
        now: Instant,
        lane: &Lane,
        pages: impl Iterator<Item = (u64, Data<'a>)>,
        ask: &Ask,
        links: &mut Links,
        out: &mut Output,
    ) -> bool {
        let is_sender =
            |source: &Source| source.health == Health::Live && source.lane.remote == lane.remote;
        let Some(sender) = self.sources.iter().position(is_sender) else { return false };
        self.sources[sender].heard_at = now;
        let (mut stored, mut misshapen) = (0, 0);
        for (leaf, data) in pages {
            match self.assembly.slot(leaf) {
                _ if leaf >= self.next_leaf => out.tally.dropped(Dropped::Unasked, 1),
                None | Some(Slot::Here { .. }) => out.tally.dropped(Dropped::Duplicate, 1),
                Some(_) if !self.assembly.store(leaf, &data, sender as u8) => misshapen += 1,
                Some(slot) => {
                    stored += 1;
                    match slot {
                        Slot::Asked { source, ticket } => {
                            self.sources[usize::from(source)].flight.answer(now, ticket);
                        }
                        _ => links.get(now, lane.remote).on_reordered(),
                    }
                }
            }
        }
        out.tally.count(Counted::FragmentsFetched, stored);
        for source in self.sources.iter_mut().filter(|source| source.health == Health::Live) {
            source.flight.settle(now, links.get(now, source.lane.remote), self.is_shared);
        }
        for _ in 0..misshapen {
            self.blame(now, sender, links, out);
        }
        while let Some(finding) = self.assembly.verify(Pace::Batched) {
            match finding {
                Finding::Frame { arena, bytes, frontier } => {
                    let message = Report::Frame { read: ask.read, bytes, frontier };
                    out.report(Parcel { message, bulk: Some(arena) });
                }
                Finding::Forgery { leaves, source } => {
                    leaves.rev().for_each(|leaf| self.again.push_front(leaf));
                    self.blame(now, source.into(), links, out);
                }
            }
        }
        true
    }

    /// Asks the source at `address`, if there is one, for 1 KiB fragments from now on.
    pub(super) fn fall_back(
        &mut self,
        now: Instant,
        address: SocketAddr,
        links: &mut Links,
        out: &mut Output,
    ) -> bool {
        let is_large = |source: &Source| source.scale > 0 && source.lane.remote == address;
        let Some(index) = self.sources.iter().position(is_large) else { return false };
        out.sizes.fall_back(now, address);
        self.sources[index].scale = 0;
        self.abandon_flight(now, index, links);
        true
    }

    /// Runs the timers, and asks for as much as each link allows.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        means: &mut Means<'_>,
        out: &mut Output,
    ) -> Outlook {
        let mut outlook = Outlook::default();
        for index in 0..self.sources.len() {
            if self.sources[index].health != Health::Live {
                continue;
            }
            let timers = self.check_flight(now, index, means, &mut outlook, out);
            let source = &self.sources[index];
            // A relay is only a way to the direct lane, unless it is one of several that were named.
            let is_named = means.ask.via.len() > 1 && means.ask.via.contains(&source.lane.remote);
            let standing_by = source.relayed && !is_named && self.has_direct_source();
            let mut pacing = None;
            if source.health == Health::Live && !standing_by {
                pacing = self.fill_window(now, index, means, &mut outlook, out);
            }
            // The first peeks after none start a timer.
            let timers = timers.or_else(|| self.check_flight(now, index, means, &mut outlook, out));
            outlook.deadline = [outlook.deadline, timers, pacing].into_iter().flatten().min();
        }
        outlook
    }

    pub(super) fn open_frame(&mut self, pool: &Pool) -> bool {
        self.assembly.open_frame(pool)
    }

    /// How many leaves it would waste to close its last frame.
    pub(super) fn asked_of_last_frame(&self) -> u64 {
        self.assembly.last_frame_start().map_or(0, |start| self.next_leaf.saturating_sub(start))
    }

    pub(super) fn close_last_frame(&mut self, now: Instant, links: &mut Links) {
        if self.asked_of_last_frame() > 0 {
            for index in 0..self.sources.len() {
                if self.sources[index].health == Health::Live {
                    self.abandon_flight(now, index, links);
                }
            }
        }
        self.assembly.release_last();
        self.next_leaf = self.next_leaf.min(self.assembly.end());
        self.again.retain(|&leaf| leaf < self.next_leaf);
    }

    /// Takes its peeks off every link, and closes its frames.
    pub(super) fn stop(&mut self, now: Instant, links: &mut Links) {
        for index in 0..self.sources.len() {
            self.drop_source(now, index, Health::Dead, links);
        }
    }

    fn live(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().filter(|source| source.health == Health::Live)
    }

    fn check_flight(
        &mut self,
        now: Instant,
        index: usize,
        means: &mut Means<'_>,
        outlook: &mut Outlook,
        out: &mut Output,
    ) -> Option<Instant> {
        loop {
            let Self { sources, assembly, again, .. } = self;
            let source = &mut sources[index];
            if source.flight.is_empty() {
                return None;
            }
            let address = source.lane.remote;
            let is_blocked = source.scale > 0 && now - source.heard_at >= LARGE_SILENCE;
            if is_blocked && source.flight.is_faltering() {
                self.fall_back(now, address, means.links, out);
                return None;
            }
            let link = means.links.get(now, address);
            let verdict = source.flight.check(now, link, |leaf| {
                assembly.set_slot(leaf, Slot::Missing);
                again.push_back(leaf);
            });
            match verdict {
                Verdict::Wait(deadline) => return deadline,
                Verdict::Probe(leaf) => {
                    self.peek(index, leaf, link.stamp(now), true, means.ask, out);
                    link.on_asked(now, 1);
                }
                Verdict::Dead if self.fall_back(now, address, means.links, out) => {}
                Verdict::Dead => self.drop_source(now, index, Health::Dead, means.links),
            }
            outlook.needs_sources = true;
        }
    }

    /// Returns when pacing will let it ask for more, if that is what holds it.
    fn fill_window(
        &mut self,
        now: Instant,
        index: usize,
        means: &mut Means<'_>,
        outlook: &mut Outlook,
        out: &mut Output,
    ) -> Option<Instant> {
        let source = &mut self.sources[index];
        source.scale = out.sizes.scale(now, source.lane.remote).min(self.assembly.scale());
        let link = means.links.get(now, source.lane.remote);
        let allowed = match link.admit(now) {
            Ok(allowed) => allowed.min(source.flight.room()).min(MAX_PEEKS_AT_ONCE),
            Err(until) => return Some(until),
        };
        if allowed == 0 {
            return None;
        }
        let stamp = link.stamp(now);
        let mut asked = 0;
        while asked < allowed {
            let Some((leaf, repeated)) = self.next_to_ask(means.pool, means.max_frames) else {
                break;
            };
            self.peek(index, leaf, stamp, repeated, means.ask, out);
            asked += 1 + self.join_peek(index, leaf, stamp, repeated);
        }
        link.on_asked(now, asked);
        outlook.has_asked |= asked > 0;
        if asked < allowed {
            outlook.needs_frame |= self.assembly.has_more_below(self.limit_bytes);
            link.on_underused();
            return None;
        }
        link.admit(now).map_or_else(Some, |more| (more > 0).then_some(now))
    }

    #[inline]
    fn next_to_ask(&mut self, pool: &Pool, max_frames: usize) -> Option<(u64, bool)> {
        while let Some(leaf) = self.again.pop_front() {
            if self.assembly.slot(leaf) == Some(Slot::Missing) {
                return Some((leaf, true));
            }
        }
        let has_room = self.next_leaf < self.assembly.end()
            || self.assembly.open_frames() < max_frames
                && self.assembly.has_more_below(self.limit_bytes)
                && self.assembly.open_frame(pool);
        self.next_leaf += u64::from(has_room);
        has_room.then(|| (self.next_leaf - 1, false))
    }

    #[inline]
    fn peek(
        &mut self,
        index: usize,
        leaf: u64,
        stamp: Stamp,
        repeated: bool,
        ask: &Ask,
        out: &mut Output,
    ) {
        let source = &mut self.sources[index];
        let ticket = source.flight.push(leaf, stamp, repeated);
        self.assembly.set_slot(leaf, Slot::Asked { source: index as u8, ticket });
        let name = ask.topic.name(Part::Fragment(leaf >> source.scale)).scaled(source.scale);
        out.send(&source.lane, Body::Peek(name));
        if repeated {
            out.tally.count(Counted::FragmentsAskedAgain, 1);
        }
    }

    /// Records the other leaves that a peek for `leaf` will bring, and counts them.
    #[inline]
    fn join_peek(&mut self, index: usize, leaf: u64, stamp: Stamp, repeated: bool) -> u32 {
        let source = &mut self.sources[index];
        if source.scale == 0 {
            return 0;
        }
        let first = leaf >> source.scale << source.scale;
        let end = self.assembly.end().min(first + (1 << source.scale));
        self.next_leaf = self.next_leaf.max(end);
        let mut joined = 0;
        for leaf in first..end {
            if self.assembly.slot(leaf) == Some(Slot::Missing) {
                let ticket = source.flight.push(leaf, stamp, repeated);
                self.assembly.set_slot(leaf, Slot::Asked { source: index as u8, ticket });
                joined += 1;
            }
        }
        joined
    }

    fn blame(&mut self, now: Instant, index: usize, links: &mut Links, out: &mut Output) {
        out.tally.dropped(Dropped::Forged, 1);
        self.fall_back(now, self.sources[index].lane.remote, links, out);
        let verified = self.assembly.verified_leaves();
        if std::mem::replace(&mut self.verified_at_last_forgery, verified) != verified {
            self.forgeries_in_a_row = 0;
        }
        self.forgeries_in_a_row += 1;
        self.sources[index].forgeries += 1;
        let replaceable = self.live().count() > 1;
        if replaceable && self.sources[index].forgeries >= TOLERATED_FORGERIES
            || self.forgeries_in_a_row >= MAX_FORGERIES_IN_A_ROW
        {
            self.forgeries_in_a_row = 0;
            for leaf in verified..self.next_leaf {
                if self.assembly.slot(leaf) == Some(Slot::Here { source: index as u8 }) {
                    self.assembly.discard(leaf);
                    self.again.push_back(leaf);
                }
            }
            self.drop_source(now, index, Health::Liar, links);
        }
    }

    fn abandon_flight(&mut self, now: Instant, index: usize, links: &mut Links) {
        let source = &mut self.sources[index];
        source.flight.abandon(links.get(now, source.lane.remote), |leaf| {
            self.assembly.set_slot(leaf, Slot::Missing);
            self.again.push_back(leaf);
        });
    }

    fn drop_source(&mut self, now: Instant, index: usize, health: Health, links: &mut Links) {
        if std::mem::replace(&mut self.sources[index].health, health) == Health::Live {
            self.abandon_flight(now, index, links);
        }
        // A stalled download must not sit on memory that others could use.
        if !self.has_source() {
            self.assembly.release();
            self.again.clear();
            self.next_leaf = self.assembly.end();
        }
    }
}
