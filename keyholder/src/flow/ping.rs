//! The sponsor ping: a plea that says nothing, so that a sponsor sees where it came from.

use mesa_wire::Ship;

use super::records::{FlowRecord, Queued};
use super::{FlowId, Opener, message};
use crate::node::Node;
use crate::store::Stored;

/// Far from the bones that count up from zero, so that pings never renumber a host's flows.
const PING_BONE: u64 = 4_000_000_000;

/// The ping in flight may already have been heard from an old address, so one more may wait.
const MAX_QUEUED_PINGS: usize = 2;

impl Node {
    pub(crate) fn ping(&mut self, ship: Ship) {
        let id = FlowId { ship, opener: Opener::Us, bone: PING_BONE };
        let flow = match self.flows.table.get_mut(&id) {
            Some(flow) => flow,
            None => self.flows.insert(id, FlowRecord::default()),
        };
        if flow.queue.len() >= MAX_QUEUED_PINGS {
            return;
        }
        let token = Some(flow.record.last_token.map_or(0, |token| token + 1));
        let ping = Queued { token, message: Stored::Inline(message::ping()) };
        if let Some(Err(failure)) = self.flows.reference(id).map(|flow| self.enqueue(flow, ping)) {
            tracing::warn!("cannot ping {ship}: {failure}");
        }
    }
}
