//! What all reads from one ship share: its route, its links, and an allowance of probes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{PeerStatus, ReadId};
use mesa_wire::Ship;

use super::route::Route;
use crate::Congestion;
use crate::congestion::Link;

/// What a link has learnt of its path is thrown away after this long unused.
const LINK_LIFETIME: Duration = Duration::from_secs(30);

/// Probes that may go to one ship at once. Each answer earns two more.
const PROBE_BURST: f64 = 128.0;
const PROBES_A_SECOND_IF_SILENT: f64 = 4.0;
const PROBES_A_SECOND_IF_HEARD: f64 = 1000.0;
/// A ship whose host is slow acks nothing and so seems silent, but its other flows must still start.
const NEW_POKE_COST: f64 = 1.0 / 32.0;
/// A ship counts as silent this long after its last answer.
const SILENCE: Duration = Duration::from_secs(5);

const FIRST_RETRY: Duration = Duration::from_millis(250);
const MIN_RETRY: Duration = Duration::from_millis(20);
/// Short, so that a read picks up soon after its peer comes back.
const MAX_RETRY: Duration = Duration::from_secs(4);

pub(super) struct Peer {
    pub(super) route: Route,
    pub(super) links: Links,
    /// How many reads name this ship.
    pub(super) reads: usize,
    pub(super) used_at: Instant,
    /// Reads whose probe is due, in the order to send them.
    pub(super) due: BTreeSet<(Turn, ReadId)>,
    probe_credit: f64,
    credited_at: Instant,
    heard_at: Option<Instant>,
    /// How long it takes to answer a first peek or a poke.
    answer_time: Option<Duration>,
}

/// A new read goes before any retry, and the newest first, so that it never waits behind a heap of
/// reads that get no answer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Turn {
    New(std::cmp::Reverse<ReadId>),
    Retry { due_at: Instant },
}

/// The congestion state of each lane to one ship.
pub(super) struct Links {
    links: Vec<Link>,
    congestion: Congestion,
    seed: u64,
}

impl Peer {
    pub(super) fn new(now: Instant, congestion: Congestion, seed: u64) -> Self {
        Self {
            route: Route::default(),
            links: Links { links: Vec::new(), congestion, seed },
            reads: 0,
            used_at: now,
            due: BTreeSet::new(),
            probe_credit: PROBE_BURST,
            credited_at: now,
            heard_at: None,
            answer_time: None,
        }
    }

    /// Something authentic came, `after` this long if it answered a probe that was sent once.
    pub(super) fn hear(&mut self, now: Instant, after: Option<Duration>) {
        self.heard_at = Some(now);
        self.used_at = now;
        self.probe_credit = (self.probe_credit + 2.0).min(PROBE_BURST);
        if let Some(sample) = after {
            self.answer_time = Some(self.answer_time.map_or(sample, |old| (old * 7 + sample) / 8));
        }
    }

    pub(super) fn refill_probes(&mut self) {
        self.probe_credit = PROBE_BURST;
    }

    /// Takes one probe from the allowance, or says when there will be one.
    pub(super) fn spend_probe(&mut self, now: Instant, is_new_poke: bool) -> Result<(), Instant> {
        let cost = if is_new_poke { NEW_POKE_COST } else { 1.0 };
        let heard = self.heard_at.is_some_and(|heard_at| now - heard_at < SILENCE);
        let rate = if heard { PROBES_A_SECOND_IF_HEARD } else { PROBES_A_SECOND_IF_SILENT };
        let earned = rate * (now - self.credited_at).as_secs_f64();
        self.probe_credit = (self.probe_credit + earned).min(PROBE_BURST);
        self.credited_at = now;
        if self.probe_credit < cost {
            let wait = Duration::from_secs_f64((cost - self.probe_credit) / rate);
            return Err(now + wait + Duration::from_micros(1));
        }
        self.probe_credit -= cost;
        Ok(())
    }

    /// How long to wait after a probe that follows `earlier` unanswered ones.
    pub(super) fn retry_after(&self, earlier: u32) -> Duration {
        let first = self.answer_time.map_or(FIRST_RETRY, |time| (time * 3).max(MIN_RETRY));
        (first * (1 << earlier.min(10))).min(MAX_RETRY)
    }

    pub(super) fn status(&self, now: Instant, ship: Ship) -> PeerStatus {
        PeerStatus {
            ship,
            lane: self.route.direct().map(|lane| lane.remote),
            live: self.route.live(now).is_some(),
            links: self.links.links.iter().map(Link::status).collect(),
        }
    }
}

impl Links {
    pub(super) fn get(&mut self, now: Instant, address: SocketAddr) -> &mut Link {
        match self.links.iter().position(|link| link.address == address) {
            Some(index) => &mut self.links[index],
            None => self.links.push_mut(Link::new(now, address, self.congestion, self.seed)),
        }
    }

    /// Drops idle links, and returns whether any link is left.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        self.links.retain(|link| link.idle_since().is_none_or(|since| now - since < LINK_LIFETIME));
        !self.links.is_empty()
    }
}
