//! Sending one message in a sequence, a fragment at a time, until it is acked.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::Protocol;
use mesa_serf_proto::pipe::Origin;
use mesa_wire::legacy::{FRAGMENT_BYTES, Meaning, Plaintext};
use mesa_wire::{Atom, Noun};

use super::Sequence;
use super::partial::MAX_MESSAGE_BYTES;
use crate::disk::Bytes;
use crate::flow::{FlowId, Opener, message};
use crate::legacy::{LegacyCx, Pump, Refused};
use crate::runtime::{Context, Timer};
use crate::store::Stored;

/// A long message is read from its file in runs of this many fragments.
const RUN_FRAGMENTS: u64 = 256;
pub(super) const RUN_BYTES: u64 = RUN_FRAGMENTS * FRAGMENT_BYTES as u64;

/// How long a message waits for keys.
const HELD_BACK: Duration = Duration::from_secs(2);

/// A patient message stops once its ship has answered nothing for this long.
const ABSENCE: Duration = Duration::from_secs(120);
/// After this many timeouts in a row, the peer is doubted to be up.
const TIMEOUTS_OF_SILENCE: u32 = 2;
/// After this many, it may have lost what it acked, and a message starts again: one that fits
/// in a run, and a longer one.
const TIMEOUTS_OF_A_RESTART: [u32; 2] = [8, 128];

pub(super) struct Push {
    pub(super) serial: u64,
    number: u64,
    pub(super) pump: Pump,
    pub(super) runs: BTreeMap<u64, Vec<u8>>,
    /// Where the runs come from, if the message is in a file.
    pub(super) source: Option<Bytes>,
    is_in_line: bool,
    is_loading: bool,
    /// Whether its nack has come. It is repeated all the same, until the explanation does.
    is_nacked: bool,
    timeout: Timer,
    /// When to try again to ready a message that is in a file.
    pub(super) retry: Timer,
}

impl LegacyCx<'_> {
    /// Starts on a flow's next message. One that Ames may refuse for its size is held back for as
    /// long as Mesa may yet carry it.
    pub(super) fn push_message(&mut self, id: FlowId, may_use_mesa: bool) {
        let sequence = Sequence::Messages(id);
        let Some(flow) = self.flows.glance(id) else { return };
        let (number, queued) = (flow.number, flow.next.filter(|_| flow.is_sendable));
        let Some(queued) = queued.filter(|_| !self.legacy.ames.pushes.contains_key(&sequence))
        else {
            return;
        };
        match &queued.message {
            Stored::Inline(jam) if queued.is_filler() => {
                self.push_held(sequence, number, jam.clone())
            }
            Stored::Inline(jam) => match Noun::cue(jam).ok().and_then(|it| unwrap(id, &it)) {
                Some(body) => self.push_held(sequence, number, body.jam()),
                None => tracing::error!("a message to {} is malformed, and needs Mesa", id.ship),
            },
            stored if may_use_mesa && stored.jam_bytes() > MAX_MESSAGE_BYTES => {}
            _ => {
                self.open_push(sequence, number);
                self.prepare_long(id);
            }
        }
    }

    pub(super) fn push_held(&mut self, sequence: Sequence, number: u64, jam: Vec<u8>) {
        let push = self.open_push(sequence, number);
        push.pump.count = jam.len().div_ceil(FRAGMENT_BYTES) as u64;
        push.runs.insert(0, jam);
        self.pump(sequence);
    }

    pub(super) fn stop_pushing(&mut self, id: FlowId) {
        self.legacy.ames.pushes.remove(&Sequence::Messages(id));
    }

    pub(super) fn is_nacked(&self, id: FlowId) -> bool {
        self.legacy.ames.pushes.get(&Sequence::Messages(id)).is_some_and(|push| push.is_nacked)
    }

    pub(super) fn hear_fragment_ack(
        &mut self,
        sequence: Sequence,
        number: u64,
        index: u64,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let push = self.legacy.ames.pushes.get_mut(&sequence).filter(|push| push.number == number);
        // The last fragment stays in flight until the message is acked.
        let push = push.filter(|push| index < push.pump.count.saturating_sub(1));
        if !push.is_some_and(|push| push.pump.answer(self.now, index)) {
            return Err(Refused::Unasked);
        }
        self.note_news(sequence.id().ship, origin);
        self.note_answered(sequence.id().ship, Protocol::Legacy);
        self.legacy.ames.long.note_answered(self.now, sequence.id().ship);
        self.pump(sequence);
        Ok(())
    }

    pub(super) fn hear_ack(
        &mut self,
        sequence: Sequence,
        number: u64,
        is_nack: bool,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let (id, push) = (sequence.id(), self.legacy.ames.pushes.get_mut(&sequence));
        let push = push.filter(|push| push.number == number).ok_or(Refused::Unasked)?;
        push.is_nacked = is_nack;
        let round_trip = push.pump.round_trip;
        self.contact(id.ship).round_trip = round_trip;
        self.note_news(id.ship, origin);
        match sequence {
            Sequence::Explanations(_) => self.settle_explanation(id),
            Sequence::Messages(_) if is_nack && id.opener == Opener::Us => {}
            Sequence::Messages(_) => _ = self.settle_in_ames(id, None),
        }
        Ok(())
    }

    /// Returns whether it could.
    pub(super) fn settle_in_ames(&mut self, id: FlowId, error: Option<Noun>) -> bool {
        let may = self.flows().can_settle(id);
        if may {
            self.note_answered(id.ship, Protocol::Legacy);
            self.flows().stop_sending(id);
            self.flows().settle(id, error);
        }
        may
    }

    fn open_push(&mut self, sequence: Sequence, number: u64) -> &mut Push {
        let push = Push {
            serial: self.runtime.next_serial(),
            number,
            pump: Pump::new(self.now, 0, self.contact(sequence.id().ship).round_trip),
            runs: BTreeMap::new(),
            source: None,
            is_in_line: false,
            is_loading: false,
            is_nacked: false,
            timeout: Timer::default(),
            retry: Timer::default(),
        };
        self.legacy.ames.pushes.insert(sequence, push);
        &mut self.legacy.ames.pushes[sequence]
    }

    fn find_push(&mut self, sequence: Sequence, serial: u64) -> Option<&mut Push> {
        self.legacy.ames.pushes.get_mut(&sequence).filter(|push| push.serial == serial)
    }

    /// A push has come to the front of its ship's line.
    pub(super) fn leave_line(&mut self, sequence: Sequence, serial: u64) {
        if let Some(push) = self.find_push(sequence, serial) {
            push.is_in_line = false;
            self.pump(sequence);
        }
    }

    /// Sends what the window allows, and sets the timer.
    pub(super) fn pump(&mut self, sequence: Sequence) {
        let Some(push) = self.legacy.ames.pushes.get(&sequence) else { return };
        let (ship, is_retry) = (sequence.id().ship, push.pump.timeouts > 0);
        let has_run = |index| push.runs.contains_key(&(index / RUN_FRAGMENTS));
        let is_probe = push.pump.is_probing() && push.pump.due().is_some_and(has_run);
        if is_probe && push.is_in_line {
            return;
        }
        let waiter = (sequence, push.serial);
        let sleeps = is_probe
            && self.flows.is_patient(self.keys, sequence.id())
            && self.unanswered_for(ship) >= ABSENCE;
        if sleeps || is_probe && !self.may_probe(ship, is_retry) {
            self.legacy.ames.pushes[sequence].is_in_line = true;
            return if sleeps {
                self.sleep_in_line(waiter)
            } else {
                self.join_line(waiter, is_retry)
            };
        }
        let way = self.way_to(ship, &[], is_retry);
        if self.keys.peer(ship).is_none() {
            self.ask_for_keys(ship, &way);
            return self.watch_push(sequence, self.now + HELD_BACK);
        }
        if is_probe {
            self.introduce_self(ship, &way);
        }
        while let Some(push) = self.legacy.ames.pushes.get_mut(&sequence) {
            let due = push.pump.due();
            let Some((index, data)) = due.and_then(|index| Some((index, push.fragment(index)?)))
            else {
                let deadline = push.pump.deadline();
                due.inspect(|index| self.load_run(sequence, index / RUN_FRAGMENTS));
                return self.watch_push(sequence, deadline);
            };
            push.pump.sent(self.now, index);
            let meaning = Meaning::Fragment { count: push.pump.count, index, data };
            let plaintext = Plaintext { bone: sequence.our_bone(), number: push.number, meaning };
            self.send_ames(ship, &way, &plaintext);
        }
    }

    fn load_run(&mut self, sequence: Sequence, run: u64) {
        let push = self.legacy.ames.pushes.get_mut(&sequence).filter(|push| !push.is_loading);
        let Some((source, push)) = push.and_then(|push| Some((push.source.clone()?, push))) else {
            return;
        };
        let (serial, first) = (push.serial, push.pump.first_unanswered() / RUN_FRAGMENTS);
        push.runs.retain(|&held, _| (first..=run + 2).contains(&held));
        push.is_loading = true;
        let load = move || source.get(run * RUN_BYTES, RUN_BYTES);
        self.work(load, move |cx, bytes: io::Result<_>| {
            let Some(push) = cx.find_push(sequence, serial) else { return };
            push.is_loading = false;
            match bytes {
                // It may have given its memory back meanwhile.
                Ok(_) if push.source.is_none() => {}
                Ok(bytes) => {
                    push.runs.insert(run, bytes);
                    cx.pump(sequence);
                }
                // The timer tries again.
                Err(error) => {
                    tracing::error!("cannot send to {}: {error}", sequence.id().ship);
                    cx.flows().suspect_next(sequence.id());
                }
            }
        });
    }

    fn watch_push(&mut self, sequence: Sequence, at: Instant) {
        let expire = Self::later(move |cx| {
            let pump = &mut cx.legacy.ames.pushes[sequence].pump;
            let is_silent = pump.expire(cx.now) && pump.timeouts >= TIMEOUTS_OF_SILENCE;
            let Pump { count, timeouts, round_trip, .. } = *pump;
            if count > 1 && timeouts >= TIMEOUTS_OF_A_RESTART[usize::from(count > RUN_FRAGMENTS)] {
                *pump = Pump::new(cx.now, count, round_trip);
                // It is still a retry, and must not take the probes that are kept for new messages.
                pump.timeouts = 1;
            }
            if is_silent {
                cx.routes().doubt(sequence.id().ship);
            }
            cx.pump(sequence);
        });
        self.legacy.ames.pushes[sequence].timeout.set(self.runtime, at - self.now, expire);
    }
}

impl Push {
    fn fragment(&self, index: u64) -> Option<Atom> {
        let mut fragments = self.runs.get(&(index / RUN_FRAGMENTS))?.chunks(FRAGMENT_BYTES);
        fragments.nth((index % RUN_FRAGMENTS) as usize).map(Atom::from_bytes)
    }
}

/// What Ames carries of one of our messages.
pub(super) fn unwrap(id: FlowId, message: &Noun) -> Option<Noun> {
    message::parse(message, if id.opener == Opener::Us { "plea" } else { "boon" }).cloned()
}
