//! One read, and its probes: the first-page peeks, or pokes, that find where the message is.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mesa_serf_proto::pipe::{Ask, Lane, Report};
use mesa_wire::Rank;
use mesa_wire::packet::{Body, Part};

use super::download::Download;
use super::frames::Tenure;
use super::peer::{ABSENCE, Precedence};
use super::route::{Route, vary_source};
use super::topics::Seat;
use crate::output::Output;

const MAX_LANES: usize = 16;

pub(super) type Lanes = ArrayVec<Lane, MAX_LANES>;

/// The lanes that a read names are tried alone this many times.
const VIA_ONLY_PROBES: u32 = 3;

/// The keyholder hears of a silence once it has lasted this long.
const NOTABLE_SILENCE: Duration = Duration::from_secs(1);

/// First pages that may be with the keyholder at once. Lanes that we did not ask get half.
const MAX_CHECKS: u32 = 8;

pub(super) struct Read {
    pub(super) ask: Ask,
    pub(super) download: Option<Box<Download>>,
    pub(super) schedule: Schedule,
    pub(super) seat: Seat,
    pub(super) tenure: Tenure,
    /// Whether it stops probing while its ship is absent.
    pub(super) is_patient: bool,
    /// Probes sent since it last made progress.
    pub(super) probes: u32,
    pub(super) checks: u32,
    /// Where a relay said that the message comes from.
    pub(super) next_hop: Option<SocketAddr>,
    quiet_since: Instant,
    reported_silent: bool,
}

/// Where a read's next probe waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Schedule {
    Unscheduled,
    /// Among the fetcher's timers.
    At(Instant),
    /// Among its peer's due probes.
    Due(Precedence),
    /// Among those that wait for word of their peer.
    Dormant,
}

impl Read {
    pub(super) fn new(now: Instant, ask: Ask, seat: Seat) -> Self {
        Self {
            ask,
            download: None,
            schedule: Schedule::Unscheduled,
            seat,
            tenure: Tenure::Idle,
            is_patient: false,
            probes: 0,
            checks: 0,
            next_hop: None,
            quiet_since: now,
            reported_silent: false,
        }
    }

    pub(super) fn has_source(&self) -> bool {
        self.download.as_ref().is_some_and(|download| download.has_source())
    }

    pub(super) fn is_complete(&self) -> bool {
        self.download.as_ref().is_some_and(|download| download.assembly().is_complete())
    }

    /// How long it has been probing for a first page.
    pub(super) fn waited(&self, now: Instant) -> Duration {
        let is_waiting = self.probes > 0 && self.download.is_none();
        if is_waiting { now - self.quiet_since } else { Duration::ZERO }
    }

    /// Whether it has tried every lane, and now only keeps its place in the ship's PIT.
    pub(super) fn is_renewing(&self) -> bool {
        self.probes >= 2 && self.download.is_none()
    }

    /// Whether it is patient, and has tried for long enough to stop.
    pub(super) fn is_tired(&self, now: Instant) -> bool {
        self.is_patient && self.probes > 0 && now - self.quiet_since >= ABSENCE
    }

    /// The lanes at which it was told that the ship itself may be.
    pub(super) fn named_lanes(&self) -> impl Iterator<Item = SocketAddr> {
        let galaxy = self.ask.relay.filter(|_| self.ask.topic.ship.rank() == Rank::Galaxy);
        self.ask.via.iter().copied().chain(galaxy)
    }

    /// The lanes at which to ask whether a ship is alive, given one of its reads.
    pub(super) fn lanes_to_sound(read: Option<&Self>, route: &Route) -> Lanes {
        let mut lanes = Lanes::new();
        let named = read.into_iter().flat_map(Self::named_lanes).map(Lane::from);
        route.guesses().chain(named).for_each(|lane| add_lane(&mut lanes, lane));
        lanes
    }

    /// Whether a page from `address` could answer one of its probes.
    pub(super) fn expects(&self, route: &Route, address: SocketAddr) -> bool {
        let named = self.ask.via.iter().chain(&self.ask.relay).chain(&self.next_hop);
        named.copied().chain(route.guesses().map(|lane| lane.remote)).any(|lane| lane == address)
    }

    pub(super) fn may_check(&self, expected: bool) -> bool {
        self.checks < if expected { MAX_CHECKS } else { MAX_CHECKS / 2 }
    }

    /// The lanes that are worth a probe now.
    pub(super) fn lanes_to_probe(&self, now: Instant, route: &Route) -> Lanes {
        let download = self.download.as_deref();
        let mut lanes = Lanes::new();
        let mut add = |lane: Lane| {
            if download.is_none_or(|download| !download.knows(lane.remote)) {
                add_lane(&mut lanes, vary_source(lane, self.probes));
            }
        };
        let is_direct = download.is_some_and(Download::has_direct_source);
        let via_will_do =
            !self.ask.via.is_empty() && (self.probes < VIA_ONLY_PROBES || self.has_source());
        if !is_direct && !via_will_do {
            match route.live(now).filter(|_| self.probes == 0 && download.is_none()) {
                Some(lane) => add(lane),
                None => route.guesses().chain(self.ask.relay.map(Lane::from)).for_each(&mut add),
            }
        }
        let next_hop = self.next_hop.filter(|_| !is_direct);
        self.ask.via.iter().copied().chain(next_hop).map(Lane::from).for_each(add);
        lanes
    }

    pub(super) fn probe(&mut self, now: Instant, lanes: &[Lane], out: &mut Output) {
        let name = self.ask.topic.name(Part::First);
        let body = match &self.ask.poke {
            None => Body::Peek(name),
            Some((payload, head)) => {
                Body::Poke { ack: name, payload: payload.name(Part::First), data: head.data() }
            }
        };
        for lane in lanes {
            out.send(lane, body);
        }
        if self.probes == 0 && self.download.is_none() {
            self.quiet_since = now;
        }
        self.probes = self.probes.saturating_add(1);
    }

    /// Tells the keyholder, once, that no one answers.
    pub(super) fn note_silence(&mut self, now: Instant, out: &mut Output) {
        let silent =
            !self.has_source() && self.checks == 0 && now - self.quiet_since >= NOTABLE_SILENCE;
        if silent && !self.reported_silent {
            self.reported_silent = true;
            out.report(Report::Silence { read: self.ask.read, silent });
        }
    }

    /// More of the message has been verified.
    pub(super) fn note_progress(&mut self, now: Instant, out: &mut Output) {
        self.quiet_since = now;
        if self.schedule == Schedule::Unscheduled {
            self.probes = 0;
        }
        if std::mem::take(&mut self.reported_silent) {
            out.report(Report::Silence { read: self.ask.read, silent: false });
        }
    }
}

fn add_lane(lanes: &mut Lanes, lane: Lane) {
    if !lanes.is_full() && lanes.iter().all(|other| other.remote != lane.remote) {
        lanes.push(lane);
    }
}
