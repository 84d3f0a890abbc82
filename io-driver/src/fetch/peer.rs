//! What all reads from one ship share: its route, its links, and an allowance of probes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Origin, PeerStatus, ReadId};
use mesa_wire::Ship;

use super::frames::Line;
use super::presence::Presence;
use super::read::{Lanes, Read};
use super::route::Route;
use crate::Congestion;
use crate::congestion::{Link, Memory};

/// A link shrinks to a [`Memory`] after this long unused.
const LINK_LIFETIME: Duration = Duration::from_secs(30);

/// Probes that may go to one ship at once. Each answer earns two more.
const PROBE_BURST: f64 = 128.0;
const PROBE_BURST_IF_GONE: f64 = 4.0;
/// A ship that is alive gets this many, and enough besides to repeat every read within [`ROUND`].
const PROBES_A_SECOND_IF_PRESENT: f64 = 1000.0;
const ROUND: Duration = Duration::from_secs(8);
/// A ship whose host is slow acks nothing and so seems silent, but its other flows must still start.
const NEW_POKE_COST: f64 = 1.0 / 32.0;
/// Probes that are held back wait at least this long, so that they go in batches.
const MIN_HOLD: Duration = Duration::from_millis(2);

const FIRST_RETRY: Duration = Duration::from_millis(250);
const MIN_RETRY: Duration = Duration::from_millis(20);
/// Short, so that a read picks up soon after its peer comes back.
const MAX_RETRY: Duration = Duration::from_secs(4);
/// Many reads of one ship wait longer, to keep to this rate. The longest wait lets one probe be lost
/// within the 30 seconds for which a PIT keeps a peek.
const RENEWALS_A_SECOND: f64 = 256.0;
const MAX_RENEWAL: Duration = Duration::from_secs(14);
/// While a ship answers on one lane, its other lanes get a copy of one renewal this often.
const COPY_INTERVAL: Duration = Duration::from_millis(250);

/// How often a ship is sounded while it has more reads than a trickle could renew.
const SOUNDING_INTERVAL: Duration = Duration::from_secs(2);
/// Patient reads stop once there has been no sign of their ship for this long.
pub(super) const ABSENCE: Duration = Duration::from_secs(120);
/// How often it is sounded meanwhile, for their sake.
const PATIENT_SOUNDING_INTERVAL: Duration = Duration::from_secs(15);

pub(super) struct Peer {
    pub(super) ship: Ship,
    pub(super) route: Route,
    pub(super) links: Links,
    pub(super) presence: Presence,
    pub(super) lines: [Line; 2],
    /// How many reads name this ship, and how many of those are patient.
    pub(super) reads: usize,
    pub(super) patient: usize,
    pub(super) used_at: Instant,
    /// Reads whose probe is due, in the order to send them.
    pub(super) due: BTreeSet<(Precedence, ReadId)>,
    pub(super) dormant: BTreeSet<ReadId>,
    pub(super) visit_at: Option<Instant>,
    /// When there was last reason to think that it may be there.
    pub(super) stirred_at: Instant,
    /// When its reads last followed it to a new lane.
    pub(super) moved_at: Option<Instant>,
    /// The latest read to probe that names lanes of its own.
    pub(super) last_named: Option<ReadId>,
    pub(super) answer: Option<Answer>,
    probe_credit: f64,
    credited_at: Instant,
    copied_at: Instant,
    /// How long it takes to answer a first peek or a poke.
    answer_time: Option<Duration>,
}

/// A ship's latest first page.
#[derive(Clone, Copy)]
pub(super) struct Answer {
    pub(super) at: Instant,
    relay: Option<SocketAddr>,
    round_trip: Option<Duration>,
}

/// A new read goes before any retry, and the newest first, so that it never waits behind a heap of
/// reads that get no answer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    New(std::cmp::Reverse<ReadId>),
    Retry { by: Instant },
}

/// The congestion state of each lane to one ship.
pub(super) struct Links {
    links: Vec<Link>,
    /// Of the last that was used, among those that have expired.
    memory: Option<Memory>,
    congestion: Congestion,
    seed: u64,
}

impl Peer {
    pub(super) fn new(now: Instant, ship: Ship, congestion: Congestion, seed: u64) -> Self {
        Self {
            ship,
            route: Route::default(),
            links: Links { links: Vec::new(), memory: None, congestion, seed },
            presence: Presence::default(),
            lines: Default::default(),
            reads: 0,
            patient: 0,
            used_at: now,
            due: BTreeSet::new(),
            dormant: BTreeSet::new(),
            visit_at: None,
            stirred_at: now,
            moved_at: None,
            last_named: None,
            answer: None,
            probe_credit: PROBE_BURST,
            credited_at: now,
            copied_at: now,
            answer_time: None,
        }
    }

    /// Whether no read or timer refers to it.
    pub(super) fn is_idle(&self) -> bool {
        self.reads == 0 && self.visit_at.is_none() && !self.lines.iter().any(Line::has_turn)
    }

    pub(super) fn awake(&self) -> usize {
        self.reads - self.dormant.len()
    }

    pub(super) fn is_absent(&self, now: Instant) -> bool {
        now - self.stirred_at >= ABSENCE
    }

    /// Something authentic came.
    pub(super) fn hear(&mut self, now: Instant) {
        self.presence.hear(now);
        self.used_at = now;
        self.probe_credit = (self.probe_credit + 2.0).min(PROBE_BURST);
    }

    /// An authentic first page for `read` came from `origin`.
    pub(super) fn note_answer(&mut self, now: Instant, read: &Read, origin: &Origin) {
        self.route.learn(now, origin);
        // A longer wait was for the value to exist, or for the ship to.
        let is_timed = read.probes > 0 && read.download.is_none();
        let sample = Some(read.waited(now)).filter(|&waited| is_timed && waited < MAX_RETRY);
        if let Some(sample) = sample.filter(|_| read.probes == 1) {
            self.answer_time = Some(self.answer_time.map_or(sample, |old| (old * 7 + sample) / 8));
        }
        let round_trip = sample.or(self.answer.and_then(|answer| answer.round_trip));
        let relay = origin.relayed.then_some(origin.lane.remote);
        self.answer = Some(Answer { at: now, relay, round_trip });
    }

    pub(super) fn refill_probes(&mut self) {
        self.probe_credit = PROBE_BURST;
        self.presence.forgive();
    }

    /// Takes one probe from the allowance, or says when there will be one. A ship that shows no sign
    /// of life earns `trickle` a second.
    pub(super) fn spend_probe(
        &mut self,
        now: Instant,
        is_new_poke: bool,
        trickle: f64,
    ) -> Result<(), Instant> {
        let cost = if is_new_poke { NEW_POKE_COST } else { 1.0 };
        let full_rate = PROBES_A_SECOND_IF_PRESENT + self.reads as f64 / ROUND.as_secs_f64();
        let rate = if self.presence.is_present(now) { full_rate } else { trickle };
        let burst = if self.presence.is_gone() { PROBE_BURST_IF_GONE } else { PROBE_BURST };
        let earned = rate * (now - self.credited_at).as_secs_f64();
        self.probe_credit = (self.probe_credit + earned).min(burst);
        self.credited_at = now;
        if self.probe_credit < cost {
            return Err(now
                + MIN_HOLD
                + Duration::from_secs_f64((cost - self.probe_credit) / rate));
        }
        self.probe_credit -= cost;
        Ok(())
    }

    /// Keeps most renewals to the lane that is answering soundings, which spares the relay.
    pub(super) fn narrow(&mut self, now: Instant, lanes: &mut Lanes) {
        let Some(answering) = self.presence.lane(now) else { return };
        if now - self.copied_at >= COPY_INTERVAL {
            self.copied_at = now;
        } else if lanes.iter().any(|lane| lane.remote == answering.remote) {
            *lanes = Lanes::from_iter([answering]);
        }
    }

    /// How long to wait after a probe that follows `earlier` unanswered ones, over `waited`.
    pub(super) fn retry_after(&self, earlier: u32, waited: Duration) -> Duration {
        let first = self.answer_time.map_or(FIRST_RETRY, |time| (time * 3).max(MIN_RETRY));
        let longest = Duration::from_secs_f64(self.reads as f64 / RENEWALS_A_SECOND);
        (first * (1 << earlier.min(10))).max(waited).min(longest.clamp(MAX_RETRY, MAX_RENEWAL))
    }

    /// When to ask whether the ship is alive, if anything hangs on that.
    pub(super) fn next_sounding(&self, now: Instant, trickle: f64) -> Option<Instant> {
        let sounded_at = self.presence.sounded_at();
        if self.awake() as f64 > trickle * MAX_RETRY.as_secs_f64() {
            let slowing = if self.presence.is_gone() { trickle.recip().max(1.0) } else { 1.0 };
            return Some(sounded_at.map_or(now, |at| at + SOUNDING_INTERVAL.mul_f64(slowing)));
        }
        let since = sounded_at.map_or(self.stirred_at, |at| at.max(self.stirred_at));
        (self.patient > self.dormant.len()).then(|| since + PATIENT_SOUNDING_INTERVAL)
    }

    pub(super) fn status(&self, now: Instant) -> PeerStatus {
        let round_trip = self.answer.and_then(|answer| answer.round_trip);
        PeerStatus {
            ship: self.ship,
            lane: self.route.direct().map(|lane| lane.remote),
            live: self.route.live(now).is_some(),
            relay: self.answer.and_then(|answer| answer.relay),
            round_trip_micros: round_trip.map(|time| time.as_micros() as u64),
            links: self.links.links.iter().map(Link::status).collect(),
        }
    }
}

impl Links {
    pub(super) fn get(&mut self, now: Instant, address: SocketAddr) -> &mut Link {
        match self.links.iter().position(|link| link.address == address) {
            Some(index) => &mut self.links[index],
            None => self.links.push_mut(Link::new(
                now,
                address,
                self.congestion,
                self.seed,
                self.memory,
            )),
        }
    }

    /// Drops idle links, and returns whether any link is left.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        let is_idle =
            |link: &mut Link| link.idle_since().is_some_and(|at| now - at >= LINK_LIFETIME);
        let expired = self.links.extract_if(.., is_idle).map(|link| link.memory());
        self.memory = expired.chain(self.memory).max_by_key(|memory| memory.used_at);
        !self.links.is_empty()
    }
}
