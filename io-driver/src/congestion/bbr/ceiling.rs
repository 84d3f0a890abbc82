//! A limit on the window, for the loss that means congestion.
//!
//! Stray loss must not slow a reader. But loss behind a standing queue means that the queue is
//! full, and a reader that ignored it would starve those who, like NewReno, do not. Heavy loss means
//! the same of a queue too short to show as delay, such as a small socket buffer.

use std::time::Instant;

use super::{INITIAL_WINDOW, Model, Round};

/// Above this stretch, the path has a standing queue.
pub(super) const STANDING_QUEUE: f64 = 1.125;

/// Loss is heavy above this share of a round, if it befell enough peeks or runs to tell.
const HEAVY_LOSS: f64 = 0.1;
const MIN_LOSSY_PEEKS: u32 = 8;

const BACKOFF: f64 = 0.7;

/// For this long after congestion it rises by one a round, so that others can recover too.
const WARY_ROUNDS: u32 = 32;

/// After that, while there is no queue, each round adds this many times more than the last.
const ACCELERATION: f64 = 1.5;

pub(super) struct Ceiling {
    fragments: f64,
    /// What the next round adds.
    step: f64,
    calm_rounds: u32,
    lowered_at: Instant,
}

impl Ceiling {
    pub(super) fn new(now: Instant) -> Self {
        Self { fragments: f64::INFINITY, step: 1.0, calm_rounds: 0, lowered_at: now }
    }

    pub(super) fn fragments(&self) -> f64 {
        self.fragments
    }

    /// Whether it has come down since `asked_at`, so that a loss from then is old news.
    pub(super) fn has_answered(&self, asked_at: Instant) -> bool {
        asked_at < self.lowered_at
    }

    /// Returns whether the round met congestion.
    pub(super) fn end_round(&mut self, now: Instant, round: &Round, model: &Model) -> bool {
        let has_queue = model.stretch() > STANDING_QUEUE;
        let is_heavy = round.lossy_peeks >= MIN_LOSSY_PEEKS
            && f64::from(round.lost) > HEAVY_LOSS * f64::from(round.delivered + round.lost);
        let is_congested = is_heavy || has_queue && round.lost > 0;
        let used = f64::from(round.most_in_flight);
        if is_congested {
            // Giving up the queue costs no rate, so stray loss can never take more than that.
            let floor = if is_heavy { INITIAL_WINDOW } else { model.path_fragments() };
            let fragments = (used * BACKOFF).max(floor).min(self.fragments);
            *self = Self { fragments, step: 1.0, calm_rounds: 0, lowered_at: now };
        } else if self.fragments < 2.0 * used {
            self.calm_rounds = self.calm_rounds.saturating_add(1);
            let is_wary = has_queue || self.calm_rounds < WARY_ROUNDS;
            self.step = if is_wary { 1.0 } else { self.step * ACCELERATION };
            self.fragments += self.step;
        }
        is_congested
    }
}
