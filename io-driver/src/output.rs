//! Everything that the engine gives out.

use std::collections::VecDeque;
use std::time::Instant;

use mesa_serf_proto::pipe::{Lane, Parcel, Report};
use mesa_wire::packet::{Body, Packet};

use crate::gate::{Gate, Work};
use crate::sizes::Sizes;
use crate::tally::{Dropped, Tally};
use crate::{Config, Outbox};

/// How many reports may wait for the pipe before packets that would add one are dropped.
const MAX_WAITING_REPORTS: usize = 1024;

pub(crate) struct Output {
    pub(crate) outbox: Outbox,
    pub(crate) reports: VecDeque<Parcel<Report>>,
    pub(crate) tally: Tally,
    pub(crate) gate: Gate,
    pub(crate) sizes: Sizes,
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
        let (outbox, gate) = (Outbox::new(), Gate::new(seed));
        Self {
            outbox,
            reports: VecDeque::new(),
            tally: Tally::default(),
            gate,
            sizes: Sizes::new(&config.large_links),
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
        let credit_bytes = self.gate.credit(now, lane, &mut self.outbox);
        Post { out: self, now, lane, credit_bytes, sent_bytes: 0 }
    }

    /// Whether to do `work` for `lane`.
    pub(crate) fn admit(&mut self, now: Instant, lane: &Lane, work: Work) -> bool {
        self.gate.admit(now, lane, work, &mut self.outbox)
    }

    /// For reports whose number is bounded by something else.
    pub(crate) fn report(&mut self, report: impl Into<Parcel<Report>>) {
        self.reports.push_back(report.into());
    }

    /// For reports that a stranger can cause. Returns whether there was room.
    pub(crate) fn offer(&mut self, report: Report) -> bool {
        let has_room = self.reports.len() < MAX_WAITING_REPORTS;
        if has_room {
            self.report(report);
        } else {
            self.tally.dropped(Dropped::Overload, 1);
        }
        has_room
    }
}

impl Post<'_> {
    #[inline]
    pub(crate) fn send(&mut self, page: &Packet<'_>) {
        if let Some(credit_bytes) = self.credit_bytes {
            if self.sent_bytes + page.encoded_len() > credit_bytes {
                return self.refuse(Dropped::Unproven);
            }
            self.sent_bytes += page.encoded_len();
        }
        self.out.push(self.lane, page);
    }

    pub(crate) fn refuse(&mut self, reason: Dropped) {
        self.out.tally.dropped(reason, 1);
    }

    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.out.outbox.is_crowded()
    }
}

impl Drop for Post<'_> {
    fn drop(&mut self) {
        if self.credit_bytes.is_some() {
            self.out.gate.charge(self.now, self.lane, self.sent_bytes, &mut self.out.outbox);
        }
    }
}
