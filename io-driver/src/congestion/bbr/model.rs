//! What a path can do: the best rate of the last few rounds, and the least delay of the last few
//! seconds.

use std::time::{Duration, Instant};

use crate::congestion::Ack;

/// On a shorter path, the schedulers at its two ends are most of the delay. No round is shorter.
pub(super) const MIN_DELAY: Duration = Duration::from_millis(2);

/// Enough to hold the latest try at a higher rate.
const RATE_ROUNDS: usize = 10;

/// The delay is measured afresh once it has gone this long without being matched.
const DELAY_LIFETIME: Duration = Duration::from_secs(5);

/// A reader who came to a standing queue took it for part of the path, and so gets more than its
/// share. While there is such a queue, a young model measures the delay again much sooner.
const DOUBTFUL_STRETCH: f64 = 1.35;
const MIN_DELAY_LIFETIME: Duration = Duration::from_millis(500);

pub(super) struct Model {
    /// The best rate of each round, the present one first.
    rates: [f64; RATE_ROUNDS],
    /// The least round trip since the delay was last renewed, and in the spell before that.
    delays: [Option<Duration>; 2],
    /// Stands in until there is a sample, which no repeated peek gives.
    pub(super) guessed_delay: Duration,
    delay_seen_at: Instant,
    born_at: Instant,
    stretch: f64,
}

impl Model {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            rates: [0.0; RATE_ROUNDS],
            delays: [None; 2],
            guessed_delay: MIN_DELAY,
            delay_seen_at: now,
            born_at: now,
            stretch: 1.0,
        }
    }

    pub(super) fn rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    pub(super) fn delay(&self) -> Duration {
        self.least().unwrap_or(self.guessed_delay).max(MIN_DELAY)
    }

    pub(super) fn is_short(&self) -> bool {
        self.least().is_some_and(|least| least < MIN_DELAY)
    }

    /// The last round's quickest round trip, as a multiple of the delay. Jitter leaves this near one,
    /// but a standing queue does not.
    pub(super) fn stretch(&self) -> f64 {
        self.stretch
    }

    /// The fragments that fill the path without queueing.
    pub(super) fn path_fragments(&self) -> f64 {
        self.rate() * self.delay().as_secs_f64()
    }

    /// A rate that the reader itself held back shows only that the path can do that much.
    pub(super) fn add(&mut self, ack: &Ack, is_held_back: bool) {
        if let Some(rate) = ack.delivery_rate.filter(|&rate| !is_held_back || rate > self.rate()) {
            self.rates[0] = self.rates[0].max(rate);
        }
        let Some(sample) = ack.sample else { return };
        if self.delays[0].is_none_or(|least| sample < least) {
            (self.delays[0], self.delay_seen_at) = (Some(sample), ack.now);
        } else if sample < MIN_DELAY {
            self.delay_seen_at = ack.now;
        }
    }

    pub(super) fn end_round(&mut self, least_sample: Option<Duration>) {
        self.stretch = least_sample.map_or(1.0, |least| least.div_duration_f64(self.delay()));
        // A round that measured nothing makes the model forget nothing.
        if self.rates[0] > 0.0 {
            self.rates.rotate_right(1);
            self.rates[0] = 0.0;
        }
    }

    pub(super) fn is_delay_stale(&self, now: Instant) -> bool {
        let age = self.delay_seen_at - self.born_at;
        let is_doubtful = self.stretch > DOUBTFUL_STRETCH;
        let lifetime = if is_doubtful {
            (age / 2).clamp(MIN_DELAY_LIFETIME, DELAY_LIFETIME)
        } else {
            DELAY_LIFETIME
        };
        now - self.delay_seen_at > lifetime
    }

    pub(super) fn renew_delay(&mut self, now: Instant) {
        self.delays = [None, self.delays[0].or(self.delays[1])];
        self.delay_seen_at = now;
    }

    pub(super) fn confirm_delay(&mut self, now: Instant) {
        self.delay_seen_at = now;
    }

    fn least(&self) -> Option<Duration> {
        self.delays.into_iter().flatten().min()
    }
}
