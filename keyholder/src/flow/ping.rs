//! The sponsor ping: a plea that says nothing, so that a sponsor sees where it came from.

use mesa_wire::Ship;

use super::bones::is_ping_bone;
use super::records::Queued;
use super::{FlowId, Opener, message};
use crate::node::Node;
use crate::store::Stored;

/// The ping in flight may already have been heard from an old address, so one more may wait.
const MAX_QUEUED_PINGS: usize = 2;

impl Node {
    pub(crate) fn ping(&mut self, ship: Ship) {
        let id = FlowId { ship, opener: Opener::Us, bone: self.flows.ping_bone(ship) };
        if !self.flows.table.contains_key(&id) {
            self.flows.ids(Some(ship)).into_iter().for_each(|old| self.drop_if_pings(old));
            self.add_own_flow(id, None);
        }
        let Some(flow) = self.flows.table.get(&id).filter(|it| it.queue.len() < MAX_QUEUED_PINGS)
        else {
            return;
        };
        let token = Some(flow.record.last_token.map_or(0, |token| token + 1));
        let ping = Queued { token, message: Stored::Inline(message::ping()) };
        if let Some(Err(failure)) = self.flows.reference(id).map(|flow| self.enqueue(flow, ping)) {
            tracing::warn!("cannot ping {ship}: {failure}");
        }
    }

    /// Forgets a flow of pings whose era is over.
    pub(super) fn drop_if_pings(&mut self, id: FlowId) {
        if id.opener == Opener::Us
            && is_ping_bone(id.bone)
            && id.bone != self.flows.ping_bone(id.ship)
        {
            self.delete_flow(id, None);
        }
    }
}
