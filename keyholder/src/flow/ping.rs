//! The ping: a plea that says nothing, so that a sponsor sees where it came from, or a host sees
//! that a ship answers.

use mesa_serf_proto::host::Failure;
use mesa_wire::Ship;

use super::bones::is_ping_bone;
use super::records::Queued;
use super::{FlowId, Opener, message};
use crate::node::{Asker, Node};
use crate::store::Stored;

/// The ping in flight may already have been heard from an old address, so one more may wait.
const MAX_QUEUED_PINGS: usize = 2;

impl Node {
    pub(crate) fn ping(&mut self, ship: Ship) {
        self.with_flows_of(ship, move |node| node.queue_ping(ship));
    }

    pub(crate) fn ping_for_host(&mut self, asker: Asker, ship: Ship) {
        self.with_flows_of(ship, move |node| {
            let id = FlowId { ship, opener: Opener::Us, bone: node.flows.ping_bone(ship) };
            let is_open = node.flows.table.contains_key(&id);
            if !is_open && !node.flows.has_room_for_own_flow(node.now, ship) {
                let text =
                    "there is no room for another flow; cork some, as `mesa flows` shows them";
                return node.conclude(&asker, Err(Failure::new("limit", text)));
            }
            node.queue_ping(ship);
            node.send_afresh(id);
            let last = node.flows.table.get(&id).map(|it| it.record.acked + it.queue.len() as u64);
            let awaited = node.await_done(&asker, id, last.unwrap_or(0));
            awaited.unwrap_or_else(|failure| node.conclude(&asker, Err(failure)));
        });
    }

    /// Pings are all alike, so a flow of them that has had no answer can simply start again.
    pub(super) fn drop_unanswered_pings(&mut self, id: FlowId) {
        let is_unanswered = self.flows.table.get(&id).is_some_and(|flow| flow.record.acked == 0);
        if id.opener == Opener::Us
            && is_ping_bone(id.bone)
            && is_unanswered
            && !self.is_our_sponsor(id.ship)
        {
            self.delete_flow(id, None);
        }
    }

    fn queue_ping(&mut self, ship: Ship) {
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
