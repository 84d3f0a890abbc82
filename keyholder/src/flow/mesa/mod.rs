//! Flows over Mesa, where every part of one is an ordinary one-reader value. A message is sent as
//! a poke: a read of its ack that carries its own first page.

mod hear;
mod path;
mod send;

use mesa_serf_proto::host::{Audience, Source, Space};
use mesa_serf_proto::pipe::Order;
use mesa_wire::{Path, Ship};
use path::{By, FlowPart};

use super::carrier::FlowNews;
use super::incoming::Novelty;
use super::{FlowId, Opener, message};
use crate::flow::FlowCx;
use crate::keys::{Outbound, Unready};
use crate::runtime::Context;
use crate::store::{Message, Stored};

impl FlowCx<'_> {
    /// The part of a flow that a peer is reading, if it exists.
    pub(crate) fn serve_part(&mut self, reader: Ship, path: &Path) -> Option<Stored> {
        self.has_flows_of(reader).then_some(())?;
        self.flow_value(reader, path).inspect(|_| self.tell_carrier(FlowNews::SpokeMesa(reader)))
    }

    /// The part of a flow that we have bound for `reader` at `path`. Nothing is bound before it is
    /// durable, so a crash can never lead to a second value.
    fn flow_value(&self, reader: Ship, path: &Path) -> Option<Stored> {
        let (id, part) = FlowId::parse_own(reader, path)?;
        let flow = self.flows.table.get(&id);
        let jam = match part {
            FlowPart::Message(number) => {
                let flow = flow.filter(|flow| number <= flow.sendable)?;
                let index = number.checked_sub(flow.record.acked + 1)?;
                return Some(flow.queue.get(index as usize)?.message.clone());
            }
            FlowPart::Ack(number) => match self.novelty(id, number) {
                Ok(Novelty::Answered { is_nack }) => message::ack(is_nack),
                _ => return None,
            },
            FlowPart::Explanation(number) => {
                let nacks = &flow.filter(|flow| number <= flow.ackable)?.record.nacks;
                nacks.iter().find(|(nacked, _)| *nacked == number)?.1.clone()
            }
            FlowPart::Gone
                if id.opener == Opener::Us
                    && self.flows.is_closed(id)
                    && !self.flows.closing.contains(&id) =>
            {
                message::gone()
            }
            FlowPart::Gone => return None,
        };
        Some(Stored::Inline(jam))
    }

    /// Answers whoever has poked us with a message whose ack now exists.
    pub(super) fn announce_ack_in_mesa(&mut self, id: FlowId, number: u64) {
        self.announce(id, FlowPart::Ack(number));
    }

    /// Once we say that a flow is gone the peer forgets it, and would not ack its cork again.
    pub(super) fn announce_gone(&mut self, id: FlowId) {
        self.flows.closing.insert(id);
        self.when_durable(move |cx| {
            cx.flows.closing.remove(&id);
            cx.announce(id, FlowPart::Gone);
        });
    }

    /// Where the peer's ack of a message of ours is.
    pub(super) fn ack_source(&self, id: FlowId, number: u64) -> Source {
        self.peers_part(id, FlowPart::Ack(number))
    }

    /// A part of a flow could not be read for a peer.
    pub(crate) fn suspect_part(&mut self, audience: Audience, path: &Path) {
        if let Audience::Ship(reader) = audience
            && let Some((id, FlowPart::Message(_))) = FlowId::parse_own(reader, path)
        {
            self.suspect_next(id);
        }
    }

    fn announce(&mut self, id: FlowId, part: FlowPart) {
        let Some(Stored::Inline(jam)) = self.flow_value(id.ship, &id.path(part, By::Us)) else {
            return;
        };
        let Ok(outbound) = self.own_part(id, part) else { return };
        if let Ok(head) = Message::of_jam(jam, outbound.cipher.as_ref()).head(&outbound) {
            self.runtime.order(Order::Head { topic: outbound.topic, head });
        }
    }

    fn own_part(&mut self, id: FlowId, part: FlowPart) -> Result<Outbound, Unready> {
        self.keys.outbound(Audience::Ship(id.ship), &id.path(part, By::Us))
    }

    fn peers_part(&self, id: FlowId, part: FlowPart) -> Source {
        Source {
            ship: id.ship,
            path: id.path(part, By::Them(self.keys.ship())),
            space: Space::Private,
            via: Vec::new(),
        }
    }
}
