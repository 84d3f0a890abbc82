//! Naxplanations: the messages that say why pleas were nacked, on a sequence of their own.

use std::collections::{BTreeMap, VecDeque};

use mesa_serf_proto::pipe::Way;
use mesa_wire::Noun;
use mesa_wire::legacy::{FRAGMENT_BYTES, Meaning, Plaintext};
use serde::{Deserialize, Serialize};

use super::{Fragment, Sequence};
use crate::flow::message::{self, MAX_EXPLANATION_BYTES};
use crate::flow::{FlowId, Opener};
use crate::legacy::{LegacyCx, Refused};
use crate::records::{Kind, Record};
use crate::runtime::Context;

/// A peer that leaves this many unacked on a flow has no more pleas taken until it acks some.
const MAX_QUEUED: usize = 16;

/// The fragments of the longest that is kept. Twice as many may be held for a flow.
const MAX_FRAGMENTS: u64 = (MAX_EXPLANATION_BYTES / FRAGMENT_BYTES) as u64 + 1;
/// How many flows may hold fragments of explanations at once.
const MAX_HOLDERS: usize = 128;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Explanations {
    /// The number of the last that was acked, or on a flow that we opened, heard.
    done: u64,
    /// Those that we are sending: the nacked plea's number, and the jam.
    queue: VecDeque<(u64, Vec<u8>)>,
    /// Those that we are hearing, by number and index.
    fragments: BTreeMap<(u64, u64), Vec<u8>>,
}

impl Record for Explanations {
    const KIND: Kind = Kind::Explanations;
    type Key = FlowId;
}

impl Explanations {
    pub(super) fn is_owed(&self) -> bool {
        !self.queue.is_empty()
    }
}

impl LegacyCx<'_> {
    /// Whether this many more pleas could all be nacked. The flow soon forgets a nack, so one that
    /// is not queued would later be repeated as an ack.
    pub(super) fn can_explain(&self, id: FlowId, pleas: u64) -> bool {
        let queued = self.legacy.ames.explanations.get(&id).map_or(0, |held| held.queue.len());
        queued as u64 + pleas <= MAX_QUEUED as u64
    }

    /// Sends the ack of a processed message, or its nack and then why.
    pub(super) fn send_answer(&mut self, id: FlowId, number: u64, way: Way) {
        let answer = |is_nack| {
            let bone = Sequence::Messages(id).our_bone();
            Plaintext { bone, number, meaning: Meaning::Ack { is_nack } }
        };
        let queued = self.legacy.ames.explanations.get(&id).map(|held| &held.queue);
        if !queued.is_some_and(|queue| queue.iter().any(|(nacked, _)| *nacked == number)) {
            let mut nacks = self.flows.glance(id).into_iter().flat_map(|it| it.nacks);
            let Some((_, jam)) = nacks.find(|(nacked, _)| *nacked == number) else {
                return self.send_ames(id.ship, &way, &answer(false));
            };
            let error = message::parse_explanation(jam).unwrap_or_else(unreadable);
            let explanations = self.legacy.ames.explanations.entry(id).or_default();
            // Repeats of the last few nacks may add to the queue. Only pleas that were taken in
            // Mesa, and so are answered there, can add this many.
            if explanations.queue.len() >= 2 * MAX_QUEUED {
                return;
            }
            explanations.queue.push_back((number, Noun::cell(number, error).jam()));
            self.runtime.put(&id, explanations);
        }
        // A real ship that has the nack stops repeating, so the explanation must survive a crash.
        let nack = answer(true);
        self.when_durable(move |cx| {
            cx.send_ames(id.ship, &way, &nack);
            cx.push_explanation(id);
        });
    }

    pub(super) fn push_explanation(&mut self, id: FlowId) {
        let (ames, sequence) = (&self.legacy.ames, Sequence::Explanations(id));
        if let Some(Explanations { done, queue, .. }) = ames.explanations.get(&id)
            && let Some((_, jam)) = queue.front()
            && self.legacy.is_on
            && !ames.pushes.contains_key(&sequence)
        {
            self.push_held(sequence, done + 1, jam.clone());
        }
    }

    /// The peer has acked the first explanation in the queue.
    pub(super) fn settle_explanation(&mut self, id: FlowId) {
        self.legacy.ames.pushes.remove(&Sequence::Explanations(id));
        let Some(explanations) = self.legacy.ames.explanations.get_mut(&id) else { return };
        explanations.queue.pop_front();
        explanations.done += 1;
        self.runtime.put(&id, explanations);
        self.when_durable(move |cx| {
            cx.push_explanation(id);
            cx.flows().send_next(id);
        });
    }

    pub(super) fn forget_explanations(&mut self, id: FlowId) {
        self.legacy.ames.pushes.remove(&Sequence::Explanations(id));
        if self.legacy.ames.explanations.remove(&id).is_some() {
            self.runtime.remove::<Explanations>(&id);
        }
    }

    pub(super) fn hear_explanation(
        &mut self,
        id: FlowId,
        fragment: &Fragment<'_>,
    ) -> Result<(), Refused> {
        let &Fragment { number, count, .. } = fragment;
        let done = self.legacy.ames.explanations.get(&id).map_or(0, |held| held.done);
        let flow = self.flows.glance(id).filter(|_| id.opener == Opener::Us);
        // Numbering may have started afresh, so one that can be read at once always is.
        if self.flows.is_closed(id) || number <= done && count > 1 {
            self.ack_fragment(fragment);
            return Ok(());
        }
        let flow = flow.ok_or(Refused::OutOfOrder)?;
        let awaited = flow.next.map(|_| flow.number);
        let jam = match count {
            1 => Some(fragment.data.to_vec()),
            ..=MAX_FRAGMENTS => self.gather_explanation(id, fragment)?,
            _ => fragment.is_last().then(Vec::new),
        };
        let Some(jam) = jam else {
            if !fragment.is_last() {
                self.ack_fragment(fragment);
            }
            return Ok(());
        };
        let noun = Noun::cue(&jam).ok();
        let told = noun.as_ref().and_then(Noun::as_cell);
        let (nacked, error) =
            match told.and_then(|(n, error)| Some((n.as_atom()?.to_u64()?, error))) {
                Some((nacked, error)) if error.as_cell().is_some() => (Some(nacked), error.clone()),
                Some((nacked, _)) => (Some(nacked), unreadable()),
                // It can only be matched to a plea by that plea's nack.
                None if awaited.is_some() && !self.is_nacked(id) => return Ok(()),
                None => (awaited, unreadable()),
            };
        if nacked.is_some() && nacked == awaited {
            self.note_news(id.ship, fragment.origin);
            if !self.settle_in_ames(id, Some(error)) {
                return Ok(());
            }
        }
        if self.flows.glance(id).is_some() {
            let explanations = self.legacy.ames.explanations.entry(id).or_default();
            explanations.done = number.max(done);
            explanations.fragments.retain(|&(other, _), _| other > number);
            self.runtime.put(&id, explanations);
        }
        if !fragment.is_last() {
            self.ack_fragment(fragment);
        }
        self.ack_fragment(&Fragment { index: count - 1, ..*fragment });
        Ok(())
    }

    /// Keeps a fragment, and gives the whole jam once there is one.
    fn gather_explanation(
        &mut self,
        id: FlowId,
        &Fragment { number, count, index, data, .. }: &Fragment<'_>,
    ) -> Result<Option<Vec<u8>>, Refused> {
        let all = &mut self.legacy.ames.explanations;
        if all.get(&id).is_none_or(|held| held.fragments.is_empty())
            && all.values().filter(|held| !held.fragments.is_empty()).count() >= MAX_HOLDERS
        {
            return Err(Refused::OverLimit);
        }
        let explanations = all.entry(id).or_default();
        let fragments = &mut explanations.fragments;
        if fragments.len() as u64 >= 2 * MAX_FRAGMENTS {
            fragments.retain(|&(other, _), _| other == number);
        }
        fragments.insert((number, index), data.to_vec());
        let padded = |index| {
            let mut bytes = fragments.get(&(number, index))?.clone();
            bytes.resize(FRAGMENT_BYTES, 0);
            Some(bytes)
        };
        let jam = (0..count).map(padded).collect::<Option<Vec<_>>>().map(|all| all.concat());
        self.runtime.put(&id, explanations);
        Ok(jam)
    }
}

fn unreadable() -> Noun {
    message::error("nack", "the explanation is too long or cannot be decoded")
}
