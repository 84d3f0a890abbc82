//! The table of peers, which forgets idle ones.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::PeerStatus;
use mesa_wire::Ship;

use super::peer::Peer;
use crate::Congestion;

/// Past this many, the peers that no read names and that were used longest ago are forgotten.
const MAX_IDLE_PEERS: usize = 16_384;

const MAX_LISTED_PEERS: usize = 256;

const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

pub(super) struct Peers {
    peers: BTreeMap<Ship, Peer>,
    pub(super) congestion: Congestion,
    rng: fastrand::Rng,
    /// Set only while there is something to expire, so that an idle node never wakes.
    sweep_at: Option<Instant>,
    evict_above: usize,
}

impl Peers {
    pub(super) fn new(congestion: Congestion, seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            peers: BTreeMap::new(),
            congestion,
            rng,
            sweep_at: None,
            evict_above: MAX_IDLE_PEERS,
        }
    }

    pub(super) fn get(&mut self, now: Instant, ship: Ship) -> &mut Peer {
        self.sweep_at.get_or_insert(now + SWEEP_INTERVAL);
        self.peers
            .entry(ship)
            .or_insert_with(|| Peer::new(now, ship, self.congestion, self.rng.u64(..)))
    }

    pub(super) fn find(&mut self, ship: Ship) -> Option<&mut Peer> {
        self.peers.get_mut(&ship)
    }

    pub(super) fn len(&self) -> usize {
        self.peers.len()
    }

    /// Expires idle state, and returns when to do so again.
    pub(super) fn sweep(&mut self, now: Instant) -> Option<Instant> {
        if self.peers.len() > self.evict_above {
            self.evict();
        }
        if self.sweep_at.is_some_and(|at| at <= now) {
            let mut may_expire = false;
            self.peers.retain(|_, peer| {
                let linked = peer.links.expire(now);
                let is_recent = peer.answer.is_some_and(|answer| now - answer.at < SWEEP_INTERVAL);
                may_expire |= linked || is_recent;
                linked || is_recent || !peer.is_idle() || peer.route.guesses().next().is_some()
            });
            self.sweep_at = may_expire.then_some(now + SWEEP_INTERVAL);
        }
        self.sweep_at
    }

    /// Those that last answered a read come first.
    pub(super) fn statuses(&self, now: Instant) -> Vec<PeerStatus> {
        let mut peers: Vec<_> = self.peers.values().collect();
        peers.sort_by_key(|peer| Reverse((peer.answer.map(|answer| answer.at), peer.used_at)));
        peers.iter().take(MAX_LISTED_PEERS).map(|peer| peer.status(now)).collect()
    }

    /// Makes room for an eighth more at once, since finding the stalest means a sort.
    fn evict(&mut self) {
        let idle = self.peers.iter().filter(|(_, peer)| peer.is_idle());
        let mut idle: Vec<_> = idle.map(|(&ship, peer)| (peer.used_at, ship)).collect();
        idle.sort_unstable();
        let excess = idle.len().saturating_sub(MAX_IDLE_PEERS / 8 * 7);
        for (_, ship) in &idle[..excess] {
            self.peers.remove(ship);
        }
        self.evict_above = self.peers.len() + MAX_IDLE_PEERS / 8;
    }
}
