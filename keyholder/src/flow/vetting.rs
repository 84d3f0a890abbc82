//! Making sure that a message's number is new to the peer.
//!
//! An ack names a number and no content. A pier that is out of date uses numbers again, and would
//! take the acks of its other self for its own. No pier can be sure that it is up to date, so after
//! each start it asks before the first new message on each flow, and on its first new flow to each
//! ship. Our nodes answer by the claims in `receipts`. Any ship gives itself away by an ack that
//! exists before its message was sent.

use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Reply, Wait};
use mesa_wire::Noun;
use mesa_wire::lockstep::LEAF_BYTES;
use serde::{Deserialize, Serialize};

use super::receipts::Fate;
use super::{FlowCx, FlowId, FlowRef, Flows, Opener};
use crate::read::{Plan, ReadKey};
use crate::records::{Kind, Record};
use crate::runtime::{Context, Step, Timer};

/// How long a ship that does not know the claims may take to give itself away.
const PATIENCE: Duration = Duration::from_secs(1);
/// An ack shows how slow the way is, and the claims then get this many times as long, up to a point.
const ROUND_TRIPS_TO_CONFIRM: u32 = 4;
const MAX_PATIENCE: Duration = Duration::from_secs(8);

/// What a flow knows of its numbers, in this run.
#[derive(Default)]
pub(super) struct Vetting {
    /// Whether the peer has had none that we have yet to use.
    pub(super) is_current: bool,
    pub(super) unvetted: Option<Unvetted>,
    /// Whether an earlier run numbered the next message, and so may have gone further.
    pub(super) is_inherited: bool,
    probe: Option<Probe>,
    probes_made: u64,
}

/// Where the messages start that were numbered while that was unknown. It outlives a crash, or
/// they would pass for messages that an earlier run had vetted.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Unvetted {
    from: u64,
    /// Whether the first of them may have been sent, for want of an answer.
    is_sent: bool,
}

impl Record for Unvetted {
    const KIND: Kind = Kind::Unvetted;
    type Key = FlowId;
}

struct Probe {
    stage: ProbeStage,
    since: Instant,
    reads: Vec<ReadKey>,
    patience: Timer,
}

enum ProbeStage {
    /// The message waits for an answer.
    Asking,

    /// It is being sent, and the peer may yet say that its number is used.
    Watching,
    /// It has this answer, which may be another message's.
    Confirming(Option<Noun>),
}

/// A probe, for news that may come after it has ended.
#[derive(Clone, Copy)]
struct ProbeRef(FlowRef, u64);

#[derive(Clone, Copy)]
enum Question {
    Fate(Fate),
    /// The message's own ack, and that of the one before, which shows that acks can be read.
    Ack,
    EarlierAck,
}

impl FlowCx<'_> {
    /// A message has been given this number.
    pub(super) fn note_numbered(&mut self, id: FlowId, number: u64) {
        let vetting = &mut self.flows.table[id].vetting;
        if !vetting.is_current && vetting.unvetted.is_none() {
            vetting.is_inherited = false;
            self.set_unvetted(id, Some(Unvetted { from: number, is_sent: false }));
        }
    }

    /// Whether a flow's next message may go now. If not, `send_next` is called when it may.
    pub(super) fn is_vetted(&mut self, id: FlowId) -> bool {
        let Some(flow) = self.flows.table.get(&id).filter(|it| !it.vetting.is_current) else {
            return true;
        };
        // Without keys nothing is sent, and their coming starts the flow again.
        if flow.sendable <= flow.record.acked
            || flow.queue.is_empty()
            || self.keys.peer(id.ship).is_none()
        {
            return true;
        }
        if let Some(probe) = &flow.vetting.probe {
            return matches!(probe.stage, ProbeStage::Watching);
        }
        if self.unvetted_head(id).is_none_or(|unvetted| unvetted.is_sent) {
            self.probe(id, ProbeStage::Watching, &[Question::Fate(Fate::Used)]);
            return true;
        }
        let (claims, is_strict) = ([Fate::Used, Fate::Free], self.is_strict(id));
        let questions = [&claims.map(Question::Fate)[..], &[Question::Ack, Question::EarlierAck]];
        self.probe(id, ProbeStage::Asking, &questions.concat());
        self.on_silence(id, PATIENCE, move |cx| match is_strict {
            true => cx.hold_for_answer(id),
            false => cx.decide(id, false),
        });
        false
    }

    /// Takes the answer to a flow's next message, and returns whether it can be believed now. If
    /// not, it is passed to `settle` when it can.
    pub(super) fn believes(&mut self, id: FlowId, error: &Option<Noun>) -> bool {
        let is_blind = self.unvetted_head(id).is_some_and(|unvetted| unvetted.is_sent);
        let Some(flow) = self.flows.table.get_mut(&id).filter(|it| !it.vetting.is_current) else {
            return true;
        };
        if !is_blind {
            let is_own = id.opener == Opener::Us && flow.record.name.is_none();
            flow.vetting.is_current = is_own;
            self.end_probe(id);
            if is_own {
                self.set_unvetted(id, None);
            }
            return true;
        }
        let taken =
            flow.vetting.probe.as_ref().map_or(Duration::ZERO, |probe| self.now - probe.since);
        let patience = (PATIENCE + taken * ROUND_TRIPS_TO_CONFIRM).min(MAX_PATIENCE);
        let is_current = !flow.vetting.is_inherited;
        self.stop_sending(id);
        let questions = [Fate::Used, Fate::Same].map(Question::Fate);
        self.probe(id, ProbeStage::Confirming(error.clone()), &questions);
        self.on_silence(id, patience, move |cx| cx.confirm(id, is_current));
        false
    }

    /// Starts again with the next message, whose number or content has changed.
    pub(super) fn vet_afresh(&mut self, id: FlowId) {
        self.end_probe(id);
        let flow = self.flows.table.get(&id).filter(|flow| !flow.queue.is_empty());
        let from = flow.filter(|it| !it.vetting.is_current).map(|flow| flow.record.acked + 1);
        self.set_unvetted(id, from.map(|from| Unvetted { from, is_sent: false }));
    }

    pub(super) fn end_probe(&mut self, id: FlowId) -> Option<Option<Noun>> {
        let probe = self.flows.table.get_mut(&id)?.vetting.probe.take()?;
        probe.reads.into_iter().for_each(|read| self.reads().cancel_read(read));
        if let ProbeStage::Confirming(error) = probe.stage { Some(error) } else { None }
    }

    pub(super) fn set_unvetted(&mut self, id: FlowId, unvetted: Option<Unvetted>) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        match (std::mem::replace(&mut flow.vetting.unvetted, unvetted), unvetted) {
            (_, Some(unvetted)) => self.runtime.put(&id, &unvetted),
            (Some(_), None) => self.runtime.remove::<Unvetted>(&id),
            (None, None) => {}
        }
    }

    /// No one is told how the node's own pleas were answered, so those never wait.
    pub(super) fn unvetted_head(&self, id: FlowId) -> Option<Unvetted> {
        let flow = self.flows.table.get(&id)?;
        let is_hosts = id.opener == Opener::Them || flow.record.name.is_some();
        flow.vetting.unvetted.filter(|it| is_hosts && it.from <= flow.record.acked + 1)
    }

    /// Whether the pier is known to have been copied since this flow's last ack, so that silence is
    /// not enough.
    fn is_strict(&self, id: FlowId) -> bool {
        let has_acks = self.flows.table.get(&id).is_some_and(|flow| flow.record.acked > 0);
        id.opener == Opener::Us && has_acks && self.flows.predates_copy(id)
    }

    fn hold_for_answer(&mut self, id: FlowId) {
        // Only Mesa has a way to ask.
        if self.carrier.is_chosen(id.ship) {
            return self.give_up_numbers(id);
        }
        let text = format!(
            "waiting for {} to show that this copy of the pier is not out of date on the flow; if it never does, cork the flow",
            id.ship
        );
        let waiters = self.flows.table.get(&id).into_iter().flat_map(|it| it.waiters.values());
        for asker in waiters.flatten().cloned().collect::<Vec<_>>() {
            if self.runtime.has_greeted(asker.host) {
                self.runtime
                    .reply(&asker, Reply::Waiting { reason: Wait::Silence, text: text.clone() });
            }
        }
    }

    /// Whether the flow's next message waits for a peer that may never answer.
    pub(super) fn is_held_by_vetting(&self, id: FlowId) -> bool {
        let probe = self.flows.table.get(&id).and_then(|flow| flow.vetting.probe.as_ref());
        self.is_strict(id) && probe.is_some_and(|probe| matches!(probe.stage, ProbeStage::Asking))
    }

    fn probe(&mut self, id: FlowId, stage: ProbeStage, questions: &[Question]) -> Option<()> {
        self.end_probe(id);
        let flow = self.flows.table.get_mut(&id)?;
        flow.vetting.probes_made += 1;
        let probe = ProbeRef(FlowRef { id, epoch: flow.epoch }, flow.vetting.probes_made);
        let (number, digest) = (flow.record.acked + 1, flow.queue.front()?.message.digest());
        let mut ask = |&question: &Question| {
            let source = match question {
                Question::Fate(claim) => self.claim_source(id, number, &digest, claim)?,
                Question::Ack => self.ack_source(id, number),
                Question::EarlierAck => self.ack_source(id, Some(number - 1).filter(|&it| it > 0)?),
            };
            let hear = Self::then(move |cx, answer: Result<_, _>| {
                if answer.is_ok() && cx.is_open(probe) {
                    cx.hear_answer(id, question);
                }
            });
            // Once the message is on its way, its own repeats find out whether the peer is there.
            let is_patient =
                matches!(stage, ProbeStage::Watching) || self.flows.is_patient(self.keys, id);
            self.reads()
                .start_read(Plan::to_memory(source, LEAF_BYTES as u64).patient(is_patient), hear)
                .ok()
        };
        let reads = questions.iter().filter_map(&mut ask).collect();
        self.flows.table.get_mut(&id)?.vetting.probe =
            Some(Probe { stage, since: self.now, reads, patience: Timer::default() });
        Some(())
    }

    /// Runs `then` if the flow's probe is still open after `patience`.
    fn on_silence(&mut self, id: FlowId, patience: Duration, then: impl Step<Flows>) {
        if let Some(probe) = &mut self.flows.table[id].vetting.probe {
            probe.patience = self.runtime.after(patience, Self::later(then));
        }
    }

    fn is_open(&mut self, ProbeRef(flow, count): ProbeRef) -> bool {
        let vetting = self.flows.find(flow).map(|found| &found.vetting);
        vetting.is_some_and(|it| it.probes_made == count && it.probe.is_some())
    }

    fn hear_answer(&mut self, id: FlowId, question: Question) {
        match question {
            Question::Fate(Fate::Used) | Question::Ack => self.give_up_numbers(id),
            Question::Fate(Fate::Free) => self.decide(id, true),
            Question::Fate(Fate::Same) => self.confirm(id, false),
            // The peer is there, so asking again now and hearing nothing is an answer.
            Question::EarlierAck => {
                let claims = [Fate::Used, Fate::Free].map(Question::Fate);
                self.probe(id, ProbeStage::Asking, &[&claims[..], &[Question::Ack]].concat());
                self.on_silence(id, PATIENCE, move |cx| cx.decide(id, true));
            }
        }
    }

    /// Lets the next message go: because its number is free, or for want of an answer.
    fn decide(&mut self, id: FlowId, is_free: bool) {
        match self.unvetted_head(id).filter(|_| !is_free) {
            Some(unvetted) => self.set_unvetted(id, Some(Unvetted { is_sent: true, ..unvetted })),
            None => self.note_current(id),
        }
        // After a crash, an ack of this very message must not be taken for a sign.
        self.end_probe(id);
        self.send_after_commit(id);
    }

    /// The answer stands. A peer that had this very message may have had later ones too.
    fn confirm(&mut self, id: FlowId, is_current: bool) {
        let Some(error) = self.end_probe(id) else { return };
        if is_current {
            self.note_current(id);
        }
        self.set_unvetted(id, None);
        self.settle(id, error);
        self.vet_afresh(id);
    }

    fn note_current(&mut self, id: FlowId) {
        self.set_unvetted(id, None);
        if let Some(flow) = self.flows.table.get_mut(&id) {
            flow.vetting.is_current = true;
            if flow.is_new {
                self.flows.note_bones_current(id.ship);
            }
        }
    }
}
