//! Boons for a comet that may never be back. They stop asking after an hour, and go on when there
//! is another, or the comet is heard. So a comet that returns makes itself heard.

use std::collections::BTreeMap;
use std::time::Duration;

use mesa_wire::lockstep::LEAF_BYTES;
use mesa_wire::{Rank, Ship};

use super::carrier::FlowNews;
use super::receipts::{Fate, GREETING_NUMBER};
use super::{Flow, FlowCx, FlowId, Opener};
use crate::read::Plan;
use crate::runtime::{Context, Then};

/// How long a flow may go with no new boon and no word from its comet.
pub(crate) const LONG_GONE: Duration = Duration::from_secs(3600);
const REVIEW_INTERVAL: Duration = Duration::from_secs(600);
/// A ship that does not know our claims never answers a greeting.
const GREETING_LIFETIME: Duration = Duration::from_secs(120);

impl FlowCx<'_> {
    /// Has the ships that may hold boons for this comet send them.
    pub(crate) fn greet_peers(&mut self) {
        if self.keys.ship().rank() != Rank::Comet {
            return;
        }
        let opened = self.flows.names.iter().map(|(&(ship, _), &bone)| (ship, bone));
        for (ship, bone) in BTreeMap::from_iter(opened) {
            let id = FlowId { ship, opener: Opener::Us, bone };
            let Some(source) = self.claim_source(id, GREETING_NUMBER, &[0; 32], Fate::Free) else {
                continue;
            };
            let plan = Plan::to_memory(source, LEAF_BYTES as u64).question();
            self.reads().read_for(GREETING_LIFETIME, plan, Then::nothing());
        }
    }

    pub(super) fn rouse_flows(&mut self, ship: Ship) {
        self.flows.ids(Some(ship)).into_iter().for_each(|id| self.rouse(id));
    }

    /// A flow has a new message, or its peer has been heard.
    pub(super) fn rouse(&mut self, id: FlowId) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        if flow.active_at.replace(self.now).is_none() {
            self.send_afresh(id);
        }
        self.review_later(id);
    }

    /// Starts a flow's next message again, in case it has stopped asking.
    pub(crate) fn send_afresh(&mut self, id: FlowId) {
        self.stop_sending(id);
        self.tell_carrier(FlowNews::Active(id.ship));
        self.send_next(id);
    }

    pub(super) fn review_later(&mut self, id: FlowId) {
        if self.flows.table.get(&id).is_some_and(|flow| flow.may_sleep(id)) {
            let review = Self::later(|cx| cx.review_boons());
            self.flows.dormancy_review.set(self.runtime, REVIEW_INTERVAL, review);
        }
    }

    fn review_boons(&mut self) {
        for id in self.flows.ids(None) {
            let is_due =
                |flow: &&mut Flow| flow.active_at.is_some_and(|at| self.now - at >= LONG_GONE);
            match self.flows.table.get_mut(&id).filter(is_due) {
                Some(flow) if flow.may_sleep(id) => {
                    flow.active_at = None;
                    self.stop_sending(id);
                    self.send_next(id);
                }
                _ => self.review_later(id),
            }
        }
    }
}

impl Flow {
    fn may_sleep(&self, id: FlowId) -> bool {
        let is_comets = id.opener == Opener::Them && id.ship.rank() == Rank::Comet;
        is_comets && self.active_at.is_some() && !self.queue.is_empty()
    }
}
