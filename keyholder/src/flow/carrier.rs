//! The seam for a second protocol that carries flows' messages beside Mesa.
//!
//! Flows number and keep the messages, whichever protocol carries them. A [`Carrier`] hears what
//! happens to each flow, looks at it by a [`Glance`], and calls back with what its peer sends.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use mesa_wire::Ship;

pub(crate) use super::budget::{Class, PATIENCE, fits_in_memory};
pub(crate) use super::inbox::{DISK_RETRY, file_name};
pub(crate) use super::incoming::Beginning;
pub(crate) use super::records::{Arrived, Queued};
use super::{FlowCx, FlowId, FlowRef, Flows, Opener, Sending};
use crate::keys::Keys;
use crate::read::{Label, Reads};
use crate::routes::Routes;
use crate::runtime::Runtime;
use crate::store::{Store, Stored};

pub(crate) trait Carrier {
    /// Does what it must for a flow's next message, and returns whether Mesa carries that too.
    fn carry(&mut self, below: Below<'_>, id: FlowId) -> bool;

    /// Sets about making the message that a flow awaits. Returns whether it has all of that.
    fn assemble(&mut self, below: Below<'_>, id: FlowId) -> bool;

    /// Answers a plea if it is about the protocols themselves, and returns whether it was.
    fn answer(&mut self, below: Below<'_>, id: FlowId, number: u64) -> bool;

    fn hear(&mut self, below: Below<'_>, news: FlowNews<'_>);

    /// Whether our messages to a ship go by it.
    fn is_chosen(&self, ship: Ship) -> bool;

    /// Whether it may have acked parts of an unanswered message, which would never come again.
    fn may_have_carried(&self, id: FlowId, number: u64) -> bool;
}

/// A flow's context, less the carrier that it is lent to.
pub(crate) struct Below<'a> {
    pub(crate) flows: &'a mut Flows,
    pub(crate) reads: &'a mut Reads,
    pub(crate) store: &'a mut Store,
    pub(crate) routes: &'a mut Routes,
    pub(crate) keys: &'a mut Keys,
    pub(crate) runtime: &'a mut Runtime,
}

pub(crate) enum FlowNews<'a> {
    /// The ack of the peer's message with this number now exists.
    Ackable(FlowId, u64),
    /// The flow's next message is no longer to be sent.
    Stopped(FlowId),
    /// The peer has answered this message of ours.
    Settled {
        id: FlowId,
        message: &'a Stored,
        is_nack: bool,
    },
    /// The flow is being put aside, or has been loaded.
    Paused(FlowId),
    Resumed(FlowId),
    Ended(FlowId),
    /// A breach, of one ship or of ours, has ended every flow that it had.
    Voided(Option<Ship>),
    /// A ship has been heard, in either protocol.
    Active(Ship),
    /// It has sent or asked for a new message in Mesa, or has answered one there.
    SpokeMesa(Ship),
    AnsweredInMesa(Ship),
}

/// How far a flow has got.
#[derive(Clone, Copy)]
pub(crate) struct Glance<'a> {
    pub(crate) reference: FlowRef,
    /// Whether a host opened it, and whether a cork is in our queue or we have taken the peer's.
    pub(crate) is_named: bool,
    pub(crate) is_closing: bool,
    /// Our next message, its number, and whether it may be sent yet.
    pub(crate) next: Option<&'a Queued>,
    pub(crate) number: u64,
    pub(crate) is_sendable: bool,
    /// The peer's latest message that is processed, and the latest whose ack exists.
    pub(crate) heard: u64,
    pub(crate) ackable: u64,
    pub(crate) arrived: &'a BTreeMap<u64, Arrived>,
    pub(crate) nacks: &'a VecDeque<(u64, Vec<u8>)>,
}

impl Flows {
    pub(crate) fn glance(&self, id: FlowId) -> Option<Glance<'_>> {
        self.table.get(&id).map(|flow| Glance {
            reference: FlowRef { id, epoch: flow.epoch },
            is_named: flow.record.name.is_some(),
            is_closing: flow.record.is_closing,
            next: flow.queue.front(),
            number: flow.record.acked + 1,
            is_sendable: flow.record.acked < flow.sendable,
            heard: flow.record.heard,
            ackable: flow.ackable,
            arrived: &flow.arrived,
            nacks: &flow.record.nacks,
        })
    }

    /// Whether a flow still awaits the rest of this message.
    pub(crate) fn awaits(&mut self, flow: FlowRef, number: u64) -> bool {
        let arrived = self.find(flow).and_then(|found| found.arrived.get(&number));
        matches!(arrived, Some(Arrived::Pulling { .. }))
    }
}

impl FlowCx<'_> {
    /// Starts on a flow's next message, if it has one that is not under way.
    pub(crate) fn send_next(&mut self, id: FlowId) {
        if !self.fail_lost_plea(id)
            && self.is_vetted(id)
            && self.ask_carrier(|it, below| it.carry(below, id))
        {
            self.send_next_in_mesa(id);
        }
    }

    /// Whether a flow's next message can take an answer now. A job that is readying it for Mesa
    /// must not find another message when it ends.
    pub(crate) fn can_settle(&self, id: FlowId) -> bool {
        self.flows.table.get(&id).is_some_and(|flow| flow.sending != Sending::Preparing)
    }

    /// Stops reading a message in Mesa, since the carrier has all of it.
    pub(crate) fn stop_pull(&mut self, id: FlowId, number: u64) {
        if let Some(read) = self.flows.table.get_mut(&id).and_then(|flow| flow.pulling.take()) {
            self.reads().cancel_read(read);
        }
        self.reads().forget_progress(&Label::Pier(file_name(id, number)));
    }

    /// Sends a plea of the node's own on a new flow, which [`Self::cork_own`] must end.
    pub(crate) fn send_own(&mut self, ship: Ship, jam: Vec<u8>) {
        let id = FlowId { ship, opener: Opener::Us, bone: self.take_bone(ship) };
        let flow = self.add_own_flow(id, None);
        _ = self.enqueue(flow, Queued { token: Some(1), message: Stored::Inline(jam) });
    }

    pub(crate) fn cork_own(&mut self, flow: FlowRef) {
        _ = self.enqueue(flow, Queued::cork());
    }

    /// Answers whoever sent a message whose ack now exists.
    pub(super) fn announce_ack(&mut self, id: FlowId, number: u64) {
        // A peer that sent in both settles on the one that answers first.
        self.announce_ack_in_mesa(id, number);
        self.tell_carrier(FlowNews::Ackable(id, number));
    }

    /// Gets the rest of the message that a flow awaits, if there is one.
    pub(super) fn pull(&mut self, id: FlowId, via: Vec<SocketAddr>) {
        if !self.ask_carrier(|it, below| it.assemble(below, id)) {
            self.pull_in_mesa(id, via);
        }
    }

    pub(super) fn tell_carrier(&mut self, news: FlowNews<'_>) {
        self.ask_carrier(|it, below| it.hear(below, news));
    }

    pub(super) fn ask_carrier<T>(
        &mut self,
        ask: impl FnOnce(&mut dyn Carrier, Below<'_>) -> T,
    ) -> T {
        let Self { carrier, flows, reads, store, routes, keys, runtime, .. } = self;
        ask(*carrier, Below { flows, reads, store, routes, keys, runtime })
    }
}
