//! What a download asks each source for, and when.

use std::ops::Range;
use std::time::Instant;

use mesa_arena::Pool;
use mesa_serf_proto::pipe::Ask;
use mesa_wire::packet::{Body, Part};
use mesa_wire::run::{Datagram, Grant, Run};

use super::{Download, Health, Means, Outlook, Source};
use crate::assembly::{Slot, VECTOR_SCALE};
use crate::congestion::Stamp;
use crate::fetch::flight::{Verdict, leaves_in};
use crate::output::Output;
use crate::sizes::LARGE_SILENCE;
use crate::tally::{Counted, Dropped};

/// Leaves asked of one source in one poll, so that none fills the outbox.
const MAX_LEAVES_AT_ONCE: u32 = 512;

/// With less room than this in its open frames, in leaves, it is the disk that holds a download back.
const MIN_ROOM_TO_OVERREACH: u64 = 8 << 10;

/// Retreats past this many do not make a download any more careful.
const MAX_WARINESS: u32 = 3;

impl Download {
    /// Runs the timers, and asks for as much as each link allows.
    pub(in crate::fetch) fn poll(
        &mut self,
        now: Instant,
        means: &mut Means<'_>,
        out: &mut Output,
    ) -> Outlook {
        let mut outlook = Outlook::default();
        while self.next_leaf > self.assembly.end()
            && self.open_frame_within(means.pool, means.max_frames)
        {}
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

    fn check_flight(
        &mut self,
        now: Instant,
        index: usize,
        means: &mut Means<'_>,
        outlook: &mut Outlook,
        out: &mut Output,
    ) -> Option<Instant> {
        loop {
            let Self { sources, assembly, again, verified_at_last_setback, .. } = self;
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
                *verified_at_last_setback = assembly.verified_leaves();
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
        let most = source.flight.room().min(MAX_LEAVES_AT_ONCE / unit * unit);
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
            // What was lost is asked for singly, which works wherever anything does.
            if let Some(leaf) = self.next_to_repeat() {
                asked += self.peek(index, leaf, stamp, true, means.ask, out);
                continue;
            }
            let (leaf, end) = (self.next_leaf, self.horizon(means.pool, means.max_frames));
            let repeated = leaf < self.given_up_below;
            asked += match &grant {
                _ if leaf >= end => break,
                Some(grant) => {
                    let leaves = leaf..end.min(leaf + u64::from(unit.min(allowed - asked)));
                    self.run(index, &leaves, grant, now, means.ask, out);
                    self.expect(index, leaves, stamp, repeated)
                }
                None => self.peek(index, leaf, stamp, repeated, means.ask, out),
            };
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
    fn next_to_repeat(&mut self) -> Option<u64> {
        let mut again = std::iter::from_fn(|| self.again.pop_front());
        again.find(|&leaf| self.assembly.slot(leaf) == Some(Slot::Missing))
    }

    /// The leaf below which it may ask.
    ///
    /// A long path holds more than there is memory for. But leaves that come in order need a frame
    /// only as they arrive, so a download that keeps up asks past its frames. One loss can waste all
    /// that it has so asked for, which is why that is at most half of what has come since the last.
    /// The share halves with each retreat.
    #[inline]
    fn horizon(&mut self, pool: &Pool, max_frames: usize) -> u64 {
        if self.next_leaf < self.assembly.end() || self.open_frame_within(pool, max_frames) {
            return self.assembly.end();
        }
        let (verified, end) = (self.assembly.verified_leaves(), self.assembly.end());
        let keeps_up = end - verified >= MIN_ROOM_TO_OVERREACH;
        let earned = verified.saturating_sub(self.verified_at_last_setback);
        let overreach = if keeps_up { earned >> (1 + self.retreats.min(MAX_WARINESS)) } else { 0 };
        self.assembly.leaves().min(end + overreach)
    }

    fn open_frame_within(&mut self, pool: &Pool, max_frames: usize) -> bool {
        self.assembly.open_frames() < max_frames
            && self.assembly.has_more_below(self.limit_bytes)
            && self.assembly.open_frame(pool)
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
        self.expect(index, first..self.assembly.leaves().min(first + (1 << scale)), stamp, repeated)
    }

    /// Asks for `leaves` at once.
    fn run(
        &self,
        index: usize,
        leaves: &Range<u64>,
        grant: &Grant,
        now: Instant,
        ask: &Ask,
        out: &mut Output,
    ) {
        let run = Run {
            tag: self.tag,
            pass: grant.pass,
            slice_bytes: grant.bytes,
            layout: self.assembly.layout(),
            leaves: (leaves.end - leaves.start) as u16,
            name: ask.topic.name(Part::Fragment(leaves.start)),
        };
        let lane = &self.sources[index].lane;
        if !out.outbox.push_extension(lane, &Datagram::Run(run)) {
            out.tally.dropped(Dropped::Overload, 1);
        }
        out.tally.count(Counted::RunsAsked, 1);
        if let Some(vigil) = out.grants.vigil(lane.remote) {
            vigil.on_asked(now, &run);
        }
    }

    /// Records one request for those of `leaves` that are missing, and counts them.
    #[inline]
    fn expect(&mut self, index: usize, leaves: Range<u64>, stamp: Stamp, repeated: bool) -> u32 {
        self.next_leaf = self.next_leaf.max(leaves.end);
        self.assembly.reach_to(leaves.end);
        let missing =
            leaves.clone().filter(|&leaf| self.assembly.slot(leaf) == Some(Slot::Missing));
        let open = missing.fold(0, |bits, leaf| bits | 1 << (leaf - leaves.start));
        let ticket = self.sources[index].flight.push(leaves.start, open, stamp, repeated);
        for leaf in leaves_in(leaves.start, open) {
            self.assembly.set_slot(leaf, Slot::Asked { source: index as u8, ticket });
        }
        open.count_ones()
    }
}
