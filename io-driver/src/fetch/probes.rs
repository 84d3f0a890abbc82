//! When each read probes: after its own back-off, and within its peer's allowance.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::ReadId;
use mesa_wire::Ship;

use super::peer::{Peer, Precedence};
use super::peers::Peers;
use super::read::{Read, Schedule};
use super::topics::Topics;
use crate::output::Output;

/// Ships that show no sign of life share this many probes a second, within the bounds for each.
const ALL_SILENT_PROBES_A_SECOND: f64 = 250.0;
const MIN_TRICKLE: f64 = 0.25;
const MAX_TRICKLE: f64 = 4.0;

/// An old read's retry lets younger ones go first, for as long as it has waited or this long.
const MAX_DEFERENCE: Duration = Duration::from_secs(8);

/// Long waits end on multiples of this, since to wake for each costs both ends more than its packet.
const TICK: Duration = Duration::from_millis(100);
const LONG_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Probes {
    timers: BTreeSet<(Instant, ReadId)>,
    /// When each ship next has a probe or a sounding to send.
    visits: BTreeSet<(Instant, Ship)>,
    /// The ships that share the trickle.
    silent: BTreeSet<Ship>,
    first_tick: Option<Instant>,
}

impl Probes {
    /// Makes a read's probe due, unless one is already planned.
    pub(super) fn start(&mut self, now: Instant, read: &mut Read, peer: &mut Peer) {
        if read.schedule != Schedule::Unscheduled {
            return;
        }
        let id = read.ask.read;
        let turn = match read.probes {
            0 => Precedence::New(Reverse(id)),
            _ => Precedence::Retry { by: now + read.waited(now).min(MAX_DEFERENCE) },
        };
        read.schedule = Schedule::Due(turn);
        peer.due.insert((turn, id));
        self.visit_by(now, peer);
    }

    /// Probes at once, and starts the back-off afresh.
    pub(super) fn restart(&mut self, now: Instant, read: &mut Read, peer: &mut Peer) {
        self.stop(read, peer);
        read.probes = 0;
        self.start(now, read, peer);
    }

    /// Cuts short the wait for a read's next probe.
    pub(super) fn hasten(&mut self, now: Instant, read: &mut Read, peer: &mut Peer) {
        if let Schedule::At(_) = read.schedule {
            self.stop(read, peer);
            self.start(now, read, peer);
        }
    }

    pub(super) fn stop(&mut self, read: &mut Read, peer: &mut Peer) {
        match std::mem::replace(&mut read.schedule, Schedule::Unscheduled) {
            Schedule::Unscheduled => false,
            Schedule::At(at) => self.timers.remove(&(at, read.ask.read)),
            Schedule::Due(turn) => peer.due.remove(&(turn, read.ask.read)),
            Schedule::Dormant => peer.dormant.remove(&read.ask.read),
        };
    }

    /// Looks again at what a ship's silence was holding back.
    pub(super) fn stir(&mut self, now: Instant, peer: &mut Peer) {
        peer.stirred_at = now;
        if !peer.due.is_empty() || !peer.dormant.is_empty() || self.silent.contains(&peer.ship) {
            self.visit_by(now, peer);
        }
    }

    /// Something authentic came from a ship.
    pub(super) fn hear(&mut self, now: Instant, peer: &mut Peer) {
        peer.hear(now);
        self.stir(now, peer);
    }

    pub(super) fn visit_by(&mut self, at: Instant, peer: &mut Peer) {
        if peer.visit_at.is_none_or(|planned| at < planned) {
            if let Some(planned) = peer.visit_at.replace(at) {
                self.visits.remove(&(planned, peer.ship));
            }
            self.visits.insert((at, peer.ship));
        }
    }

    /// Sends the probes that are due and allowed, and returns when more will be.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        reads: &mut BTreeMap<ReadId, Read>,
        peers: &mut Peers,
        topics: &mut Topics,
        out: &mut Output,
    ) -> Option<Instant> {
        while let Some(&(at, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.remove(&(at, id));
            if let Some(read) = reads.get_mut(&id) {
                read.schedule = Schedule::Unscheduled;
                read.note_silence(now, out);
                self.start(now, read, peers.get(now, read.ask.topic.ship));
            }
        }
        while !out.outbox.should_flush()
            && let Some(&(at, ship)) = self.visits.first().filter(|(at, _)| *at <= now)
        {
            self.visits.remove(&(at, ship));
            self.visit(now, peers.get(now, ship), reads, topics, out);
        }
        let (visit, timer) = (self.visits.first(), self.timers.first());
        visit.map(|&(at, _)| at).into_iter().chain(timer.map(|&(at, _)| at)).min()
    }

    fn visit(
        &mut self,
        now: Instant,
        peer: &mut Peer,
        reads: &mut BTreeMap<ReadId, Read>,
        topics: &mut Topics,
        out: &mut Output,
    ) {
        if !peer.is_absent(now) {
            while let Some(read) = peer.dormant.pop_first().and_then(|id| reads.get_mut(&id)) {
                read.schedule = Schedule::Unscheduled;
                self.restart(now, read, peer);
            }
        }
        self.visits.remove(&(peer.visit_at.take().unwrap_or(now), peer.ship));
        let trickle = ALL_SILENT_PROBES_A_SECOND / self.silent.len().max(1) as f64;
        let trickle = trickle.clamp(MIN_TRICKLE, MAX_TRICKLE);
        let held_until = self.send_due(now, peer, trickle, reads, topics, out).err();

        if peer.awake() > 0 && !peer.presence.is_present(now) {
            self.silent.insert(peer.ship);
        } else {
            self.silent.remove(&peer.ship);
        }
        let sounding = peer.next_sounding(now, trickle);
        if sounding.is_none() {
            peer.presence.stop(out);
        } else if sounding <= Some(now) {
            let named = peer.last_named.and_then(|id| reads.get(&id));
            let lanes = Read::lanes_to_sound(named, &peer.route);
            peer.presence.sound(now, peer.ship, &lanes, out);
        }
        if let Some(at) = held_until.into_iter().chain(peer.next_sounding(now, trickle)).min() {
            let at = self.align(now, at);
            self.visit_by(at, peer);
        }
    }

    fn align(&mut self, now: Instant, at: Instant) -> Instant {
        let past_tick = (at - *self.first_tick.get_or_insert(now)).as_nanos() % TICK.as_nanos();
        let is_moved = at - now >= LONG_WAIT && past_tick > 0;
        if is_moved { at + TICK - Duration::from_nanos(past_tick as u64) } else { at }
    }

    /// Returns when to go on, if some probe is held back.
    fn send_due(
        &mut self,
        now: Instant,
        peer: &mut Peer,
        trickle: f64,
        reads: &mut BTreeMap<ReadId, Read>,
        topics: &mut Topics,
        out: &mut Output,
    ) -> Result<(), Instant> {
        while let Some(&(_, id)) = peer.due.first() {
            if out.outbox.should_flush() {
                return Err(now);
            }
            if let Some(read) = reads.get_mut(&id) {
                let mut lanes = read.lanes_to_probe(now, &peer.route);
                if read.is_complete() || lanes.is_empty() && read.has_source() {
                    read.schedule = Schedule::Unscheduled;
                } else if read.is_tired(now) && peer.is_absent(now) {
                    read.schedule = Schedule::Dormant;
                    peer.dormant.insert(id);
                } else {
                    let at = self.align(now, now + peer.retry_after(read.probes, read.waited(now)));
                    // A read that waits for the keyholder to make room could not use another answer.
                    if read.download.is_some() || read.may_check(true) {
                        peer.spend_probe(
                            now,
                            read.probes == 0 && read.ask.poke.is_some(),
                            trickle,
                        )?;
                        if read.is_renewing() {
                            peer.narrow(now, &mut lanes);
                        }
                        read.probe(now, &lanes, out);
                        topics.move_to_front(&mut read.seat);
                    }
                    if read.named_lanes().next().is_some() {
                        peer.last_named = Some(id);
                    }
                    read.schedule = Schedule::At(at);
                    self.timers.insert((at, id));
                }
            }
            peer.due.pop_first();
        }
        Ok(())
    }
}
