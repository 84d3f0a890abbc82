//! NewReno, as RFC 9002 gives it: grow until loss, then halve, once for each round trip of loss.

use std::time::Instant;

use super::{Ack, Controller, Loss, MAX_WINDOW, RoundTrip};

const INITIAL_WINDOW: f64 = 10.0;
const MIN_WINDOW: f64 = 2.0;

pub(super) struct NewReno {
    window: f64,
    threshold: f64,
    /// Whatever was asked for before this belongs to a loss that has had its answer.
    recovery_started_at: Option<Instant>,
}

impl NewReno {
    pub(super) fn new() -> Self {
        Self { window: INITIAL_WINDOW, threshold: f64::INFINITY, recovery_started_at: None }
    }

    fn in_recovery(&self, asked_at: Instant) -> bool {
        self.recovery_started_at.is_some_and(|started_at| asked_at < started_at)
    }

    fn halve(&mut self, now: Instant) {
        self.window = (self.window / 2.0).max(MIN_WINDOW);
        self.threshold = self.window;
        self.recovery_started_at = Some(now);
    }
}

impl Controller for NewReno {
    fn on_ack(&mut self, ack: &Ack) {
        if ack.underused || self.in_recovery(ack.asked_at) {
            return;
        }
        let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
        self.window = (self.window + growth * f64::from(ack.count)).min(MAX_WINDOW.into());
    }

    fn on_loss(&mut self, now: Instant, Loss { asked_at, .. }: Loss) {
        if !self.in_recovery(asked_at) {
            self.halve(now);
        }
    }

    fn on_silence(&mut self, now: Instant) {
        self.halve(now);
        self.window = MIN_WINDOW;
    }

    fn window(&self) -> u32 {
        self.window as u32
    }

    fn pacing_rate(&self, _round_trip: &RoundTrip) -> Option<f64> {
        None
    }
}
