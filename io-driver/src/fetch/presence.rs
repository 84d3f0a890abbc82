//! Whether a ship is alive. A read that gets no answer cannot tell, since the ship may have
//! nothing to say yet, so the ship itself is asked: once for all of its reads.

use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Lane, Report};
use mesa_wire::Ship;

use super::route::vary_source;
use crate::output::Output;
use crate::soundings::{Echo, Nonce};

/// A ship counts as silent this long after the last sign of it.
const SILENCE: Duration = Duration::from_secs(6);

/// It counts as gone once this many soundings in a row have had no answer.
const MISSED_IF_GONE: u32 = 3;

#[derive(Default)]
pub(super) struct Presence {
    /// When something authentic, or an answer to a sounding, last came.
    shown_at: Option<Instant>,
    sounded_at: Option<Instant>,
    /// Soundings since then.
    missed: u32,
    /// The requests of the latest, until one is answered.
    open: Vec<Nonce>,
    echo: Option<(Echo, Instant)>,
}

impl Presence {
    pub(super) fn hear(&mut self, now: Instant) {
        (self.shown_at, self.missed) = (Some(now), 0);
    }

    /// Takes an answer to a sounding, and returns whether the ship may have lost our peeks.
    pub(super) fn accept(&mut self, now: Instant, echo: Echo, out: &mut Output) -> bool {
        out.soundings.close(&mut self.open);
        let has_changed = self.echo.replace((echo, now)).is_some_and(|(last, _)| last != echo);
        let was_away = self.missed >= MISSED_IF_GONE;
        self.hear(now);
        has_changed || was_away
    }

    pub(super) fn is_present(&self, now: Instant) -> bool {
        self.shown_at.is_some_and(|at| now - at < SILENCE)
    }

    pub(super) fn is_gone(&self) -> bool {
        self.missed > MISSED_IF_GONE
    }

    /// Gives it another chance, as when a host says to retry.
    pub(super) fn forgive(&mut self) {
        self.missed = 0;
    }

    pub(super) fn sounded_at(&self) -> Option<Instant> {
        self.sounded_at
    }

    /// The lane on which soundings are being answered.
    pub(super) fn lane(&self, now: Instant) -> Option<Lane> {
        self.echo.filter(|&(_, at)| now - at < SILENCE).map(|(echo, _)| echo.lane)
    }

    /// Asks on the `lanes` where the ship itself may be, or on just the one that answered last time.
    pub(super) fn sound(&mut self, now: Instant, ship: Ship, lanes: &[Lane], out: &mut Output) {
        let answering = self.lane(now).filter(|known| {
            self.open.is_empty() && lanes.iter().any(|lane| lane.remote == known.remote)
        });
        self.stop(out);
        for lane in answering.as_ref().map_or(lanes, std::slice::from_ref) {
            let lane = vary_source(*lane, self.missed);
            self.open.push(out.soundings.send(ship, &lane, &mut out.outbox));
        }
        (self.sounded_at, self.missed) = (Some(now), self.missed.saturating_add(1));
        // STUN does not pass through a relay, so the keyholder must ask by a read.
        if self.missed.is_multiple_of(2) {
            out.report_unless_busy(Report::Doubt { ship });
        }
    }

    pub(super) fn stop(&mut self, out: &mut Output) {
        out.soundings.close(&mut self.open);
    }
}
