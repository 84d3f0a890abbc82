//! Everything that the engine gives out.

use std::collections::VecDeque;

use mesa_serf_proto::pipe::{Lane, Parcel, Report};
use mesa_wire::packet::{Body, Packet};

use crate::Outbox;
use crate::tally::{Dropped, Tally};

/// How many reports may wait for the pipe before packets that would add one are dropped.
const MAX_WAITING_REPORTS: usize = 1024;

pub(crate) struct Output {
    pub(crate) outbox: Outbox,
    pub(crate) reports: VecDeque<Parcel<Report>>,
    pub(crate) tally: Tally,
}

impl Output {
    pub(crate) fn new() -> Self {
        Self { outbox: Outbox::new(), reports: VecDeque::new(), tally: Tally::default() }
    }

    #[inline]
    pub(crate) fn send(&mut self, lane: &Lane, body: Body<'_>) {
        if !self.outbox.push(lane, &Packet::new(body)) {
            self.tally.dropped(Dropped::Overload, 1);
        }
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
