//! The reports that wait for the pipe, of which no one source may cause too many.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mesa_arena::Shares;
use mesa_serf_proto::pipe::{Parcel, Report};

use crate::gate::Source;

/// Past its share of these, a source's packets that would add one are dropped.
const MAX_WAITING_REPORTS: u64 = 2048;

/// With this many waiting, reports that can be put off should be.
const BUSY_REPORTS: usize = 256;

pub(crate) struct Reports {
    queue: VecDeque<(Parcel<Report>, Option<Source>)>,
    shares: Shares<Source>,
}

impl Reports {
    pub(crate) fn new() -> Self {
        Self { queue: VecDeque::new(), shares: Shares::new(MAX_WAITING_REPORTS, Duration::ZERO) }
    }

    pub(crate) fn push(&mut self, report: Parcel<Report>) {
        self.queue.push_back((report, None));
    }

    /// Returns whether `source` had room for it.
    pub(crate) fn offer(&mut self, now: Instant, source: Source, report: Report) -> bool {
        let has_room = self.shares.admits(now, source, 1);
        if has_room {
            self.shares.add(now, source, 1);
            self.queue.push_back((report.into(), Some(source)));
        }
        has_room
    }

    pub(crate) fn pop(&mut self) -> Option<Parcel<Report>> {
        let (report, source) = self.queue.pop_front()?;
        source.inspect(|&source| self.shares.remove(source, 1));
        Some(report)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.queue.len() >= BUSY_REPORTS
    }
}
