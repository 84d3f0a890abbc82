//! Work that is due at a set time.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::{Continuation, Runtime};

/// A timer's name is the field that holds this. Dropping or replacing it cancels the timer.
#[derive(Default)]
#[must_use]
pub(crate) struct Timer(Option<Arc<Instant>>);

/// Each entry, while its timer is still held.
pub(super) type Timers = BTreeMap<(Instant, u64), (Weak<Instant>, Continuation)>;

impl Timer {
    /// Whether it has yet to run.
    pub(crate) fn is_set(&self) -> bool {
        self.due_at().is_some()
    }

    /// Has `then` run after `delay`, unless the timer is due by then already.
    pub(crate) fn set(&mut self, runtime: &mut Runtime, delay: Duration, then: Continuation) {
        if self.due_at().is_none_or(|at| runtime.now + delay < at) {
            *self = runtime.after(delay, then);
        }
    }

    fn due_at(&self) -> Option<Instant> {
        self.0.as_ref().filter(|at| Arc::weak_count(at) > 0).map(|at| **at)
    }
}

impl Runtime {
    pub(crate) fn after(&mut self, delay: Duration, then: Continuation) -> Timer {
        let (at, serial) = (self.now + delay, self.next_serial());
        let held = Arc::new(at);
        self.timers.insert((at, serial), (Arc::downgrade(&held), then));
        Timer(Some(held))
    }

    pub(crate) fn next_due(&mut self) -> Option<Continuation> {
        self.next_deadline().filter(|&at| at <= self.now)?;
        self.timers.pop_first().map(|(_, (_, then))| then)
    }

    pub(crate) fn next_deadline(&mut self) -> Option<Instant> {
        loop {
            let first = self.timers.first_entry()?;
            if first.get().0.strong_count() > 0 {
                return Some(first.key().0);
            }
            drop(first.remove());
        }
    }
}
