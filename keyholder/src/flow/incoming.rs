//! The peer's messages on a flow: each is processed once and in order, and only then acked.

use std::net::SocketAddr;

use mesa_serf_proto::host::{Notice, PeerFlow};

use super::budget::{Class, MAX_MESSAGE_BYTES};
use super::message::{self, PeerMessage, Routine};
use super::records::{Arrived, Cork, FlowRecord};
use super::{Dropped, FlowCx, FlowId, FlowRef, Flows, MAX_FLOWS_WITH_ONE_SHIP, Opener};
use crate::runtime::Context;

/// How many of the latest messages are acked again if they are repeated.
pub(super) const REPEATS_ACKED: u64 = 10;

/// Where a message stands against what its flow has had.
pub(super) enum Novelty {
    /// It is the next, and has not been seen.
    New,
    /// It has been seen, and its ack does not exist yet.
    Pending,
    /// Its ack exists.
    Answered { is_nack: bool },
}

/// As much of a new message as has come.
pub(crate) enum Beginning {
    Whole(Vec<u8>),
    /// The rest must be read. The message is at most this long.
    Announced {
        max_bytes: u64,
        via: Vec<SocketAddr>,
    },
}

impl Flows {
    /// Whether this message is the cork that ended a forgotten flow.
    pub(super) fn was_cork(&self, id: FlowId, number: u64) -> bool {
        self.corks.get(&id).is_some_and(|cork| cork.0 == number)
    }

    pub(crate) fn can_open_peers_flow(&self, id: FlowId) -> bool {
        self.served[Class::of(id.ship) as usize].held(id.ship) < MAX_FLOWS_WITH_ONE_SHIP
            && self.can_remember_bone(id.ship)
            && !self.may_be_away(id.ship)
    }
}

impl FlowCx<'_> {
    pub(super) fn novelty(&self, id: FlowId, number: u64) -> Result<Novelty, Dropped> {
        let Some(flow) = self.flows.table.get(&id) else {
            if self.flows.was_cork(id, number) {
                return Ok(Novelty::Answered { is_nack: false });
            }
            let is_first = id.opener == Opener::Them && number == 1 && !self.flows.is_closed(id);
            return if is_first { Ok(Novelty::New) } else { Err(Dropped::PokeOutOfOrder) };
        };
        let FlowRecord { heard, ref nacks, is_closing, .. } = flow.record;
        if number <= flow.ackable && flow.ackable - number < REPEATS_ACKED {
            Ok(Novelty::Answered { is_nack: nacks.iter().any(|&(nacked, _)| nacked == number) })
        } else if number <= flow.ackable || number > heard + 1 {
            Err(Dropped::PokeOutOfOrder)
        } else if number <= heard || flow.arrived.contains_key(&number) {
            Ok(Novelty::Pending)
        } else if is_closing && id.opener == Opener::Them {
            Err(Dropped::PokeOutOfOrder)
        } else {
            Ok(Novelty::New)
        }
    }

    /// Takes an authentic message whose novelty is [`Novelty::New`].
    pub(crate) fn receive(
        &mut self,
        id: FlowId,
        number: u64,
        beginning: Beginning,
    ) -> Result<(), Dropped> {
        let (arrived, via) = match beginning {
            Beginning::Whole(jam) => (Arrived::Inline(jam), Vec::new()),
            Beginning::Announced { max_bytes, via } => (Arrived::Pulling { max_bytes }, via),
        };
        let is_too_large =
            matches!(arrived, Arrived::Pulling { max_bytes } if max_bytes > MAX_MESSAGE_BYTES);
        // A boon cannot be nacked, so one that is too large is left unanswered.
        let is_refused = is_too_large && id.opener == Opener::Them;
        // What the node answers by itself never waits, so it needs no room.
        let is_routine = plea(id, &arrived).is_some_and(|plea| plea.routine().is_some());
        let has_room = is_refused || is_routine || self.make_room_in_inbox(id, &arrived);
        if !has_room || self.runtime.is_out_of_room() {
            return Err(Dropped::PokeOverLimit);
        }
        self.open_peers_flow(id)?;
        match arrived {
            _ if is_refused => {
                let text = format!("a plea may be at most {MAX_MESSAGE_BYTES} bytes");
                self.refuse(id, "too-large", &text);
            }
            Arrived::Pulling { .. } => {
                self.set_arrived(id, number, arrived);
                self.pull(id, via);
            }
            _ => self.complete(id, number, arrived),
        }
        Ok(())
    }

    /// Makes the flow that a peer's first plea opens, unless it exists.
    pub(crate) fn open_peers_flow(&mut self, id: FlowId) -> Result<(), Dropped> {
        if !self.flows.table.contains_key(&id) {
            if !self.flows.can_open_peers_flow(id) || !self.make_room_for_flow(id.ship) {
                return Err(Dropped::PokeOverLimit);
            }
            self.flows.insert(self.now, id, FlowRecord::default()).vetting.is_current = true;
            self.save_flow(id);
        }
        Ok(())
    }

    /// The whole of a flow's next message is here.
    pub(crate) fn complete(&mut self, id: FlowId, number: u64, arrived: Arrived) {
        let plea = plea(id, &arrived);
        match &arrived {
            Arrived::Inline(jam) => self.keep_receipt(id, number, blake3::hash(jam).as_bytes()),
            Arrived::File { digest, .. } => self.keep_receipt(id, number, digest),
            Arrived::Pulling { .. } | Arrived::UnhashedFile { .. } => {}
        }
        self.set_arrived(id, number, arrived);
        match (id.opener, plea.as_ref().and_then(PeerMessage::routine)) {
            // A boon is ours to keep until a host confirms it, so it can be acked without one.
            (Opener::Us, _) => {
                self.process(id, None);
                self.take_own_boon(id, number);
            }
            (_, Some(Routine::Ping)) => {
                self.routes().note_ping(id.ship);
                self.process(id, None);
            }
            (_, Some(Routine::Greeting)) => self.process_and_notify(id, Notice::Greeted),
            (_, Some(Routine::Cork)) => self.take_cork(id),
            (_, None) if self.take_moon_plea(id, plea.as_ref()) => {}
            (_, None) if self.ask_carrier(|it, below| it.answer(below, id, number)) => {}
            (_, None) => self.offer(id),
        }
    }

    /// Answers a flow's next message: with a nack, if there is an `explanation`.
    pub(crate) fn process(&mut self, id: FlowId, explanation: Option<Vec<u8>>) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        flow.record.heard += 1;
        let (number, reference) = (flow.record.heard, FlowRef { id, epoch: flow.epoch });
        let oldest_acked = flow.ackable.saturating_sub(REPEATS_ACKED);
        flow.record.nacks.retain(|&(nacked, _)| nacked > oldest_acked);
        flow.record.nacks.extend(explanation.map(|explanation| (number, explanation)));
        self.save_flow(id);
        if id.opener == Opener::Them {
            self.drop_arrived(id, ..=number);
        }
        self.when_durable(move |cx| {
            if let Some(flow) = cx.flows.find(reference) {
                flow.ackable = number;
                cx.announce_ack(id, number);
                cx.offer(id);
                cx.send_next(id);
            }
        });
    }

    /// Nacks the next plea on the node's own account.
    pub(crate) fn refuse(&mut self, id: FlowId, tag: &str, text: &str) {
        self.process(id, Some(message::explanation(message::error(tag, text))));
    }

    /// Forgets a flow whose cork has been acked.
    pub(crate) fn finish_peers_cork(&mut self, id: FlowId) {
        let cork = Cork(self.flows.table[id].ackable);
        self.delete_flow(id, None);
        self.close_bone(id.ship, id.bone);
        self.flows.corks.put(self.runtime.records(), id, cork);
    }

    /// The peer has closed its flow. It wants no more boons, and the flow ends once that is acked.
    fn take_cork(&mut self, id: FlowId) {
        self.end_probe(id);
        self.stop_sending(id);
        self.drop_queue(id);
        self.flows.table[id].record.is_closing = true;
        self.process_and_notify(id, Notice::Corked);
    }

    fn process_and_notify(&mut self, id: FlowId, notice: fn(PeerFlow) -> Notice) {
        self.process(id, None);
        let notice = notice(self.peer_flow(id));
        self.when_durable(move |cx| cx.runtime.notify(&notice));
    }
}

fn plea(id: FlowId, arrived: &Arrived) -> Option<PeerMessage> {
    (id.opener == Opener::Them).then(|| arrived.decode())?
}
