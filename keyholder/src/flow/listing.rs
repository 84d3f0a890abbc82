//! Telling an operator what each flow is waiting for.

use mesa_serf_proto::host::OpenFlow;
use mesa_wire::Ship;

use super::records::Arrived;
use super::{Flow, FlowId, Opener};
use crate::node::Node;

const MAX_LISTED_FLOWS: usize = 131_072;

impl Node {
    pub(crate) fn list_flows(&mut self, ship: Option<Ship>) -> Vec<OpenFlow> {
        let ids = self.flows.ids(ship).into_iter().take(MAX_LISTED_FLOWS);
        let describe = |id: FlowId| {
            let has_keys = self.keys.peer(id.ship).is_some();
            let flow = &self.flows.table[&id];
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
        ids.map(describe).collect()
    }

    fn awaited(&self, id: FlowId, flow: &Flow, has_keys: bool) -> &'static str {
        match (flow.queue.front(), flow.arrived.values().next()) {
            (Some(_), _) if !has_keys => "keys",
            (Some(_), _) if self.records.failure.is_some() => "disk",
            (Some(_), _) if self.is_quiet(id.ship) => "peer",
            (Some(_), _) if self.unvetted_head(id).is_some() => "vetting",
            (Some(_), _) => "ack",
            (None, Some(Arrived::Pulling { .. })) => "message",
            (None, Some(_)) => "host",
            (None, None) if flow.record.is_closing => "cork",
            (None, None) => "nothing",
        }
    }
}
