//! Which fragment to send or to ask for next: NewReno, with a fast retransmit after three skips.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesa_arena::RoundTrip;

const INITIAL_WINDOW: f64 = 10.0;
const MAX_WINDOW: f64 = 256.0;
const SKIPS_OF_A_LOSS: u32 = 3;

const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_TIMEOUT: Duration = Duration::from_millis(200);
/// Short, so that a message picks up soon after its peer comes back.
const MAX_TIMEOUT: Duration = Duration::from_secs(4);

/// The progress of one message. Its fragments count from 0.
pub(crate) struct Pump {
    pub(crate) count: u64,
    pub(crate) round_trip: RoundTrip,
    /// Timeouts since the last answer.
    pub(crate) timeouts: u32,
    unsent: u64,
    flight: BTreeMap<u64, Sent>,
    lost: BTreeSet<u64>,
    window: f64,
    threshold: f64,
    sends: u64,
    /// The loss of anything sent before this has already been reckoned with.
    recovery: u64,
    progress_at: Instant,
}

struct Sent {
    at: Instant,
    order: u64,
    is_repeat: bool,
    skips: u32,
}

impl Pump {
    /// How far past the first unanswered fragment any is sent, and so held by a receiver.
    pub(crate) const SPAN: u64 = 512;

    pub(crate) fn new(now: Instant, count: u64, round_trip: RoundTrip) -> Self {
        Self {
            count,
            round_trip,
            timeouts: 0,
            unsent: 0,
            flight: BTreeMap::new(),
            lost: BTreeSet::new(),
            window: INITIAL_WINDOW,
            threshold: MAX_WINDOW,
            sends: 0,
            recovery: 0,
            progress_at: now,
        }
    }

    /// The fragment that may go now.
    pub(crate) fn due(&self) -> Option<u64> {
        let index = self.lost.first().copied().unwrap_or(self.unsent);
        let end = self.count.min(self.first_unanswered() + Self::SPAN);
        (self.flight.len() < self.window as usize && index < end).then_some(index)
    }

    /// Whether what is due follows no answer.
    pub(super) fn is_probing(&self) -> bool {
        self.sends == 0 || self.timeouts > 0
    }

    pub(super) fn first_unanswered(&self) -> u64 {
        let firsts = [self.flight.keys().next(), self.lost.first()];
        firsts.into_iter().flatten().copied().min().unwrap_or(self.unsent)
    }

    pub(crate) fn awaits(&self, index: u64) -> bool {
        self.flight.contains_key(&index) || self.lost.contains(&index)
    }

    /// The fragment that was [due](Self::due) has gone.
    pub(crate) fn sent(&mut self, now: Instant, index: u64) {
        let is_repeat = self.lost.remove(&index);
        self.unsent = self.unsent.max(index + 1);
        if self.flight.is_empty() {
            self.progress_at = now;
        }
        self.flight.insert(index, Sent { at: now, order: self.sends, is_repeat, skips: 0 });
        self.sends += 1;
    }

    /// Takes the answer to a fragment, and returns whether it was awaited.
    pub(crate) fn answer(&mut self, now: Instant, index: u64) -> bool {
        if !self.awaits(index) {
            return false;
        }
        (self.timeouts, self.progress_at) = (0, now);
        self.lost.remove(&index);
        let Some(sent) = self.flight.remove(&index) else { return true };
        if !sent.is_repeat {
            self.round_trip.update(now - sent.at);
        }
        if sent.order >= self.recovery {
            let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth).min(MAX_WINDOW);
        }
        let is_lost = |_: &u64, other: &mut Sent| {
            other.skips += u32::from(other.order < sent.order);
            other.skips >= SKIPS_OF_A_LOSS
        };
        for (index, lost) in self.flight.extract_if(..index, is_lost) {
            self.lost.insert(index);
            if lost.order >= self.recovery {
                self.threshold = (self.window / 2.0).max(2.0);
                (self.window, self.recovery) = (self.threshold, self.sends);
            }
        }
        true
    }

    /// When to call [`expire`](Self::expire).
    pub(crate) fn deadline(&self) -> Instant {
        let measured = self.round_trip.smoothed() + self.round_trip.variation() * 4;
        let first =
            if self.round_trip.is_measured() { measured.max(MIN_TIMEOUT) } else { INITIAL_TIMEOUT };
        self.progress_at + (first * (1 << self.timeouts.min(8))).min(MAX_TIMEOUT.max(first))
    }

    /// Gives up on all that is in flight, if the deadline has passed. Returns whether it had.
    pub(crate) fn expire(&mut self, now: Instant) -> bool {
        if now < self.deadline() {
            return false;
        }
        self.progress_at = now;
        if !self.flight.is_empty() {
            if self.timeouts == 0 {
                self.threshold = (self.window / 2.0).max(2.0);
            }
            self.lost.extend(std::mem::take(&mut self.flight).into_keys());
            (self.window, self.recovery) = (1.0, self.sends);
            self.timeouts = self.timeouts.saturating_add(1);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(pump: &mut Pump, now: Instant) -> Vec<u64> {
        std::iter::from_fn(|| pump.due().inspect(|&index| pump.sent(now, index))).collect()
    }

    #[test]
    fn three_skips_resend_a_fragment_and_halve_the_window_once() {
        let now = Instant::now();
        let mut pump = Pump::new(now, 100, RoundTrip::default());
        assert_eq!(drain(&mut pump, now), Vec::from_iter(0..10));
        assert!(pump.answer(now, 2) && pump.answer(now, 3) && !pump.answer(now, 3));
        assert!(pump.lost.is_empty());
        (4..10).for_each(|index| assert!(pump.answer(now, index)));
        assert_eq!(drain(&mut pump, now), [0, 1, 10, 11, 12, 13]);
    }

    #[test]
    fn a_timeout_leaves_one_fragment_in_flight_and_doubles() {
        let start = Instant::now();
        let mut pump = Pump::new(start, 100, RoundTrip::default());
        drain(&mut pump, start);
        assert!(!pump.expire(start + INITIAL_TIMEOUT / 2));
        let now = start + INITIAL_TIMEOUT;
        assert!(pump.expire(now));
        assert_eq!(drain(&mut pump, now), [0]);
        assert_eq!(pump.deadline(), now + 2 * INITIAL_TIMEOUT);
    }

    #[test]
    fn nothing_goes_further_than_the_span_past_a_gap() {
        let now = Instant::now();
        let mut pump = Pump::new(now, 10_000, RoundTrip::default());
        let mut highest = 0;
        for _ in 0..2000 {
            for index in drain(&mut pump, now).into_iter().filter(|&index| index > 0) {
                highest = highest.max(index);
                pump.answer(now, index);
            }
        }
        assert_eq!(highest, Pump::SPAN - 1);
    }
}
