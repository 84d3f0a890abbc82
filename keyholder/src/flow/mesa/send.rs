//! Sending a flow's next message, and reading the answer.

use std::time::Duration;

use mesa_serf_proto::pipe::{Head, Topic};
use mesa_wire::lockstep::{Hash, LEAF_BYTES};
use mesa_wire::packet::{self, Body, MAX_PACKET_BYTES, Packet};

use super::path::FlowPart;
use crate::crypto::Cipher;
use crate::error::Result;
use crate::flow::carrier::FlowNews;
use crate::flow::message::{self, MAX_EXPLANATION_BYTES};
use crate::flow::records::Queued;
use crate::flow::{FlowCx, FlowId, FlowRef, Flows, Opener, Sending};
use crate::keys::{Outbound, Unready};
use crate::read::{Fetched, Plan};
use crate::runtime::{Context, Sequel, Signal};
use crate::store::{Message, Stored};

/// How long to wait before trying again a message that could not be read from the disk.
const DISK_RETRY: Duration = Duration::from_secs(5);

const GONE_PATIENCE: Duration = Duration::from_secs(2);

impl FlowCx<'_> {
    /// The cipher of the message that a flow will queue next, so that a large one is written once.
    pub(in crate::flow) fn cipher_of_next(&mut self, id: FlowId) -> Option<Cipher> {
        let flow = self.flows.table.get(&id)?;
        let number = flow.last_number() + 1;
        self.own_part(id, FlowPart::Message(number)).ok()?.cipher
    }

    /// Starts on a flow's next message, if it is idle and has one. Real ships take one at a time.
    pub(in crate::flow) fn send_next_in_mesa(&mut self, id: FlowId) {
        let Some(flow) = self.flows.table.get(&id).filter(|flow| flow.sending == Sending::Idle)
        else {
            return;
        };
        let (reference, number) = (FlowRef { id, epoch: flow.epoch }, flow.record.acked + 1);
        if id.opener == Opener::Them && flow.record.is_closing && flow.ackable == flow.record.heard
        {
            return self.await_gone(id);
        }
        let Some(Queued { message, .. }) =
            flow.queue.front().filter(|_| number <= flow.sendable).cloned()
        else {
            return;
        };
        let outbound = match self.own_part(id, FlowPart::Message(number)) {
            Ok(outbound) => outbound,
            Err(Unready::Stranger(ship)) => {
                return self.runtime.raise(Signal::KeysWanted(ship, Vec::new()));
            }
            Err(Unready::Refused(failure)) => {
                return self
                    .settle(id, Some(message::error(&failure.cause.to_string(), &failure.text)));
            }
        };
        match message {
            Stored::Inline(jam) => {
                let message = Message::of_jam(jam, outbound.cipher.as_ref());
                if let Ok(head) = message.head(&outbound) {
                    self.poke(reference, number, outbound.topic, head, message.root());
                }
            }
            stored if stored.suits(outbound.cipher.as_ref()) => {
                self.load_and_poke(reference, number, stored, outbound)
            }
            stored => self.reseal_queued(reference, number, stored, outbound.cipher),
        }
    }

    fn load_and_poke(&mut self, flow: FlowRef, number: u64, stored: Stored, outbound: Outbound) {
        self.set_sending(flow, Sending::Preparing);
        let (disk, digest) = (self.runtime.disk(), stored.digest());
        let load = move || {
            let message = stored.open(&*disk, outbound.cipher.as_ref())?;
            std::io::Result::Ok((message.head(&outbound)?, *message.root(), outbound.topic))
        };
        self.work(load, move |cx, loaded| match loaded {
            Err(error) => cx.retry_later(flow, &error),
            Ok(_) if !cx.set_sending(flow, Sending::Idle) => {}
            Ok((head, root, topic)) => match cx.own_part(flow.id, FlowPart::Message(number)) {
                Ok(current) if current.topic == topic && cx.is_next(flow, number, &digest) => {
                    cx.poke(flow, number, topic, head, &root)
                }
                _ => cx.send_next(flow.id),
            },
        });
    }

    /// Whether a flow's next message is still this one.
    fn is_next(&mut self, flow: FlowRef, number: u64, digest: &Hash) -> bool {
        let found = self.flows.find(flow).filter(|found| found.record.acked + 1 == number);
        found.and_then(|found| found.queue.front()).is_some_and(|it| it.message.digest() == *digest)
    }

    /// Keys have changed, or have only now come, since a large message was written.
    fn reseal_queued(&mut self, flow: FlowRef, number: u64, old: Stored, cipher: Option<Cipher>) {
        self.set_sending(flow, Sending::Preparing);
        let replace = Self::then(move |cx, new: Result<Stored>| {
            let new = match new {
                Ok(new) => new,
                Err(failure) => return cx.retry_later(flow, &failure),
            };
            let is_next = cx.is_next(flow, number, &new.digest());
            let found = cx.flows.find(flow).filter(|_| is_next);
            let Some(queued) = found.and_then(|found| found.queue.front_mut()) else {
                cx.store().discard_stored(new);
                cx.set_sending(flow, Sending::Idle);
                return cx.send_next(flow.id);
            };
            let old = std::mem::replace(&mut queued.message, new.clone());
            cx.runtime.put(&(flow.id, number), queued);
            cx.store().keep(&new);
            cx.store().discard_stored(old);
            cx.set_sending(flow, Sending::Idle);
            cx.send_next(flow.id);
        });
        self.store().reseal(old, cipher, replace);
    }

    fn retry_later(&mut self, flow: FlowRef, cause: &dyn std::fmt::Display) {
        if let Some(found) = self.flows.find(flow) {
            tracing::error!("cannot send a message to {}: {cause}", flow.id.ship);
            found.sending = Sending::Idle;
            found.send_retry.set(
                self.runtime,
                DISK_RETRY,
                Self::later(move |cx| cx.send_next(flow.id)),
            );
            self.suspect_next(flow.id);
        }
    }

    fn poke(&mut self, flow: FlowRef, number: u64, payload: Topic, mut head: Head, root: &Hash) {
        let source = self.ack_source(flow.id, number);
        let Ok(ack) = self.keys.inbound(source.ship, source.space, &source.path) else { return };
        let (ack_name, payload_name) =
            (ack.topic.name(packet::Part::First), payload.name(packet::Part::First));
        let poke =
            Packet::new(Body::Poke { ack: ack_name, payload: payload_name, data: head.data() });
        if head.is_whole() && poke.encoded_len() > MAX_PACKET_BYTES {
            head.body = root.to_vec();
        }
        let plan = Plan::to_memory(source, LEAF_BYTES as u64).with_poke(payload, head);
        self.read_part(flow, plan, move |cx, ack| {
            cx.tell_carrier(FlowNews::AnsweredInMesa(flow.id.ship));
            match ack.ok().and_then(|ack| message::parse_ack(&ack.jam)) {
                _ if flow.id.opener == Opener::Them => cx.settle(flow.id, None),
                Some(false) => cx.settle(flow.id, None),
                Some(true) => cx.read_explanation(flow, number),
                None => cx.settle(
                    flow.id,
                    Some(message::error("malformed", "the peer's answer is not an ack")),
                ),
            }
        });
    }

    fn read_explanation(&mut self, flow: FlowRef, number: u64) {
        let source = self.peers_part(flow.id, FlowPart::Explanation(number));
        let plan = Plan::to_memory(source, MAX_EXPLANATION_BYTES as u64);
        self.read_part(flow, plan, move |cx, explanation| {
            let error = explanation.ok().and_then(|it| message::parse_explanation(&it.jam));
            let text = "the peer's explanation is too long or cannot be decoded";
            cx.settle(flow.id, Some(error.unwrap_or_else(|| message::error("nack", text))));
        });
    }

    /// Ends a flow whose cork is acked. Its opener may be gone by now, so word that it has the ack is
    /// awaited only for a moment.
    fn await_gone(&mut self, id: FlowId) {
        self.finish_peers_cork(id);
        let plan = Plan::to_memory(self.peers_part(id, FlowPart::Gone), LEAF_BYTES as u64);
        let forget = Self::then(move |cx, _| cx.flows.corks.forget(cx.runtime.records(), id..=id));
        self.reads().read_for(GONE_PATIENCE, plan, forget);
    }

    fn read_part(&mut self, flow: FlowRef, plan: Plan, then: impl Sequel<Flows, Result<Fetched>>) {
        let plan = plan.patient(self.flows.is_patient(self.keys, flow.id));
        let done = Self::then(move |cx, fetched| {
            if cx.set_sending(flow, Sending::Idle) {
                then(cx, fetched);
            }
        });
        let read = self.reads().start_read(plan, done);
        self.set_sending(flow, read.map_or(Sending::Idle, Sending::Reading));
    }

    /// Returns whether the flow still exists.
    fn set_sending(&mut self, flow: FlowRef, sending: Sending) -> bool {
        self.flows.find(flow).map(|found| found.sending = sending).is_some()
    }
}
