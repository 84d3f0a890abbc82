//! Telling an operator what each flow is waiting for.

use mesa_serf_proto::host::OpenFlow;
use mesa_wire::Ship;

use super::bones::is_ping_bone;
use super::records::Arrived;
use super::{Flow, FlowCx, FlowId, Opener};

const MAX_LISTED_FLOWS: usize = 131_072;

impl FlowCx<'_> {
    pub(crate) fn list_flows(&mut self, ship: Option<Ship>) -> Vec<OpenFlow> {
        // A flow of pings is never closed, and is no one's concern while it is idle.
        let flows = self.flows.table.range(FlowId::range(ship));
        let listed = flows.filter(|(id, flow)| !is_ping_bone(id.bone) || !flow.queue.is_empty());
        let ids = Vec::from_iter(listed.map(|(&id, _)| id).take(MAX_LISTED_FLOWS));
        let describe = |id: FlowId| {
            let has_keys = self.keys.peer(id.ship).is_some();
            let flow = &self.flows.table[id];
            OpenFlow {
                ship: id.ship,
                bone: id.bone,
                ours: id.opener == Opener::Us,
                name: flow.record.name.clone(),
                queued: flow.queue.len() as u64,
                arrived: flow.arrived.len() as u64,
                awaits: self.awaited(id, flow, has_keys).to_owned(),
            }
        };
        ids.into_iter().map(describe).collect()
    }

    fn awaited(&self, id: FlowId, flow: &Flow, has_keys: bool) -> &'static str {
        match (flow.queue.front(), flow.arrived.values().next()) {
            (Some(_), _) if !has_keys => "keys",
            (Some(_), _) if self.runtime.is_stuck() => "disk",
            (Some(_), _) if self.routes.is_quiet(id.ship) => "peer",
            (Some(_), _) if self.unvetted_head(id).is_some() => "vetting",
            (Some(_), _) => "ack",
            (None, Some(Arrived::Pulling { .. })) => "message",
            (None, Some(_)) => "host",
            (None, None) if flow.record.is_closing => "cork",
            (None, None) => "nothing",
        }
    }
}
