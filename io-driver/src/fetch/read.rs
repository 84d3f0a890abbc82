//! One read, and its probes: the first-page peeks, or pokes, that find where the message is.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mesa_serf_proto::pipe::{Ask, Lane, Report};
use mesa_wire::packet::{Body, Part};

use super::download::Download;
use super::peer::Turn;
use super::route::Route;
use crate::output::Output;

const MAX_LANES: usize = 16;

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
    /// Whether it is in the fetcher's list of downloads to poll.
    pub(super) running: bool,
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
    Due(Turn),
}

impl Read {
    pub(super) fn new(now: Instant, ask: Ask) -> Self {
        Self {
            ask,
            download: None,
            schedule: Schedule::Unscheduled,
            running: false,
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

    /// How long its one probe has been out, if there has been just one.
    pub(super) fn answer_time(&self, now: Instant) -> Option<Duration> {
        (self.probes == 1 && self.download.is_none()).then(|| now - self.quiet_since)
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
    pub(super) fn lanes_to_probe(&self, now: Instant, route: &Route) -> ArrayVec<Lane, MAX_LANES> {
        let download = self.download.as_deref();
        let mut lanes = ArrayVec::<Lane, MAX_LANES>::new();
        let mut add = |lane: Lane| {
            let known = download.is_some_and(|download| download.knows(lane.remote));
            if !known && !lanes.is_full() && lanes.iter().all(|other| other.remote != lane.remote) {
                lanes.push(lane);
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
