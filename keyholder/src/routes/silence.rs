//! Which ships have gone quiet.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::host::Notice;
use mesa_wire::Ship;

use super::{RouteCx, Routes};
use crate::runtime::{Context, Signal};

const REMEMBERED_SHIPS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A ship that was heard this recently is not quiet, though one read gets no answer.
const QUIET_AFTER: Duration = Duration::from_secs(5);

pub(super) struct Silences(LruCache<Ship, Heard>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    At(Instant),
    /// Heard then, but a read has had no answer since, and a timer will look again.
    Doubted(Instant),
    Quiet,
}

impl Silences {
    pub(super) fn new() -> Self {
        Self(LruCache::new(REMEMBERED_SHIPS))
    }
}

impl Routes {
    pub(crate) fn is_quiet(&self, ship: Ship) -> bool {
        self.silences.0.peek(&ship) == Some(&Heard::Quiet)
    }
}

impl RouteCx<'_> {
    /// Something authentic came from a ship.
    pub(crate) fn note_heard(&mut self, ship: Ship) {
        if self.routes.silences.0.put(ship, Heard::At(self.now)) == Some(Heard::Quiet) {
            self.runtime.notify(&Notice::Heard { ship });
        }
    }

    /// Something that was sent to a ship has had no answer.
    pub(crate) fn doubt(&mut self, ship: Ship) {
        match self.routes.silences.0.peek(&ship).copied() {
            Some(Heard::Quiet | Heard::Doubted(_)) => {}
            Some(Heard::At(at)) if self.now - at < QUIET_AFTER => {
                self.routes.silences.0.put(ship, Heard::Doubted(at));
                self.after(at + QUIET_AFTER - self.now, move |cx| {
                    if cx.routes.silences.0.peek(&ship) == Some(&Heard::Doubted(at)) {
                        cx.routes.silences.0.put(ship, Heard::At(at));
                        cx.runtime.raise(Signal::StillSilent(ship));
                    }
                });
            }
            _ => {
                self.routes.silences.0.put(ship, Heard::Quiet);
                self.runtime.notify(&Notice::Quiet { ship });
                self.runtime.raise(Signal::PeerQuiet(ship));
            }
        }
    }
}
