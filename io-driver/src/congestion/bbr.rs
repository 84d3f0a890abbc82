//! The default controller, in the manner of BBR: it measures the path's rate and least delay, and
//! paces to them. Stray loss means nothing to it, but heavy loss caps what it keeps in flight.

use std::time::{Duration, Instant};

use super::{Ack, Controller, RoundTrip};

const INITIAL_WINDOW: f64 = 32.0;
const MIN_WINDOW: f64 = 4.0;

/// Doubles the rate each round trip.
const STARTUP_GAIN: f64 = 2.77;
/// Start-up ends after this many rounds in which the rate grew by less than a quarter.
const STARTUP_PATIENCE: u32 = 3;
const WINDOW_GAIN: f64 = 2.0;
/// Try a higher rate for one round trip, drain what that queued, then cruise.
const CRUISE_GAINS: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];

/// The rate is the best of this many rounds.
const RATE_ROUNDS: usize = 10;
/// Delay is measured afresh, on a drained path, once it is this old.
const DELAY_LIFETIME: Duration = Duration::from_secs(10);
const DELAY_PROBE: Duration = Duration::from_millis(200);
/// On a shorter path, the schedulers at its two ends are most of the delay.
const MIN_DELAY: Duration = Duration::from_millis(2);

/// A round that loses more than this share overflowed a queue.
const HEAVY_LOSS: f64 = 0.1;
const MIN_HEAVY_LOSSES: u32 = 8;
const CAP_BACKOFF: f64 = 0.7;
const CAP_GROWTH: f64 = 1.05;

pub(super) struct Bbr {
    phase: Phase,
    rates: [f64; RATE_ROUNDS],
    round: Round,
    delay: Option<Duration>,
    delay_measured_at: Instant,
    window: f64,
    /// What heavy loss showed that the path cannot hold.
    cap: f64,
    rng: fastrand::Rng,
}

#[derive(Clone, Copy)]
enum Phase {
    Startup { best_rate: f64, flat_rounds: u32 },
    Drain,
    Cruise { step: usize, since: Instant },
    ProbeDelay { until: Option<Instant> },
}

#[derive(Default)]
struct Round {
    delivered: u32,
    lost: u32,
    most_in_flight: u32,
}

impl Bbr {
    pub(super) fn new(now: Instant, seed: u64) -> Self {
        Self {
            phase: Phase::Startup { best_rate: 0.0, flat_rounds: 0 },
            rates: [0.0; RATE_ROUNDS],
            round: Round::default(),
            delay: None,
            delay_measured_at: now,
            window: INITIAL_WINDOW,
            cap: f64::INFINITY,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    fn delay(&self) -> Duration {
        self.delay.unwrap_or_default().max(MIN_DELAY)
    }

    /// The fragments that fill the path without queueing.
    fn path_fragments(&self) -> f64 {
        self.rate() * self.delay().as_secs_f64()
    }

    fn measure(&mut self, ack: &Ack) {
        if let Some(rate) = ack.delivery_rate.filter(|&rate| !ack.underused || rate > self.rate()) {
            if ack.starts_round {
                self.rates.rotate_right(1);
                self.rates[0] = 0.0;
            }
            self.rates[0] = self.rates[0].max(rate);
        }
        let Some(sample) = ack.sample else { return };
        let stale = ack.now - self.delay_measured_at > DELAY_LIFETIME;
        if stale || self.delay.is_none_or(|delay| sample <= delay) || sample <= MIN_DELAY {
            (self.delay, self.delay_measured_at) = (Some(sample), ack.now);
        }
        if stale && sample > MIN_DELAY && matches!(self.phase, Phase::Cruise { .. }) {
            self.phase = Phase::ProbeDelay { until: None };
        }
    }

    fn end_round(&mut self, ack: &Ack) {
        let Round { delivered, lost, most_in_flight } = std::mem::take(&mut self.round);
        let heavy =
            lost >= MIN_HEAVY_LOSSES && f64::from(lost) > HEAVY_LOSS * f64::from(delivered + lost);
        self.cap = if heavy {
            (f64::from(most_in_flight).min(self.cap) * CAP_BACKOFF).max(INITIAL_WINDOW)
        } else {
            self.cap * CAP_GROWTH
        };
        let rate = self.rate();
        if let Phase::Startup { best_rate, flat_rounds } = &mut self.phase {
            if rate >= *best_rate * 1.25 {
                (*best_rate, *flat_rounds) = (rate, 0);
            } else if !ack.underused {
                *flat_rounds += 1;
            }
            if heavy || *flat_rounds >= STARTUP_PATIENCE {
                self.phase = Phase::Drain;
            }
        }
    }

    fn advance_phase(&mut self, ack: &Ack) {
        let (now, in_flight, path) = (ack.now, f64::from(ack.in_flight), self.path_fragments());
        match self.phase {
            Phase::Drain if in_flight <= path.max(MIN_WINDOW) => self.start_cruising(now),
            Phase::Cruise { step, since } => {
                let drained = CRUISE_GAINS[step] < 1.0 && in_flight <= path;
                if drained || now - since > self.delay() {
                    self.phase =
                        Phase::Cruise { step: (step + 1) % CRUISE_GAINS.len(), since: now };
                }
            }
            Phase::ProbeDelay { until: None } if ack.in_flight <= self.window() => {
                self.phase = Phase::ProbeDelay { until: Some(now + DELAY_PROBE.max(self.delay())) };
            }
            Phase::ProbeDelay { until: Some(until) } if now >= until => {
                self.delay_measured_at = now;
                self.start_cruising(now);
            }
            _ => {}
        }
    }

    /// Starts at a random step, so that readers of one path do not all probe at once.
    fn start_cruising(&mut self, now: Instant) {
        self.phase = Phase::Cruise { step: self.rng.usize(2..CRUISE_GAINS.len()), since: now };
    }
}

impl Controller for Bbr {
    fn on_ack(&mut self, ack: &Ack) {
        self.round.delivered += ack.count;
        self.round.most_in_flight = self.round.most_in_flight.max(ack.in_flight + ack.count);
        self.measure(ack);
        if ack.starts_round {
            self.end_round(ack);
        }
        self.advance_phase(ack);

        let grown = self.window + f64::from(ack.count);
        self.window = match self.phase {
            Phase::Startup { .. } => {
                grown.min((STARTUP_GAIN * self.path_fragments()).max(self.window))
            }
            _ => grown.min(WINDOW_GAIN * self.path_fragments() + MIN_WINDOW),
        };
    }

    fn on_loss(&mut self, _now: Instant, count: u32, _asked_at: Instant) {
        self.round.lost += count;
    }

    /// The path may be another one by the time it answers, so the model starts again.
    fn on_silence(&mut self, now: Instant) {
        *self = Self::new(now, self.rng.u64(..));
    }

    fn window(&self) -> u32 {
        let window = match self.phase {
            Phase::ProbeDelay { .. } => self.window.min(self.path_fragments() / 2.0),
            _ => self.window,
        };
        window.min(self.cap).max(MIN_WINDOW) as u32
    }

    fn pacing_rate(&self, round_trip: &RoundTrip) -> Option<f64> {
        let gain = match self.phase {
            Phase::Startup { .. } => {
                let first_guess = INITIAL_WINDOW / round_trip.least().max(MIN_DELAY).as_secs_f64();
                return Some(STARTUP_GAIN * self.rate().max(first_guess));
            }
            Phase::Drain => 1.0 / STARTUP_GAIN,
            Phase::Cruise { step, .. } => CRUISE_GAINS[step],
            Phase::ProbeDelay { .. } => 1.0,
        };
        Some(gain * self.rate())
    }
}
