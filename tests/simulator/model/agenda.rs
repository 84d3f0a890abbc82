//! Simulated time, and things that wait for it.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// Time since the world began.
pub(crate) type Time = Duration;

/// Finds an item on an [`Agenda`].
pub(crate) type Ticket = (Time, u64);

/// Items in order of time, and then of arrival.
pub(crate) struct Agenda<T> {
    items: BTreeMap<Ticket, T>,
    pushed: u64,
}

pub(crate) const fn micros(count: u64) -> Duration {
    Duration::from_micros(count)
}

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A random duration of at most `limit`.
pub(crate) fn up_to(limit: Duration, rng: &mut fastrand::Rng) -> Duration {
    Duration::from_nanos(rng.u64(..=limit.as_nanos() as u64))
}

/// The cores take an `Instant`, and only ever subtract one from another, so any origin will do.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(crate) fn to_instant(time: Time) -> Instant {
    *ORIGIN + time
}

pub(crate) fn from_instant(instant: Instant) -> Time {
    instant - *ORIGIN
}

pub(crate) fn earliest<const N: usize>(times: [Option<Time>; N]) -> Option<Time> {
    times.into_iter().flatten().min()
}

impl<T> Agenda<T> {
    pub(crate) fn push(&mut self, at: Time, item: T) -> Ticket {
        self.pushed += 1;
        self.items.insert((at, self.pushed), item);
        (at, self.pushed)
    }

    pub(crate) fn cancel(&mut self, ticket: Ticket) {
        self.items.remove(&ticket);
    }

    pub(crate) fn next_at(&self) -> Option<Time> {
        self.items.first_key_value().map(|(&(at, _), _)| at)
    }

    pub(crate) fn peek_due(&self, now: Time) -> Option<&T> {
        self.items.first_key_value().filter(|((at, _), _)| *at <= now).map(|(_, item)| item)
    }

    pub(crate) fn pop_due(&mut self, now: Time) -> Option<T> {
        self.items.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), pushed: 0 }
    }
}
