//! The pleas that move two ships from one protocol to the other: `%ahoy` and `%back`.

use std::sync::LazyLock;
use std::time::Duration;

use mesa_serf_proto::host::Protocol;
use mesa_wire::{Noun, Ship};

use super::agreement::Agreement;
use crate::flow::carrier::{Arrived, Queued};
use crate::flow::message::{self, PeerMessage};
use crate::flow::{FlowId, Opener};
use crate::legacy::LegacyCx;
use crate::runtime::Context;
use crate::store::Stored;

/// First contact settles before a switch is offered.
const OFFER_DELAY: Duration = Duration::from_secs(2);

/// No plea to switch has a longer jam, so longer ones need not be decoded.
const MAX_PLEA_BYTES: usize = 96;

static PLEAS: LazyLock<[(Switch, Vec<u8>); 2]> =
    LazyLock::new(|| [Switch::Ahoy, Switch::Back].map(|switch| (switch, switch.plea())));

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Switch {
    Ahoy,
    Back,
}

impl Switch {
    /// The switch that a message of ours makes, whether the node or a host sends it.
    pub(super) fn real(message: &Stored) -> Option<Self> {
        let Stored::Inline(jam) = message else { return None };
        PLEAS.iter().find(|(_, plea)| plea == jam).map(|&(switch, _)| switch)
    }

    /// The protocol that it leaves, and is sent in.
    pub(super) fn leaves(self) -> Protocol {
        if self == Self::Ahoy { Protocol::Legacy } else { Protocol::Mesa }
    }

    fn to(self) -> Protocol {
        if self == Self::Ahoy { Protocol::Mesa } else { Protocol::Legacy }
    }

    /// The one segment of its path, and its payload.
    fn words(self) -> (&'static str, Noun) {
        let (segment, tag) = if self == Self::Ahoy { ("mesa-2", "ahoy") } else { ("ames", "back") };
        (segment, Noun::cell(tag, Noun::NULL))
    }

    fn plea(self) -> Vec<u8> {
        let (segment, payload) = self.words();
        message::jam("plea", Noun::tuple([Noun::NULL, Noun::list([segment]), payload]))
    }
}

impl LegacyCx<'_> {
    /// Answers a flow's next plea if it is about switching, and returns whether it was.
    pub(super) fn take_switch(&mut self, id: FlowId, number: u64) -> bool {
        let plea = match self.flows.glance(id).and_then(|flow| flow.arrived.get(&number)) {
            Some(Arrived::Inline(jam)) if jam.len() <= MAX_PLEA_BYTES => Noun::cue(jam).ok(),
            _ => None,
        };
        let Some(PeerMessage::Plea { vane, path, payload }) =
            plea.as_ref().and_then(PeerMessage::parse)
        else {
            return false;
        };
        let is_it = |switch: &Switch| vane.bytes().is_empty() && payload == switch.words().1;
        let Some(switch) = [Switch::Ahoy, Switch::Back].into_iter().find(is_it) else {
            return false;
        };
        let segment = switch.words().0;
        let is_dry_run = path == Noun::list(["test", segment]);
        if !is_dry_run && path != Noun::list([segment]) {
            self.flows().refuse(
                id,
                "version",
                &format!("the only version spoken here is {segment}"),
            );
        } else if self.legacy.agreement(id.ship).pin == Some(switch.leaves()) {
            self.flows().refuse(
                id,
                "pinned",
                "the operator has pinned this peer to the other protocol",
            );
        } else if switch == Switch::Back && !self.legacy.is_on {
            self.flows().refuse(id, "legacy-off", "the legacy protocols are turned off here");
        } else {
            // The switch is in the same commit as its ack.
            if !is_dry_run {
                self.agree(id.ship, switch.to(), switch == Switch::Back);
            }
            self.flows().process(id, None);
        }
        true
    }

    /// One of our messages has been answered, and may have been a switch.
    pub(super) fn finish_switch(&mut self, id: FlowId, message: &Stored, is_nack: bool) {
        let Some(switch) = Switch::real(message).filter(|_| id.opener == Opener::Us) else {
            return;
        };
        let is_own = self.flows.glance(id).is_some_and(|flow| !flow.is_named);
        if !is_nack {
            // A host that goes back by its own plea does not want the node to undo that.
            self.agree(id.ship, switch.to(), !is_own && switch == Switch::Back);
        } else if switch.to() == self.legacy.agreement(id.ship).pin.unwrap_or(Protocol::Mesa) {
            self.note_declined(id.ship);
        }
        if let Some(flow) = self.flows.glance(id).filter(|_| is_own).map(|it| it.reference) {
            self.defer(move |cx| cx.flows().cork_own(flow));
        }
    }

    /// Makes the offers that a stop cut short.
    pub(crate) fn resume_switches(&mut self) {
        for ship in self.legacy.ames.agreements.keys().copied().collect::<Vec<_>>() {
            self.offer_switch_soon(ship);
        }
    }

    pub(super) fn offer_switch_soon(&mut self, ship: Ship) {
        if self.wanted_switch(ship).is_some() {
            self.offer_switch_after(OFFER_DELAY, ship);
        }
    }

    fn offer_switch_after(&mut self, delay: Duration, ship: Ship) {
        let offer = Self::later(move |cx| {
            cx.legacy.ames.offers.remove(&ship);
            cx.offer_switch(ship);
        });
        self.legacy.ames.offers.entry(ship).or_default().set(self.runtime, delay, offer);
    }

    /// Asks a peer to move to the protocol that we want, unless it is there or is being asked.
    pub(super) fn offer_switch(&mut self, ship: Ship) {
        // A ship that is away is not worth a recall.
        let Some(switch) = self.wanted_switch(ship).filter(|_| !self.flows.may_be_away(ship))
        else {
            return;
        };
        let ours = self.flows.ids(Some(ship)).into_iter().filter(|id| id.opener == Opener::Us);
        let is_offer = |queued: &Queued| Switch::real(&queued.message).is_some();
        if ours.filter_map(|id| self.flows.glance(id)?.next).any(is_offer)
            || !self.flows.has_room_for_own_flow(self.now, ship)
        {
            return self.offer_switch_after(4 * OFFER_DELAY, ship);
        }
        self.flows().send_own(ship, switch.plea());
    }

    fn wanted_switch(&self, ship: Ship) -> Option<Switch> {
        let Agreement { agreed, pin, is_declined } = self.legacy.agreement(ship);
        let switch = if pin == Some(Protocol::Legacy) { Switch::Back } else { Switch::Ahoy };
        (self.legacy.is_on && !is_declined && agreed == Some(switch.leaves())).then_some(switch)
    }
}
