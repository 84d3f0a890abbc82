//! The ping: a plea that says nothing, so that a sponsor sees where it came from, or a host sees
//! that a ship answers.

use mesa_wire::Ship;

use super::bones::is_ping_bone;
use super::records::Queued;
use super::{FlowCx, FlowId, Flows, Opener, message};
use crate::runtime::Asker;
use crate::store::Stored;

/// The ping in flight may already have been heard from an old address, so one more may wait.
const MAX_QUEUED_PINGS: usize = 2;

impl Flows {
    fn ping_flow(&self, ship: Ship) -> FlowId {
        FlowId { ship, opener: Opener::Us, bone: self.ping_bone(ship) }
    }
}

impl FlowId {
    fn is_our_pings(self) -> bool {
        self.opener == Opener::Us && is_ping_bone(self.bone)
    }
}

impl FlowCx<'_> {
    pub(crate) fn ping(&mut self, ship: Ship) {
        self.with_flows_of(ship, move |cx| cx.queue_ping(ship));
    }

    pub(crate) fn ping_if_kept(&mut self, sponsor: Ship) {
        if self.routes.is_kept(sponsor) {
            self.ping(sponsor);
        }
    }

    pub(crate) fn ping_for_host(&mut self, asker: Asker, ship: Ship) {
        self.with_flows_of(ship, move |cx| {
            let id = cx.flows.ping_flow(ship);
            let is_open = cx.flows.table.contains_key(&id);
            if !is_open && !cx.flows.has_room_for_own_flow(cx.now, ship) {
                return cx.runtime.conclude(
                    &asker,
                    Err(failure!(
                        Limit,
                        "there is no room for another flow; cork some, as `mesa flows` shows them"
                    )),
                );
            }
            cx.queue_ping(ship);
            cx.send_afresh(id);
            let last = cx.flows.table.get(&id).map(|it| it.last_number());
            let awaited = cx.await_done(&asker, id, last.unwrap_or(0));
            awaited.unwrap_or_else(|failure| cx.runtime.conclude(&asker, Err(failure)));
        });
    }

    /// Pings are all alike, so a flow of them that has had no answer can simply start again.
    pub(super) fn drop_unanswered_pings(&mut self, id: FlowId) {
        let is_unanswered = self.flows.table.get(&id).is_some_and(|flow| flow.record.acked == 0);
        if id.is_our_pings() && is_unanswered && !self.keys.is_our_sponsor(id.ship) {
            self.delete_flow(id, None);
        }
    }

    fn queue_ping(&mut self, ship: Ship) {
        let id = self.flows.ping_flow(ship);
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
        if id.is_our_pings() && id != self.flows.ping_flow(id.ship) {
            self.delete_flow(id, None);
        }
    }
}
