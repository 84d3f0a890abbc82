//! How many fragments to have asked for, and how fast to ask. The reader alone decides both.
//!
//! A [`Link`] measures one lane to one ship and obeys a [`Controller`]. Every download on that lane
//! shares it. Windows are in fragments, and rates in fragments a second.

mod bbr;
mod link;
mod new_reno;
mod pacer;
mod vere;

use std::time::{Duration, Instant};

pub(crate) use link::{Link, Memory, Stamp};
use mesa_arena::RoundTrip;

use crate::Congestion;

/// No controller opens its window past this, which bounds the record of what is in flight.
const MAX_WINDOW: u32 = 64 << 10;

trait Controller: Send {
    fn on_ack(&mut self, ack: &Ack);

    fn on_loss(&mut self, now: Instant, loss: Loss);

    /// Nothing at all has come for a whole timeout.
    fn on_silence(&mut self, now: Instant);

    fn window(&self) -> u32;

    fn pacing_rate(&self, round_trip: &RoundTrip) -> Option<f64>;

    /// How many fragments the path has been seen to hold, if it keeps track of that.
    fn proven_window(&self) -> u32 {
        0
    }

    /// For a controller that sees loss only by timeout: that timeout.
    fn loss_timeout(&self) -> Option<Duration> {
        None
    }
}

/// What one batch of pages showed.
struct Ack {
    now: Instant,
    /// How many fragments came.
    count: u32,
    /// How many are still out.
    in_flight: u32,
    /// When the latest of them was asked for.
    asked_at: Instant,
    /// Its round trip, unless it was asked for twice.
    sample: Option<Duration>,
    /// The rate at which fragments came during that round trip.
    delivery_rate: Option<f64>,
    /// Whether the downloads, not the path, set that rate.
    underused: bool,
    /// Whether a whole round trip has passed since this was last true.
    starts_round: bool,
}

/// Fragments that have been given up for lost.
#[derive(Clone, Copy)]
pub(crate) struct Loss {
    pub(crate) leaves: u32,
    /// How many peeks or runs they were asked for in.
    pub(crate) peeks: u32,
    /// When the latest of those was sent.
    pub(crate) asked_at: Instant,
}

impl Congestion {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Bbr => "bbr",
            Self::NewReno => "newreno",
            Self::Vere => "vere",
        }
    }

    fn controller(self, now: Instant, seed: u64, window: u32) -> Box<dyn Controller> {
        match self {
            Self::Bbr => Box::new(bbr::Bbr::new(now, seed, window)),
            Self::NewReno => Box::new(new_reno::NewReno::new()),
            Self::Vere => Box::new(vere::Vere::new()),
        }
    }
}
