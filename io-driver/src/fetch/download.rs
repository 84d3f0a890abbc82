//! Fetching the fragments of one authenticated message, from one source or several.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use mesa_arena::Pool;
use mesa_serf_proto::pipe::{Ask, Head, Lane, Origin, Parcel, Report};
use mesa_wire::packet::{Body, Data, Part};
use mesa_wire::run::{Datagram, Grant, Layout, Run, Slice, Tag};

use super::flight::{Flight, Verdict, leaves_in};
use super::peer::Links;
use crate::assembly::{Assembly, Finding, Pace, Slot, VECTOR_SCALE};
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
    /// What its slices carry in place of a name.
    pub(super) tag: Tag,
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
    pub(super) fn new(head: Head, tag: Tag, assembly: Assembly) -> Self {
        Self {
            head,
            tag,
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

    /// The live source at `address`, which has just been heard from.
    pub(super) fn hear(&mut self, now: Instant, address: SocketAddr) -> Option<usize> {
        let is_sender = |it: &Source| it.health == Health::Live && it.lane.remote == address;
        let sender = self.sources.iter().position(is_sender)?;
        self.sources[sender].heard_at = now;
        Some(sender)
    }

    pub(super) fn take_pages<'a>(
        &mut self,
        now: Instant,
        sender: usize,
        pages: impl Iterator<Item = (u64, Data<'a>)>,
        links: &mut Links,
        out: &mut Output,
    ) {
        let (mut stored, mut misshapen, mut were_first_asks) = (0, 0, false);
        for (leaf, data) in pages {
            match self.assembly.slot(leaf) {
                _ if leaf >= self.next_leaf => out.tally.dropped(Dropped::Unasked, 1),
                None | Some(Slot::Here { .. }) => out.tally.dropped(Dropped::Duplicate, 1),
                Some(_) if !self.assembly.store(leaf, &data, sender as u8) => misshapen += 1,
                Some(slot) => {
                    stored += 1;
                    were_first_asks |= !self.is_overdue(slot);
                    self.answer(now, sender, leaf, slot, links);
                }
            }
        }
        out.tally.count(Counted::FragmentsFetched, stored);
        if were_first_asks && let Some(vigil) = out.grants.vigil(self.sources[sender].lane.remote) {
            vigil.on_pages();
        }
        self.settle(now, links);
        for _ in 0..misshapen {
            self.blame(now, sender, links, out);
        }
    }

    pub(super) fn take_slices<'a>(
        &mut self,
        now: Instant,
        sender: usize,
        slices: impl Iterator<Item = &'a Slice<'a>>,
        links: &mut Links,
        out: &mut Output,
    ) {
        let (mut stored, mut longest_bytes, mut is_late) = (0, 0, false);
        for &Slice { scale, mut place, mut body, .. } in slices {
            if scale > self.assembly.scale() || place.leaf >= self.next_leaf {
                out.tally.dropped(Dropped::Unasked, 1);
                continue;
            }
            longest_bytes = body.len().max(longest_bytes);
            let (layout, mut is_new) = (Layout { scale, ..self.assembly.layout() }, false);
            while let Some(portion) = layout.take(&mut place, body.len()) {
                let bytes;
                (bytes, body) = body.split_at(portion.offsets.len());
                let slot =
                    self.assembly.slot(portion.leaf).filter(|_| portion.leaf < self.next_leaf);
                // What is overdue is asked for in pages, so a slice of it was only late.
                is_late |= slot.is_some_and(|slot| self.is_overdue(slot));
                let slot = slot.filter(|&slot| match slot {
                    Slot::Here { .. } => false,
                    Slot::Asked { source, .. } if usize::from(source) == sender => true,
                    // A leaf comes from one source alone, so that a false one can be blamed.
                    _ => portion.is_head && portion.is_tail,
                });
                let Some(slot) = slot else { continue };
                is_new = true;
                if self.assembly.store_portion(&portion, bytes, sender as u8) {
                    stored += 1;
                    self.answer(now, sender, portion.leaf, slot, links);
                }
            }
            if !is_new {
                out.tally.dropped(Dropped::Duplicate, 1);
            }
        }
        out.tally.count(Counted::FragmentsFetched, stored);
        let address = self.sources[sender].lane.remote;
        if let Some(vigil) = out.grants.vigil(address) {
            vigil.on_slice(longest_bytes);
        }
        if is_late {
            links.get(now, address).on_reordered();
        }
        self.settle(now, links);
    }

    /// Hands over the frames that are whole, and asks again for what is false.
    pub(super) fn verify(&mut self, now: Instant, ask: &Ask, links: &mut Links, out: &mut Output) {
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

    /// Whether a leaf has been given up for lost, and has yet to come.
    #[inline]
    fn is_overdue(&self, slot: Slot) -> bool {
        match slot {
            Slot::Missing => true,
            Slot::Asked { source, ticket } => {
                self.sources[usize::from(source)].flight.is_repeat(ticket)
            }
            Slot::Here { .. } => false,
        }
    }

    /// Stops waiting for a leaf that has come.
    #[inline]
    fn answer(&mut self, now: Instant, sender: usize, leaf: u64, slot: Slot, links: &mut Links) {
        match slot {
            Slot::Asked { source, ticket } => {
                self.sources[usize::from(source)].flight.answer(now, ticket, leaf)
            }
            _ => links.get(now, self.sources[sender].lane.remote).on_reordered(),
        }
    }

    fn settle(&mut self, now: Instant, links: &mut Links) {
        for source in self.sources.iter_mut().filter(|source| source.health == Health::Live) {
            source.flight.settle(now, links.get(now, source.lane.remote), self.is_shared);
        }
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
            let mut vigil = out.grants.vigil(address);
            if vigil.as_ref().is_some_and(|vigil| vigil.has_failed(now, link.overdue())) {
                out.grants.revoke(address);
                link.restart(now);
                self.abandon_flight(now, index, means.links);
                return None;
            }
            let verdict = source.flight.check(now, link, |leaf| {
                vigil.iter_mut().for_each(|vigil| vigil.on_lost());
                assembly.set_slot(leaf, Slot::Missing);
                again.push_back(leaf);
            });
            match verdict {
                Verdict::Wait(deadline) => return deadline,
                Verdict::Probe(leaf) => {
                    self.assembly.set_slot(leaf, Slot::Missing);
                    let asked = self.peek(index, leaf, link.stamp(now), true, means.ask, out);
                    link.on_asked(now, asked);
                }
                Verdict::Dead if self.fall_back(now, address, means.links, out) => {}
                Verdict::Dead => {
                    out.grants.revoke(address);
                    self.drop_source(now, index, Health::Dead, means.links);
                }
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
        let grant = out.grants.get(now, source.lane.remote).filter(|_| source.scale == 0);
        let link = means.links.get(now, source.lane.remote);
        let unit = if grant.is_some() { link.run_length() } else { 1 };
        let most = source.flight.room().min(MAX_PEEKS_AT_ONCE / unit * unit);
        let allowed = match link.admit(now, unit) {
            Ok(allowed) => allowed.min(most),
            Err(until) => return Some(until),
        };
        if allowed == 0 {
            return None;
        }
        // Among several mirrors, it takes a pair for each leaf to show which of them lies.
        if grant.is_some() && means.ask.via.len() <= 1 {
            self.assembly.coarsen(VECTOR_SCALE);
        }
        let stamp = link.stamp(now);
        let mut asked = 0;
        while asked < allowed {
            let Some((leaf, repeated)) = self.next_to_ask(means.pool, means.max_frames) else {
                break;
            };
            // What was lost is asked for singly, which works wherever anything does.
            if let Some(grant) = grant.as_ref().filter(|_| !repeated) {
                let end = self.assembly.end().min(leaf + u64::from(unit.min(allowed - asked)));
                asked += self.run(index, leaf..end, stamp, grant, means.ask, out);
            } else {
                asked += self.peek(index, leaf, stamp, repeated, means.ask, out);
            }
        }
        link.on_asked(now, asked);
        outlook.has_asked |= asked > 0;
        if asked < allowed {
            outlook.needs_frame |= self.assembly.has_more_below(self.limit_bytes);
            link.on_underused();
            return None;
        }
        link.admit(now, unit).map_or_else(Some, |more| (more > 0).then_some(now))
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

    /// Asks for the fragment that has `leaf`, and counts the missing leaves that it will bring.
    #[inline]
    fn peek(
        &mut self,
        index: usize,
        leaf: u64,
        stamp: Stamp,
        repeated: bool,
        ask: &Ask,
        out: &mut Output,
    ) -> u32 {
        let Source { ref lane, scale, .. } = self.sources[index];
        out.send(lane, Body::Peek(ask.topic.name(Part::Fragment(leaf >> scale)).scaled(scale)));
        if repeated {
            out.tally.count(Counted::FragmentsAskedAgain, 1);
        }
        let first = leaf >> scale << scale;
        self.expect(index, first..self.assembly.end().min(first + (1 << scale)), stamp, repeated)
    }

    /// Asks for the next `leaves` at once, and counts them.
    fn run(
        &mut self,
        index: usize,
        leaves: Range<u64>,
        stamp: Stamp,
        grant: &Grant,
        ask: &Ask,
        out: &mut Output,
    ) -> u32 {
        let (source, count) = (&self.sources[index], (leaves.end - leaves.start) as u32);
        let run = Run {
            tag: self.tag,
            pass: grant.pass,
            slice_bytes: grant.bytes,
            layout: self.assembly.layout(),
            leaves: count as u16,
            name: ask.topic.name(Part::Fragment(leaves.start)),
        };
        if !out.outbox.push_extension(&source.lane, &Datagram::Run(run)) {
            out.tally.dropped(Dropped::Overload, 1);
        }
        out.tally.count(Counted::RunsAsked, 1);
        if let Some(vigil) = out.grants.vigil(source.lane.remote) {
            vigil.on_asked(stamp.asked_at, count, usize::from(grant.bytes) - Slice::OVERHEAD_BYTES);
        }
        self.expect(index, leaves, stamp, false)
    }

    /// Records one request for those of `leaves` that are missing, and counts them.
    #[inline]
    fn expect(&mut self, index: usize, leaves: Range<u64>, stamp: Stamp, repeated: bool) -> u32 {
        self.next_leaf = self.next_leaf.max(leaves.end);
        let missing =
            leaves.clone().filter(|&leaf| self.assembly.slot(leaf) == Some(Slot::Missing));
        let open = missing.fold(0, |bits, leaf| bits | 1 << (leaf - leaves.start));
        let ticket = self.sources[index].flight.push(leaves.start, open, stamp, repeated);
        for leaf in leaves_in(leaves.start, open) {
            self.assembly.set_slot(leaf, Slot::Asked { source: index as u8, ticket });
        }
        open.count_ones()
    }

    fn blame(&mut self, now: Instant, index: usize, links: &mut Links, out: &mut Output) {
        out.tally.dropped(Dropped::Forged, 1);
        // A slice has no checksum, so the fault may be the path's. Pages will tell.
        out.grants.revoke(self.sources[index].lane.remote);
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
