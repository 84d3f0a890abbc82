//! When each read probes: after its own back-off, and within its peer's allowance.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mesa_serf_proto::pipe::ReadId;
use mesa_wire::Ship;

use super::peer::{Peer, Turn};
use super::peers::Peers;
use super::read::{Read, Schedule};
use crate::output::Output;

#[derive(Default)]
pub(super) struct Probes {
    timers: BTreeSet<(Instant, ReadId)>,
    /// Ships with a probe due.
    ships: BTreeSet<Ship>,
}

impl Probes {
    /// Makes a read's probe due, unless one is already planned.
    pub(super) fn start(&mut self, now: Instant, read: &mut Read, peer: &mut Peer) {
        if read.schedule != Schedule::Unscheduled {
            return;
        }
        let id = read.ask.read;
        let turn =
            if read.probes == 0 { Turn::New(Reverse(id)) } else { Turn::Retry { due_at: now } };
        read.schedule = Schedule::Due(turn);
        peer.due.insert((turn, id));
        self.ships.insert(read.ask.topic.ship);
    }

    /// Probes at once, and starts the back-off afresh.
    pub(super) fn restart(&mut self, now: Instant, read: &mut Read, peer: &mut Peer) {
        self.stop(read, peer);
        read.probes = 0;
        self.start(now, read, peer);
    }

    pub(super) fn stop(&mut self, read: &mut Read, peer: &mut Peer) {
        match std::mem::replace(&mut read.schedule, Schedule::Unscheduled) {
            Schedule::Unscheduled => false,
            Schedule::At(at) => self.timers.remove(&(at, read.ask.read)),
            Schedule::Due(turn) => peer.due.remove(&(turn, read.ask.read)),
        };
    }

    /// Sends the probes that are due and allowed, and returns when more will be.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        reads: &mut BTreeMap<ReadId, Read>,
        peers: &mut Peers,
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
        let mut deadline = None;
        let Self { timers, ships } = self;
        ships.retain(|&ship| {
            let held_until = send_due(now, peers.get(now, ship), reads, timers, out).err();
            deadline = deadline.into_iter().chain(held_until).min();
            held_until.is_some()
        });
        deadline.into_iter().chain(timers.first().map(|&(at, _)| at)).min()
    }
}

fn send_due(
    now: Instant,
    peer: &mut Peer,
    reads: &mut BTreeMap<ReadId, Read>,
    timers: &mut BTreeSet<(Instant, ReadId)>,
    out: &mut Output,
) -> Result<(), Instant> {
    while let Some(&(_, id)) = peer.due.first() {
        if out.outbox.should_flush() {
            return Err(now);
        }
        if let Some(read) = reads.get_mut(&id) {
            let lanes = read.lanes_to_probe(now, &peer.route);
            let is_done =
                read.download.as_ref().is_some_and(|download| download.assembly().is_complete());
            if is_done || lanes.is_empty() && read.has_source() {
                read.schedule = Schedule::Unscheduled;
            } else {
                let at = now + peer.retry_after(read.probes);
                // A read that waits for the keyholder to make room could not use another answer.
                if read.download.is_some() || read.may_check(true) {
                    peer.spend_probe(now, read.probes == 0 && read.ask.poke.is_some())?;
                    read.probe(now, &lanes, out);
                }
                read.schedule = Schedule::At(at);
                timers.insert((at, id));
            }
        }
        peer.due.pop_first();
    }
    Ok(())
}
