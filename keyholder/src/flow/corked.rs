//! Flows that a peer has corked, until it is known to have the ack. Only Mesa says so.
//!
//! Such a flow is forgotten at once. Only the number of its cork is kept, in case the ack was lost
//! and the cork comes again in Mesa.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{FlowCx, FlowId};
use crate::records::{Database, Kind, Record};

const MAX_CORKS: usize = 4096;

#[derive(Default)]
pub(super) struct Corked {
    corks: BTreeMap<FlowId, Cork>,
    by_order: BTreeMap<u64, FlowId>,
}

#[derive(Serialize, Deserialize)]
struct Cork {
    order: u64,
    number: u64,
}

impl Record for Cork {
    const KIND: Kind = Kind::Cork;
    type Key = FlowId;
}

impl Corked {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let corks: BTreeMap<_, _> = database.all::<Cork>()?.into_iter().collect();
        Ok(Self { by_order: corks.iter().map(|(&id, cork)| (cork.order, id)).collect(), corks })
    }
}

impl FlowCx<'_> {
    /// Whether this message is the cork that ended a forgotten flow.
    pub(super) fn was_cork(&self, id: FlowId, number: u64) -> bool {
        self.flows.corked.corks.get(&id).is_some_and(|cork| cork.number == number)
    }

    pub(crate) fn finish_peers_cork(&mut self, id: FlowId) {
        let Some(number) = self.flows.table.get(&id).map(|flow| flow.ackable) else { return };
        self.delete_flow(id, None);
        self.close_bone(id.ship, id.bone);
        self.remember_cork(id, number);
    }

    pub(super) fn remember_cork(&mut self, id: FlowId, number: u64) {
        self.forget_corks(id..=id);
        let Corked { corks, by_order } = &mut self.flows.corked;
        let order = by_order.last_key_value().map_or(0, |(order, _)| order + 1);
        self.runtime.put(&id, &Cork { order, number });
        corks.insert(id, Cork { order, number });
        by_order.insert(order, id);
        if let Some(&oldest) = by_order.values().next().filter(|_| corks.len() > MAX_CORKS) {
            self.forget_corks(oldest..=oldest);
        }
    }

    pub(super) fn forget_corks(&mut self, ids: RangeInclusive<FlowId>) {
        let Corked { corks, by_order } = &mut self.flows.corked;
        for (id, cork) in corks.extract_if(ids, |_, _| true) {
            by_order.remove(&cork.order);
            self.runtime.remove::<Cork>(&id);
        }
    }
}
