//! Work that is due at a set time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Continuation, Runtime};

#[derive(Default)]
pub(super) struct Timers {
    table: BTreeMap<(Instant, u64), Continuation>,
    last_number: u64,
}

impl Runtime {
    pub(super) fn set_timer(&mut self, delay: Duration, then: Continuation) {
        self.timers.last_number += 1;
        self.timers.table.insert((self.now + delay, self.timers.last_number), then);
    }

    pub(crate) fn next_due(&mut self) -> Option<Continuation> {
        Some(self.timers.table.first_entry().filter(|timer| timer.key().0 <= self.now)?.remove())
    }

    pub(crate) fn next_deadline(&mut self) -> Option<Instant> {
        self.timers.table.first_key_value().map(|(&(at, _), _)| at)
    }
}
