//! Flows that the node opens or serves on its own account, and that no host hears of.

use mesa_wire::{Noun, Ship, jael};

use super::message::{self, PeerMessage};
use super::records::{Arrived, Queued};
use super::{FlowCx, FlowId, Flows, Opener};
use crate::runtime::Signal;
use crate::store::Stored;

impl Flows {
    /// How many of our messages await their acks on a flow, if it takes more.
    pub(crate) fn unacked(&self, id: FlowId) -> Option<usize> {
        self.table.get(&id).filter(|flow| !flow.record.is_closing).map(|flow| flow.queue.len())
    }
}

impl FlowCx<'_> {
    /// Opens a flow whose boons are raised as [`Signal::OwnBoon`], if there is room.
    pub(crate) fn open_own(&mut self, ship: Ship) -> Option<FlowId> {
        self.flows.has_room_for_own_flow(self.now, ship).then_some(())?;
        let id = FlowId { ship, opener: Opener::Us, bone: self.take_bone(ship) };
        self.add_own_flow(id, None);
        self.save_flow(id);
        Some(id)
    }

    /// Whether what all flows hold leaves room for another message on this one.
    pub(crate) fn has_room_on(&self, id: FlowId) -> bool {
        self.flows.unacked(id).is_some_and(|it| self.flows.queued.admits(self.now, id.ship, it))
    }

    /// Queues a short plea on a flow of ours, or a short boon on a peer's.
    pub(crate) fn send_on(&mut self, id: FlowId, body: Noun) {
        let Some(flow) = self.flows.reference(id) else { return };
        let last_token = self.flows.table[id].record.last_token.unwrap_or(0);
        let (kind, token) = match id.opener {
            Opener::Us => ("plea", last_token + 1),
            // A host may be sending boons here too, and its tokens must still rise.
            Opener::Them => ("boon", last_token),
        };
        let message = Stored::Inline(message::jam(kind, body));
        _ = self.enqueue(flow, Queued { token: Some(token), message });
    }

    /// Corks a flow from [`Self::open_own`]. One that was never answered is just forgotten.
    pub(crate) fn close_own(&mut self, id: FlowId) {
        let Some(flow) = self.flows.reference(id) else { return };
        match &self.flows.table[id].record {
            record if record.acked == 0 && record.heard == 0 => self.delete_flow(id, None),
            _ => self.cork_own(flow),
        }
    }

    /// Takes a processed boon out of the inbox, if no host opened its flow.
    pub(super) fn take_own_boon(&mut self, id: FlowId, number: u64) {
        let flow = self.flows.table.get(&id).filter(|flow| flow.record.name.is_none());
        let Some(arrived) = flow.and_then(|flow| flow.arrived.get(&number)) else { return };
        if let Some(PeerMessage::Boon(payload)) = arrived.decode() {
            self.runtime.raise(Signal::OwnBoon(id.ship, payload));
        }
        self.drop_arrived(id, ..=number);
    }

    /// Acks a flow's next plea if it is about our moons' keys alone, and returns whether it was.
    pub(super) fn take_moon_plea(&mut self, id: FlowId, message: Option<&PeerMessage>) -> bool {
        let Some(PeerMessage::Plea { vane, payload, .. }) = message else { return false };
        let is_ours = |plea: &jael::Plea| {
            !plea.ships().is_empty() && plea.ships().iter().all(|&it| self.keys.is_our_moon(it))
        };
        let Some(plea) = jael::Plea::parse(vane, payload).filter(is_ours) else { return false };
        self.process(id, None);
        self.runtime.raise(Signal::MoonPlea { ship: id.ship, bone: id.bone, plea });
        true
    }
}

impl Arrived {
    /// The message, if it is short enough to be in memory.
    pub(super) fn decode(&self) -> Option<PeerMessage> {
        let Self::Inline(jam) = self else { return None };
        PeerMessage::parse(&Noun::cue(jam).ok()?)
    }
}
