//! Taking in a download's pages and slices, and blaming the source of any that is false.

use std::net::SocketAddr;
use std::time::Instant;

use mesa_serf_proto::pipe::{Ask, Parcel, Report};
use mesa_wire::packet::Data;
use mesa_wire::run::{Layout, Slice};

use super::{Download, Health, Source};
use crate::assembly::{Finding, Pace, Slot};
use crate::fetch::peer::Links;
use crate::output::Output;
use crate::tally::{Counted, Dropped};

/// A source is dropped after this many forgeries, if another can take over.
const TOLERATED_FORGERIES: u32 = 4;

/// Even the only source is dropped after this many with nothing verified between them.
const MAX_FORGERIES_IN_A_ROW: u32 = 16;

impl Download {
    /// The live source at `address`, which has just been heard from.
    pub(in crate::fetch) fn hear(&mut self, now: Instant, address: SocketAddr) -> Option<usize> {
        let is_sender = |it: &Source| it.health == Health::Live && it.lane.remote == address;
        let sender = self.sources.iter().position(is_sender)?;
        self.sources[sender].heard_at = now;
        Some(sender)
    }

    pub(in crate::fetch) fn take_pages<'a>(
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
                _ if leaf >= self.assembly.end() => self.is_overrun = true,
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

    pub(in crate::fetch) fn take_slices<'a>(
        &mut self,
        now: Instant,
        sender: usize,
        slices: impl Iterator<Item = &'a Slice<'a>>,
        links: &mut Links,
        out: &mut Output,
    ) {
        let (mut stored, mut longest_bytes, mut is_late) = (0, 0, false);
        let end = self.assembly.end().min(self.next_leaf);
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
                if portion.leaf >= end {
                    self.is_overrun |= portion.leaf < self.next_leaf;
                    break;
                }
                let slot = self.assembly.slot(portion.leaf);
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
    pub(in crate::fetch) fn verify(
        &mut self,
        now: Instant,
        ask: &Ask,
        links: &mut Links,
        out: &mut Output,
    ) {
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
        // A download with no frame is not polled, so it must have nothing in flight.
        let is_stranded = self.assembly.open_frames() == 0 && self.next_leaf > self.assembly.end();
        if std::mem::take(&mut self.is_overrun) || is_stranded {
            self.retreat(now, links);
        }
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
}
