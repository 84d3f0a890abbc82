//! What is known of the way to one ship.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Lane, Origin};

/// A direct route is trusted alone for this long after it was last heard on.
const LIVENESS: Duration = Duration::from_secs(5);

/// The lane for a try that follows `earlier` unanswered ones. Our address on it may be one that no
/// longer works, so every other retry leaves the choice to the kernel.
pub(crate) fn vary_source(lane: Lane, earlier: u32) -> Lane {
    if earlier > 0 && earlier.is_multiple_of(2) { lane.remote.into() } else { lane }
}

#[derive(Default)]
pub(crate) struct Route {
    /// The lane that authentic traffic last came on with no relay between, and when.
    direct: Option<(Lane, Instant)>,
    /// A lane that a host supplied.
    hint: Option<SocketAddr>,
    /// Whether that came after the direct lane was learnt.
    is_hint_newest: bool,
    /// Where a relay last heard the ship.
    next_hop: Option<SocketAddr>,
}

impl Route {
    /// Authentic traffic came from `origin`. A relayed copy never displaces the direct lane.
    pub(crate) fn learn(&mut self, now: Instant, origin: &Origin) {
        if origin.relayed {
            self.next_hop = origin.next_hop.or(self.next_hop);
        } else {
            self.direct = Some((origin.lane, now));
            self.is_hint_newest = false;
        }
    }

    pub(super) fn suggest(&mut self, address: SocketAddr) {
        self.hint = Some(address);
        self.is_hint_newest = true;
    }

    pub(super) fn likeliest(&self) -> Option<Lane> {
        self.hint.filter(|_| self.is_hint_newest).map(Lane::from).or_else(|| self.guesses().next())
    }

    /// Keeps the direct lane live, if `address` is it.
    pub(super) fn refresh(&mut self, now: Instant, address: SocketAddr) {
        if let Some((lane, heard_at)) = &mut self.direct
            && lane.remote == address
        {
            *heard_at = now;
        }
    }

    pub(super) fn direct(&self) -> Option<Lane> {
        self.direct.map(|(lane, _)| lane)
    }

    pub(crate) fn live(&self, now: Instant) -> Option<Lane> {
        self.direct.filter(|&(_, heard_at)| now - heard_at < LIVENESS).map(|(lane, _)| lane)
    }

    /// Every lane on which the ship itself may be.
    pub(crate) fn guesses(&self) -> impl Iterator<Item = Lane> {
        self.direct()
            .into_iter()
            .chain([self.hint, self.next_hop].into_iter().flatten().map(Lane::from))
    }
}
