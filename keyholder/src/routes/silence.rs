//! Which ships have gone quiet.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::Notice;
use mesa_wire::Ship;

use super::{RouteCx, Routes};
use crate::runtime::{Context, Signal, Timer};

pub(super) const REMEMBERED_SHIPS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A ship that was heard this recently is not quiet, though one read gets no answer.
const QUIET_AFTER: Duration = Duration::from_secs(5);

pub(super) enum Liveness {
    /// If something has had no answer since, the timer looks again.
    Heard {
        at: Instant,
        review: Timer,
    },
    Quiet,
}

impl Routes {
    pub(crate) fn is_quiet(&self, ship: Ship) -> bool {
        matches!(self.liveness.peek(&ship), Some(Liveness::Quiet))
    }
}

impl RouteCx<'_> {
    /// Something authentic came from a ship.
    pub(crate) fn note_heard(&mut self, ship: Ship) {
        let heard = Liveness::Heard { at: self.now, review: Timer::default() };
        if let Some(Liveness::Quiet) = self.routes.liveness.put(ship, heard) {
            self.runtime.notify(&Notice::Heard { ship });
        }
    }

    /// Something that was sent to a ship has had no answer.
    pub(crate) fn doubt(&mut self, ship: Ship) {
        match self.routes.liveness.peek_mut(&ship) {
            Some(Liveness::Quiet) => self.runtime.raise(Signal::Unanswered(ship)),
            Some(Liveness::Heard { at, review }) if self.now - *at < QUIET_AFTER => {
                let raise = Self::later(move |cx| cx.runtime.raise(Signal::StillSilent(ship)));
                review.set(self.runtime, *at + QUIET_AFTER - self.now, raise);
            }
            _ => {
                self.routes.liveness.put(ship, Liveness::Quiet);
                self.runtime.notify(&Notice::Quiet { ship });
                self.runtime.raise(Signal::PeerQuiet(ship));
                self.runtime.raise(Signal::Unanswered(ship));
            }
        }
    }
}
