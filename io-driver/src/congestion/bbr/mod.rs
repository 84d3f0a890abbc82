//! The default controller, in the manner of BBR. It paces to a [`Model`] of the path, and keeps
//! under a [`Ceiling`] that only loss from a full queue can lower.

mod ceiling;
mod model;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use ceiling::{Ceiling, STANDING_QUEUE};
use model::Model;

use super::{Ack, Controller, Loss, RoundTrip};

/// About thirty Ethernet frames. Five doublings of it carry 1 MiB.
pub(super) const INITIAL_WINDOW: f64 = 40.0;
const MIN_WINDOW: f64 = 4.0;

/// Start-up ends after this many rounds in which the rate has not grown by this factor.
const STARTUP_PATIENCE: u32 = 3;
const STARTUP_GROWTH: f64 = 1.25;

/// How many round trips to spend at most on draining a queue, which may be someone else's.
const DRAIN_ROUND_TRIPS: u32 = 4;

/// How many round trips to cruise for. It varies, so that readers do not all probe at once.
const CRUISE_ROUND_TRIPS: RangeInclusive<u32> = 4..=7;

/// Long enough that the probes of readers who share a queue overlap, and so empty it.
const DELAY_PROBE: Duration = Duration::from_millis(200);

pub(super) struct Bbr {
    phase: Phase,
    model: Model,
    ceiling: Ceiling,
    round: Round,
    window: f64,
    rng: fastrand::Rng,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Doubling the rate until it stops growing.
    Startup { best_rate: f64, flat_rounds: u32 },
    /// Leaving the path mostly empty for `hold`, to see its delay with no queue.
    ProbeDelay { hold: Duration, until: Option<Instant> },
    /// Keeping to the model's rate.
    Cruise { until: Instant },
    /// Trying a higher rate.
    ProbeRate { until: Instant },
    /// Taking back what that put in a queue.
    Drain { until: Instant },
}

/// Multiples of the model's rate, and of the fragments that fill the path.
struct Gains {
    pacing: f64,
    window: f64,
}

/// What happened in one round trip.
struct Round {
    started_at: Instant,
    delivered: u32,
    lost: u32,
    lossy_peeks: u32,
    most_in_flight: u32,
    least_sample: Option<Duration>,
}

impl Bbr {
    /// Starts with `window`, if that is more than a new path gets.
    pub(super) fn new(now: Instant, seed: u64, window: u32) -> Self {
        Self {
            phase: Phase::Startup { best_rate: 0.0, flat_rounds: 0 },
            model: Model::new(now),
            ceiling: Ceiling::new(now),
            round: Round::new(now),
            window: INITIAL_WINDOW.max(window.into()),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn target_window(&self) -> f64 {
        self.phase.gains().window * self.model.path_fragments() + MIN_WINDOW
    }

    fn has_room_for_more(&self, ack: &Ack) -> bool {
        let unqueued = self.model.delay().mul_f64(STANDING_QUEUE);
        let is_full = 2.0 * f64::from(self.round.most_in_flight) >= self.window;
        is_full && !self.model.is_short() && ack.sample.is_some_and(|sample| sample < unqueued)
    }

    fn end_round(&mut self, ack: &Ack) {
        let round = std::mem::replace(&mut self.round, Round::new(ack.now));
        self.model.end_round(round.least_sample);
        let is_congested = self.ceiling.end_round(ack.now, &round, &self.model);
        if let Phase::Startup { best_rate, flat_rounds } = &mut self.phase {
            if self.model.rate() >= *best_rate * STARTUP_GROWTH {
                (*best_rate, *flat_rounds) = (self.model.rate(), 0);
            } else if !ack.underused {
                *flat_rounds += 1;
            }
            if is_congested || *flat_rounds >= STARTUP_PATIENCE {
                // So far a latecomer has seen only a delay that includes the others' queue.
                self.probe_delay(ack.now, Duration::ZERO);
            }
        }
    }

    fn advance_phase(&mut self, now: Instant, in_flight: u32) {
        let delay = self.model.delay();
        let is_drained = f64::from(in_flight) <= self.model.path_fragments().max(MIN_WINDOW);
        match self.phase {
            Phase::ProbeDelay { hold, until: None } if in_flight <= self.window() => {
                self.phase = Phase::ProbeDelay { hold, until: Some(now + hold.max(delay)) };
            }
            Phase::ProbeDelay { until: Some(until), .. } if now >= until => {
                self.model.confirm_delay(now);
                self.cruise(now);
            }
            Phase::Cruise { .. } if self.model.is_delay_stale(now) => {
                self.probe_delay(now, DELAY_PROBE);
            }
            Phase::Cruise { until } if now >= until => {
                self.phase = Phase::ProbeRate { until: now + delay };
            }
            Phase::ProbeRate { until } if now >= until => {
                self.phase = Phase::Drain { until: now + delay * DRAIN_ROUND_TRIPS };
            }
            Phase::Drain { until } if now >= until || is_drained => self.cruise(now),
            _ => {}
        }
    }

    fn probe_delay(&mut self, now: Instant, hold: Duration) {
        self.model.renew_delay(now);
        self.phase = Phase::ProbeDelay { hold, until: None };
    }

    fn cruise(&mut self, now: Instant) {
        let until = now + self.model.delay() * self.rng.u32(CRUISE_ROUND_TRIPS);
        self.phase = Phase::Cruise { until };
    }
}

impl Controller for Bbr {
    fn on_ack(&mut self, ack: &Ack) {
        self.round.add(ack);
        let is_held_back = ack.underused || matches!(self.phase, Phase::ProbeDelay { .. });
        self.model.add(ack, is_held_back);
        if ack.starts_round && ack.now - self.round.started_at >= model::MIN_DELAY {
            self.end_round(ack);
        }
        self.advance_phase(ack.now, ack.in_flight);

        let grown = self.target_window().min(self.window + f64::from(ack.count));
        self.window = match self.phase {
            // The model lags a round behind, so it holds the window back only once a queue shows.
            Phase::Startup { .. } if self.has_room_for_more(ack) => {
                self.window + f64::from(ack.count)
            }
            Phase::Startup { .. } => grown.max(self.window),
            // The window is kept for afterwards, so that it need not grow back.
            Phase::ProbeDelay { .. } => self.window,
            _ => grown,
        };
    }

    fn on_loss(&mut self, _now: Instant, loss: Loss) {
        if !self.ceiling.has_answered(loss.asked_at) {
            self.round.lost += loss.leaves;
            self.round.lossy_peeks += loss.peeks;
        }
    }

    /// The path may be another one by the time it answers, so the model starts again.
    fn on_silence(&mut self, now: Instant) {
        let delay = self.model.delay();
        *self = Self::new(now, self.rng.u64(..), 0);
        self.model.guessed_delay = delay;
    }

    fn window(&self) -> u32 {
        let is_probing = matches!(self.phase, Phase::ProbeDelay { .. });
        let window = if is_probing { self.target_window() } else { self.window };
        window.min(self.ceiling.fragments()).max(MIN_WINDOW) as u32
    }

    fn proven_window(&self) -> u32 {
        self.model.path_fragments().min(self.ceiling.fragments()) as u32
    }

    fn pacing_rate(&self, round_trip: &RoundTrip) -> Option<f64> {
        // On a short path the window is soon spent, and pacing would only cut up its batches.
        if self.model.is_short() {
            return None;
        }
        // While the window doubles, the rate that has been measured is a round behind it.
        let first_guess = match self.phase {
            Phase::Startup { .. } => self.window / round_trip.least().as_secs_f64(),
            _ => 0.0,
        };
        Some(self.phase.gains().pacing * self.model.rate().max(first_guess))
    }
}

impl Phase {
    /// A window above one lets the asking go on while pages are late. What it has above one is
    /// also the most that it can queue.
    fn gains(self) -> Gains {
        match self {
            Self::Startup { .. } => Gains { pacing: 2.77, window: 2.0 },
            Self::ProbeDelay { .. } => Gains { pacing: 1.0, window: 0.1 },
            Self::Cruise { .. } => Gains { pacing: 1.0, window: 1.4 },
            Self::ProbeRate { .. } => Gains { pacing: 1.25, window: 2.0 },
            Self::Drain { .. } => Gains { pacing: 0.75, window: 1.4 },
        }
    }
}

impl Round {
    fn new(started_at: Instant) -> Self {
        Self {
            started_at,
            delivered: 0,
            lost: 0,
            lossy_peeks: 0,
            most_in_flight: 0,
            least_sample: None,
        }
    }

    fn add(&mut self, ack: &Ack) {
        self.delivered += ack.count;
        self.most_in_flight = self.most_in_flight.max(ack.in_flight + ack.count);
        self.least_sample = self.least_sample.into_iter().chain(ack.sample).min();
    }
}
