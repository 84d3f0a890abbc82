//! The controller of real ships, as a baseline: no pacing, and loss seen only by timeout.

use std::time::{Duration, Instant};

use super::{Ack, Controller, Loss, MAX_WINDOW, RoundTrip};

const INITIAL_THRESHOLD: u32 = 10_000;
const MIN_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_TIMEOUT: Duration = Duration::from_secs(25);
const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Vere {
    window: u32,
    threshold: u32,
    /// Pages since the window last grew, once it is past the threshold.
    counted: u32,
    /// The smoothed round trip and its variation, both weighted an eighth.
    averages: Option<(Duration, Duration)>,
    halved_at: Option<Instant>,
}

impl Vere {
    pub(super) fn new() -> Self {
        Self {
            window: 1,
            threshold: INITIAL_THRESHOLD,
            counted: 0,
            averages: None,
            halved_at: None,
        }
    }
}

impl Controller for Vere {
    fn on_ack(&mut self, ack: &Ack) {
        if let Some(sample) = ack.sample {
            let (mean, variation) = self.averages.unwrap_or((sample, sample / 2));
            self.averages =
                Some(((mean * 7 + sample) / 8, (variation * 7 + mean.abs_diff(sample)) / 8));
        }
        if self.window < self.threshold {
            self.window = (self.window + ack.count).min(self.threshold);
        } else {
            self.counted += ack.count;
            if self.counted >= self.window {
                self.counted -= self.window;
                self.window = (self.window + 1).min(MAX_WINDOW);
            }
        }
    }

    fn on_loss(&mut self, now: Instant, Loss { asked_at, .. }: Loss) {
        // One expiry of the timer halves once, however many fragments it covers.
        if self.halved_at.is_none_or(|halved_at| asked_at >= halved_at) {
            self.window = (self.window / 2).max(1);
            self.threshold = self.window;
            self.halved_at = Some(now);
        }
    }

    fn on_silence(&mut self, _now: Instant) {}

    fn window(&self) -> u32 {
        self.window
    }

    fn pacing_rate(&self, _round_trip: &RoundTrip) -> Option<f64> {
        None
    }

    fn loss_timeout(&self) -> Option<Duration> {
        let timeout =
            self.averages.map_or(INITIAL_TIMEOUT, |(mean, variation)| mean + variation * 4);
        Some(timeout.clamp(MIN_TIMEOUT, MAX_TIMEOUT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grows_by_the_page_then_by_the_round_trip_and_halves_once_a_timeout() {
        let (mut vere, now) = (Vere::new(), Instant::now());
        let answer = |vere: &mut Vere, count| {
            vere.on_ack(&Ack {
                now,
                count,
                in_flight: 0,
                asked_at: now,
                sample: Some(Duration::from_millis(1)),
                delivery_rate: None,
                underused: false,
                starts_round: false,
            });
            vere.window()
        };
        assert_eq!(vere.window(), 1);
        assert_eq!([1, 2, 16].map(|count| answer(&mut vere, count)), [2, 4, 20]);
        assert_eq!(vere.loss_timeout(), Some(Duration::from_millis(200)));
        (0..2).for_each(|_| {
            vere.on_loss(now + MIN_TIMEOUT, Loss { leaves: 5, peeks: 5, asked_at: now })
        });
        assert_eq!([9, 1, 11].map(|count| answer(&mut vere, count)), [10, 11, 12]);
    }
}
