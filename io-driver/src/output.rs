//! Everything that the engine gives out.

use std::time::Instant;

use mesa_serf_proto::pipe::{Lane, Parcel, Report};
use mesa_wire::packet::{Body, Packet};

use crate::gate::{Gate, Work};
use crate::grants::Grants;
use crate::halves::Halves;
use crate::reports::Reports;
use crate::serve::Errands;
use crate::sizes::Sizes;
use crate::soundings::Soundings;
use crate::tally::{Dropped, Tally};
use crate::{Config, Outbox};

pub(crate) struct Output {
    pub(crate) outbox: Outbox,
    pub(crate) reports: Reports,
    pub(crate) tally: Tally,
    pub(crate) gate: Gate,
    pub(crate) sizes: Sizes,
    pub(crate) grants: Grants,
    pub(crate) halves: Halves,
    pub(crate) soundings: Soundings,
    pub(crate) errands: Errands,
    /// Whether pages must pass the gate. Those of an errand have done.
    pub(crate) is_metered: bool,
}

/// Pages for one lane, held to what the gate allows it.
pub(crate) struct Post<'a> {
    out: &'a mut Output,
    now: Instant,
    lane: &'a Lane,
    credit_bytes: Option<usize>,
    sent_bytes: usize,
}

impl Output {
    pub(crate) fn new(config: &Config, seed: u64) -> Self {
        let (outbox, gate) = (Outbox::new(), Gate::new(config.runs, seed));
        Self {
            outbox,
            reports: Reports::new(),
            tally: Tally::default(),
            gate,
            sizes: Sizes::new(&config.large_links),
            grants: Grants::new(config.runs, seed),
            halves: Halves::new(seed),
            soundings: Soundings::new(seed),
            errands: Errands::new(config.threads),
            is_metered: true,
        }
    }

    /// Sends a request of our own.
    #[inline]
    pub(crate) fn send(&mut self, lane: &Lane, body: Body<'_>) {
        self.push(lane, &Packet::new(body));
    }

    #[inline]
    pub(crate) fn push(&mut self, lane: &Lane, packet: &Packet<'_>) {
        if !self.outbox.push(lane, packet) {
            self.tally.dropped(Dropped::Overload, 1);
        }
    }

    /// The way to send pages.
    pub(crate) fn post<'a>(&'a mut self, now: Instant, lane: &'a Lane) -> Post<'a> {
        let credit_bytes =
            if self.is_metered { self.gate.credit(now, lane, &mut self.outbox) } else { None };
        Post { out: self, now, lane, credit_bytes, sent_bytes: 0 }
    }

    /// Whether to do `work` for `lane`.
    pub(crate) fn admit(&mut self, now: Instant, lane: &Lane, work: Work) -> bool {
        self.gate.admit(now, lane, work, &mut self.outbox)
    }

    /// For reports whose number is bounded by something else.
    pub(crate) fn report(&mut self, report: impl Into<Parcel<Report>>) {
        self.reports.push(report.into());
    }

    /// For reports that will be made again.
    pub(crate) fn report_unless_busy(&mut self, report: Report) {
        if !self.reports.is_busy() {
            self.report(report);
        }
    }

    /// For reports that a stranger can cause. Returns whether there was room.
    pub(crate) fn offer(&mut self, now: Instant, from: &Lane, report: Report) -> bool {
        let has_room = self.reports.offer(now, self.gate.source(now, from.remote), report);
        if !has_room {
            self.tally.dropped(Dropped::Overload, 1);
        }
        has_room
    }
}

impl Post<'_> {
    #[inline]
    pub(crate) fn send(&mut self, page: &Packet<'_>) {
        if self.credit_bytes.is_none() || self.spend(page.encoded_len()) {
            self.out.push(self.lane, page);
        }
    }

    /// Room for a slice.
    #[inline]
    pub(crate) fn reserve(&mut self, length: usize) -> Option<&mut [u8]> {
        if !self.spend(length) {
            return None;
        }
        let Output { outbox, tally, .. } = &mut *self.out;
        outbox.reserve_foreign(self.lane, length).or_else(|| {
            tally.dropped(Dropped::Overload, 1);
            None
        })
    }

    pub(crate) fn refuse(&mut self, reason: Dropped) {
        self.out.tally.dropped(reason, 1);
    }

    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.out.outbox.is_crowded()
    }

    pub(crate) fn should_flush(&self) -> bool {
        self.out.outbox.should_flush()
    }

    #[inline]
    fn spend(&mut self, bytes: usize) -> bool {
        let is_allowed = self.credit_bytes.is_none_or(|credit| self.sent_bytes + bytes <= credit);
        if is_allowed {
            self.sent_bytes += bytes
        } else {
            self.refuse(Dropped::Unproven)
        }
        is_allowed
    }
}

impl Drop for Post<'_> {
    fn drop(&mut self) {
        if self.credit_bytes.is_some() {
            self.out.gate.charge(self.now, self.lane, self.sent_bytes, &mut self.out.outbox);
        }
    }
}
