//! Noticing that an address's runs have stopped working while its pages still come: it has restarted
//! or been replaced, or the path has narrowed.

use std::time::{Duration, Instant};

use mesa_wire::lockstep::LEAF_BYTES;
use mesa_wire::run::{Run, Slice};

use crate::sizes::LARGE_SILENCE;

/// Waits for a slice as long as any that has been asked for, since a shorter one shows nothing.
#[derive(Default)]
pub(crate) struct Vigil(Option<Awaited>);

struct Awaited {
    since: Instant,
    bytes: usize,
    has_lost: bool,
}

impl Vigil {
    pub(crate) fn on_asked(&mut self, now: Instant, run: &Run<'_>) {
        let body_bytes = usize::from(run.slice_bytes) - Slice::OVERHEAD_BYTES;
        let awaited = self.0.get_or_insert(Awaited { since: now, bytes: 0, has_lost: false });
        // A run may be cut in two where a send is full.
        awaited.bytes = awaited.bytes.max(body_bytes.min(usize::from(run.leaves) * LEAF_BYTES / 2));
    }

    /// A relay answers a run in pages if it cannot verify them.
    pub(crate) fn on_pages(&mut self) {
        self.0 = None;
    }

    pub(crate) fn on_slice(&mut self, body_bytes: usize) {
        self.0.take_if(|awaited| body_bytes >= awaited.bytes);
    }

    pub(crate) fn on_lost(&mut self) {
        if let Some(awaited) = &mut self.0 {
            awaited.has_lost = true;
        }
    }

    pub(crate) fn has_failed(&self, now: Instant, overdue: Duration) -> bool {
        self.0.as_ref().is_some_and(|it| it.has_lost && now - it.since >= overdue + LARGE_SILENCE)
    }
}
