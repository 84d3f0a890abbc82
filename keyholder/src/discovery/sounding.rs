//! Finding out whether a ship that the driver doubts is alive.

use std::time::Duration;

use mesa_serf_proto::host::{Source, Space};
use mesa_wire::Ship;

use super::DiscoveryCx;
use crate::extension::{Extension, Word};
use crate::read::Plan;
use crate::runtime::{Context, TICKS_A_SECOND, Then};

/// How long a ship has to show that it is alive, and how many may be asked at once.
const SOUNDING_SECONDS: u64 = 3;
const MAX_SOUNDED: usize = 1024;
const MAX_ANSWER_BYTES: u64 = 64;

impl DiscoveryCx<'_> {
    /// Reads something that a ship answers at once: that the end of time has not come. The name
    /// changes every few seconds, so that a relay's cache cannot answer for long in its place.
    pub(crate) fn sound(&mut self, ship: Ship) {
        if self.discovery.sounded.len() == MAX_SOUNDED
            || self.keys.peer(ship).is_none()
            || self.discovery.sounded.contains_key(&ship)
        {
            return;
        }
        let tick = u64::MAX
            - self.runtime.clock().wall_tick(self.now) / (SOUNDING_SECONDS * TICKS_A_SECOND);
        let path = "/".parse().expect("it is a well-formed path");
        let root = Source { ship, path, space: Space::Public, via: Vec::new() };
        let patience = Duration::from_secs(SOUNDING_SECONDS);
        if let Ok(source) =
            Extension::new(Word::Soon, tick, &root.path).beside(&root, self.keys.ship())
        {
            self.reads().read_for(
                patience,
                Plan::to_memory(source, MAX_ANSWER_BYTES),
                Then::nothing(),
            );
        }
        let timer = self.after(patience, move |cx| drop(cx.discovery.sounded.remove(&ship)));
        self.discovery.sounded.insert(ship, timer);
    }
}
