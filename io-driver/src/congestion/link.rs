//! One lane to one ship: its measurements, its controller and its pacer.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::LinkStatus;
use mesa_wire::run::MAX_RUN_LEAVES;

use super::pacer::Pacer;
use super::{Ack, Controller, Loss, MAX_WINDOW, RoundTrip};
use crate::Congestion;

/// The least time by which one page may overtake another before the other counts as lost.
const MIN_REORDERING: Duration = Duration::from_micros(500);

/// The most quarters of a round trip that reordering is allowed.
const MAX_REORDERING_QUARTERS: u32 = 4;

/// That allowance is withdrawn after this many losses in a row that were real, as in RFC 8985.
const REORDERING_MEMORY: u32 = 16;

/// How long a path is remembered.
const MEMORY_LIFETIME: Duration = Duration::from_secs(600);

/// The path may have changed, so a link starts with half of what it held, and no more than this.
const MAX_REMEMBERED_WINDOW: u32 = 2048;

const RUNS_A_WINDOW: u32 = 32;

/// Four leaves fill three Ethernet frames.
const MIN_RUN: u32 = 4;

pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    controller: Box<dyn Controller>,
    round_trip: RoundTrip,
    pacer: Pacer,
    in_flight: u32,
    /// How many fragments have come, when the last did, and when that one was asked for.
    delivered: u64,
    delivered_at: Instant,
    delivered_asked_at: Instant,
    /// Until `delivered` passes this, rates say more about the downloads than about the path.
    underused_until: u64,
    /// When a download left room unused, unless another then took it.
    spare_at: Option<Instant>,
    round_ends_at: u64,
    reordering_quarters: u32,
    losses_since_reordering: u32,
    /// Since when every answer has come sooner than the least round trip.
    early_since: Option<Instant>,
    used_at: Instant,
}

/// What is kept of a link that has gone idle, for the next on its lane to start from.
#[derive(Clone, Copy)]
pub(crate) struct Memory {
    address: SocketAddr,
    window: u32,
    round_trip: Duration,
    pub(crate) used_at: Instant,
}

/// The link's state when a fragment was asked for, from which its answer gives a delivery rate.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) asked_at: Instant,
    delivered: u64,
    delivered_at: Instant,
    delivered_asked_at: Instant,
    underused: bool,
}

impl Link {
    pub(crate) fn new(
        now: Instant,
        address: SocketAddr,
        congestion: Congestion,
        seed: u64,
        memory: Option<Memory>,
    ) -> Self {
        let memory =
            memory.filter(|it| it.address == address && now - it.used_at < MEMORY_LIFETIME);
        let mut round_trip = RoundTrip::default();
        memory.inspect(|memory| round_trip.update(memory.round_trip));
        Self {
            address,
            controller: congestion.controller(now, seed, memory.map_or(0, |memory| memory.window)),
            round_trip,
            pacer: Pacer::new(now),
            in_flight: 0,
            delivered: 0,
            delivered_at: now,
            delivered_asked_at: now,
            underused_until: 0,
            spare_at: None,
            round_ends_at: 0,
            reordering_quarters: 1,
            losses_since_reordering: 0,
            early_since: None,
            used_at: now,
        }
    }

    /// How many fragments may be asked for now, as a multiple of `unit`. If only pacing holds them,
    /// says until when.
    pub(crate) fn admit(&mut self, now: Instant, unit: u32) -> Result<u32, Instant> {
        if self.spare_at.take_if(|spare_at| *spare_at < now).is_some() {
            self.underused_until = self.delivered + u64::from(self.in_flight) + 1;
        }
        let room = self.window().saturating_sub(self.in_flight);
        let admitted = match self.controller.pacing_rate(&self.round_trip) {
            Some(rate) if room >= unit => self.pacer.admit(now, rate, room, unit),
            _ => Ok(room),
        };
        let admitted = admitted.map(|count| count - count % unit);
        if !matches!(admitted, Ok(1..)) {
            self.spare_at = None;
        }
        admitted
    }

    /// How many fragments one request should stand for. If it is lost then so are they all, and that
    /// must not look like congestion.
    pub(crate) fn run_length(&self) -> u32 {
        let least = (self.window() / 4).clamp(1, MIN_RUN);
        (self.window() / RUNS_A_WINDOW).clamp(least, MAX_RUN_LEAVES.into())
    }

    /// The stamp for fragments that are about to be asked for.
    pub(crate) fn stamp(&mut self, now: Instant) -> Stamp {
        if self.in_flight == 0 {
            (self.delivered_at, self.delivered_asked_at) = (now, now);
        }
        Stamp {
            asked_at: now,
            delivered: self.delivered,
            delivered_at: self.delivered_at,
            delivered_asked_at: self.delivered_asked_at,
            underused: self.delivered < self.underused_until,
        }
    }

    pub(crate) fn on_asked(&mut self, now: Instant, count: u32) {
        self.in_flight += count;
        self.pacer.spend(count);
        self.used_at = now;
    }

    /// A download has just asked for less than it was allowed.
    pub(crate) fn on_underused(&mut self) {
        self.spare_at = Some(self.used_at);
    }

    /// `count` fragments came, and the one asked for last has `stamp`. If it was asked for twice,
    /// its page may answer either peek, so its timing proves nothing.
    pub(crate) fn on_answered(&mut self, now: Instant, count: u32, stamp: &Stamp, repeated: bool) {
        self.in_flight -= count;
        self.delivered += u64::from(count);
        (self.delivered_at, self.delivered_asked_at) = (now, stamp.asked_at);
        let sample = (!repeated).then(|| now - stamp.asked_at);
        sample.inspect(|&sample| self.round_trip.update(sample));

        // Pages that bunch up on the way would overstate the rate, so the slower of the rate of
        // asking and the rate of answering counts.
        let interval = (now - stamp.delivered_at).max(stamp.asked_at - stamp.delivered_asked_at);
        let delivery_rate = (interval >= self.round_trip.least() && !interval.is_zero())
            .then(|| (self.delivered - stamp.delivered) as f64 / interval.as_secs_f64());
        let starts_round = stamp.delivered >= self.round_ends_at;
        if starts_round {
            self.round_ends_at = self.delivered;
        }
        self.controller.on_ack(&Ack {
            now,
            count,
            in_flight: self.in_flight,
            asked_at: stamp.asked_at,
            sample,
            delivery_rate,
            underused: stamp.underused,
            starts_round,
        });
    }

    pub(crate) fn on_lost(&mut self, now: Instant, loss: Loss) {
        self.in_flight -= loss.leaves;
        self.controller.on_loss(now, loss);
        self.losses_since_reordering += 1;
        if self.losses_since_reordering == REORDERING_MEMORY {
            (self.reordering_quarters, self.losses_since_reordering) = (1, 0);
        }
    }

    /// Fragments are no longer awaited, for a reason that may not be the path's.
    pub(crate) fn on_abandoned(&mut self, count: u32) {
        self.in_flight -= count;
    }

    /// A download has heard nothing since `since`. That is the path's doing only if none has.
    pub(crate) fn on_silence(&mut self, now: Instant, since: Instant) {
        if self.delivered_at <= since {
            self.restart(now);
        }
    }

    /// Its losses were not congestion, and the path may be another one now.
    pub(crate) fn restart(&mut self, now: Instant) {
        self.controller.on_silence(now);
    }

    /// A fragment that counted as lost was only late.
    pub(crate) fn on_reordered(&mut self) {
        self.reordering_quarters = (self.reordering_quarters + 1).min(MAX_REORDERING_QUARTERS);
        self.losses_since_reordering = 0;
    }

    /// How long after it was asked for a fragment that others have overtaken is lost.
    pub(crate) fn overtaken_timeout(&self) -> Duration {
        let reordering = self.round_trip.least() * self.reordering_quarters / 4;
        self.round_trip.cautious() + reordering.max(MIN_REORDERING)
    }

    /// If the controller sees loss only by timeout, that timeout.
    pub(crate) fn loss_timeout(&self) -> Option<Duration> {
        self.controller.loss_timeout()
    }

    pub(crate) fn overdue(&self) -> Duration {
        self.round_trip.overdue()
    }

    /// An answer that comes sooner than this after a second peek answers the first.
    pub(crate) fn too_soon(&self) -> Duration {
        self.least_round_trip() * 3 / 4
    }

    /// Whether an answer came too soon to be believed, where it may be to another download's peek.
    /// If all do for two round trips, it is the measure that was wrong.
    pub(crate) fn doubts(&mut self, now: Instant, taken: Duration) -> bool {
        let least = self.least_round_trip();
        self.early_since = (taken < least).then(|| self.early_since.unwrap_or(now));
        self.early_since.is_some_and(|since| now - since < 2 * least)
    }

    /// Zero until it has been measured.
    fn least_round_trip(&self) -> Duration {
        if self.round_trip.is_measured() { self.round_trip.least() } else { Duration::ZERO }
    }

    /// When it last had work, unless it has some now.
    pub(crate) fn idle_since(&self) -> Option<Instant> {
        (self.in_flight == 0).then_some(self.used_at)
    }

    pub(crate) fn memory(&self) -> Memory {
        let window = (self.controller.proven_window() / 2).min(MAX_REMEMBERED_WINDOW);
        let (address, round_trip) = (self.address, self.round_trip.least());
        Memory { address, window, round_trip, used_at: self.used_at }
    }

    pub(crate) fn status(&self) -> LinkStatus {
        LinkStatus {
            lane: self.address,
            round_trip_micros: self.round_trip.smoothed().as_micros() as u64,
            window: self.window(),
            in_flight: self.in_flight,
        }
    }

    fn window(&self) -> u32 {
        self.controller.window().clamp(1, MAX_WINDOW)
    }
}
