//! Spreading peeks over time, in bursts that are still worth one segmented send.

use std::time::{Duration, Instant};

/// A burst is about this much of the rate.
const BURST_SECONDS: f64 = 0.000_5;

/// Credit builds up for this long, so that a late wake-up does not lower the rate.
const MAX_CREDIT_SECONDS: f64 = 0.004;

const MAX_BURST: f64 = 64.0;

/// A new link may ask for this many at once.
const INITIAL_CREDIT: f64 = super::bbr::INITIAL_WINDOW;

pub(super) struct Pacer {
    credit: f64,
    updated_at: Instant,
}

impl Pacer {
    pub(super) fn new(now: Instant) -> Self {
        Self { credit: INITIAL_CREDIT, updated_at: now }
    }

    /// How many of `wanted` may go now, which is at least a `unit` of them, or when to ask again.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        rate: f64,
        wanted: u32,
        unit: u32,
    ) -> Result<u32, Instant> {
        let rate = rate.max(1.0);
        let burst = (rate * BURST_SECONDS).min(MAX_BURST).floor().max(unit.into());
        let cap = (rate * MAX_CREDIT_SECONDS).max(2.0 * burst).max(self.credit.min(INITIAL_CREDIT));
        let elapsed = now.saturating_duration_since(self.updated_at).as_secs_f64();
        self.credit = (self.credit + rate * elapsed).min(cap);
        self.updated_at = now;

        let shortfall = burst.min(wanted.into()) - self.credit;
        if shortfall <= 0.0 {
            return Ok(wanted.min(self.credit as u32));
        }
        Err(now + Duration::from_secs_f64(shortfall / rate) + Duration::from_micros(1))
    }

    pub(super) fn spend(&mut self, count: u32) {
        self.credit = (self.credit - f64::from(count)).max(0.0);
    }
}
