//! Which protocol our messages to each peer go in.

use mesa_serf_proto::host::{PeerProtocol, Protocol};
use mesa_wire::Ship;
use serde::{Deserialize, Serialize};

use super::Sequence;
use super::switch::Switch;
use crate::error::Result;
use crate::flow::{FlowId, Opener};
use crate::legacy::{FALLBACK_AFTER, Legacy, LegacyCx};
use crate::records::{Kind, Record};
use crate::runtime::Context;

/// Past this many, a peer's protocol is found anew each time.
const MAX_AGREEMENTS: usize = 131_072;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Agreement {
    /// What the peer's flows were first heard in, or last switched to.
    pub(crate) agreed: Option<Protocol>,
    /// The operator's choice.
    pub(crate) pin: Option<Protocol>,
    /// Whether the peer wants to stay where it is, so that no switch is offered.
    pub(super) is_declined: bool,
}

impl Record for Agreement {
    const KIND: Kind = Kind::Agreement;
    type Key = Ship;
}

/// A peer that messages wait on, and that may not speak the protocol that they went in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Responsiveness {
    /// It has answered since the timer was set.
    Answered,
    Waiting,
    /// Messages go in both protocols.
    Silent,
}

impl Legacy {
    pub(in crate::legacy) fn agreement(&self, ship: Ship) -> Agreement {
        self.ames.agreements.get(&ship).copied().unwrap_or_default()
    }

    /// The protocol that our messages to a ship go in.
    pub(crate) fn protocol(&self, ship: Ship) -> Protocol {
        let Agreement { pin, agreed, .. } = self.agreement(ship);
        pin.or(agreed).unwrap_or(Protocol::Mesa)
    }

    pub(crate) fn list_protocols(&self) -> impl Iterator<Item = PeerProtocol> {
        let agreements = self.ames.agreements.iter();
        agreements.map(|(&ship, it)| PeerProtocol { ship, agreed: it.agreed, pin: it.pin })
    }
}

impl LegacyCx<'_> {
    pub(crate) fn pin_protocol(&mut self, ship: Ship, pin: Option<Protocol>) -> Result<()> {
        if pin == Some(Protocol::Legacy) && !self.legacy.is_on {
            bail!(LegacyOff, "the legacy protocols are off; run the node without --no-legacy");
        }
        let has_changed = self.legacy.agreement(ship).pin != pin;
        if !self.put_agreement(
            ship,
            Agreement { pin, is_declined: false, ..self.legacy.agreement(ship) },
        ) {
            bail!(Limit, "the node already keeps the protocols of {MAX_AGREEMENTS} peers");
        }
        self.offer_switch(ship);
        if has_changed {
            self.flows().restart_flows(Some(ship));
            self.reads().restart_reads(Some(ship));
        }

        Ok(())
    }

    /// A peer has sent or asked for a new message in `protocol`.
    pub(super) fn note_spoken(&mut self, ship: Ship, protocol: Protocol) {
        match (self.legacy.agreement(ship).agreed, protocol) {
            (None, _) => self.agree(ship, protocol, false),
            (Some(Protocol::Mesa), Protocol::Legacy) => {
                // Our messages may be going unheard, so they need a timer that they did not have.
                self.contact(ship).has_spoken_ames = true;
                self.watch_for_silence(ship);
            }
            _ => {}
        }
    }

    /// A peer has answered one of our messages in `protocol`.
    pub(super) fn note_answered(&mut self, ship: Ship, protocol: Protocol) {
        let doubt = self.legacy.ames.doubts.get_mut(&ship);
        let doubt = doubt.map(|(doubt, _)| std::mem::replace(doubt, Responsiveness::Answered));
        if doubt.is_some() && protocol == Protocol::Mesa {
            self.contact(ship).has_spoken_ames = false;
        }
        let Agreement { agreed, pin, .. } = self.legacy.agreement(ship);
        if agreed.is_none()
            || doubt == Some(Responsiveness::Silent) && pin.is_none() && agreed != Some(protocol)
        {
            self.agree(ship, protocol, false);
        }
    }

    /// Does what Ames must for a flow's next message, and returns whether Mesa carries it too.
    pub(super) fn send_next_in_ames(&mut self, id: FlowId) -> bool {
        let Some(flow) = self.flows.glance(id).filter(|_| self.legacy.is_on) else {
            self.legacy.ames.pushes.remove(&Sequence::Explanations(id));
            return true;
        };
        let Agreement { agreed, pin, is_declined } = self.legacy.agreement(id.ship);
        let switch = flow.next.and_then(|queued| Switch::real(&queued.message));
        let chosen = switch.map(Switch::leaves).or(pin).or(agreed).unwrap_or(Protocol::Mesa);
        let is_corked = id.opener == Opener::Them && flow.is_closing;
        if is_corked && chosen == Protocol::Legacy && flow.ackable == flow.heard {
            // A nack must still be repeatable, and its explanation is still owed.
            if self.legacy.ames.explanations.get(&id).is_some_and(|held| held.is_owed()) {
                self.when_durable(move |cx| cx.push_explanation(id));
            } else {
                self.flows().finish_peers_cork(id);
            }
            return false;
        }
        let may_fall_back = flow.next.is_some()
            && (switch.is_some()
                || pin.is_none()
                    && (agreed != Some(Protocol::Mesa) || self.contact(id.ship).has_spoken_ames));
        if may_fall_back {
            self.watch_for_silence(id.ship);
        }
        let in_both = may_fall_back
            && matches!(self.legacy.ames.doubts.get(&id.ship), Some((Responsiveness::Silent, _)));
        if chosen == Protocol::Legacy || in_both {
            let may_upgrade = pin.is_none() && !is_declined;
            self.push_message(id, chosen == Protocol::Mesa || may_upgrade);
        }
        if self.legacy.ames.explanations.contains_key(&id) {
            self.when_durable(move |cx| cx.push_explanation(id));
        }
        chosen == Protocol::Mesa || in_both
    }

    /// Moves a peer's flows to `protocol`, once the present event has been handled.
    pub(super) fn agree(&mut self, ship: Ship, protocol: Protocol, is_declined: bool) {
        let old = self.legacy.agreement(ship);
        if !self.put_agreement(ship, Agreement { agreed: Some(protocol), is_declined, ..old }) {
            return;
        }
        if protocol == Protocol::Legacy {
            self.contact(ship).answers_mesa = false;
        }
        if old.agreed == Some(Protocol::Legacy) && protocol == Protocol::Mesa {
            // Real ships number their explanations from 1 again when they come back to Ames.
            self.flows.ids(Some(ship)).into_iter().for_each(|id| self.forget_explanations(id));
        }
        let doubt = self.legacy.ames.doubts.get_mut(&ship);
        let doubt = doubt.map(|(doubt, _)| std::mem::replace(doubt, Responsiveness::Answered));
        let was_in_use = old.pin.or(old.agreed).unwrap_or(Protocol::Mesa);
        if was_in_use != old.pin.unwrap_or(protocol)
            || doubt == Some(Responsiveness::Silent)
            || is_declined && !old.is_declined
        {
            self.defer(move |cx| cx.flows().restart_flows(Some(ship)));
        }
        self.offer_switch_soon(ship);
    }

    /// A peer has nacked our offer, so what was held back for an upgrade goes as it is.
    pub(super) fn note_declined(&mut self, ship: Ship) {
        tracing::info!("{ship} declines to switch protocols");
        self.put_agreement(ship, Agreement { is_declined: true, ..self.legacy.agreement(ship) });
        self.defer(move |cx| {
            cx.flows.ids(Some(ship)).into_iter().for_each(|id| cx.flows().send_next(id));
        });
    }

    /// Returns whether there was room.
    fn put_agreement(&mut self, ship: Ship, agreement: Agreement) -> bool {
        let agreements = &mut self.legacy.ames.agreements;
        if agreement == Agreement::default() {
            agreements.remove(&ship);
            self.runtime.remove::<Agreement>(&ship);
        } else if agreements.len() >= MAX_AGREEMENTS && !agreements.contains_key(&ship) {
            return false;
        } else if agreements.insert(ship, agreement) != Some(agreement) {
            self.runtime.put(&ship, &agreement);
        }
        self.reads.divert(ship, agreement.pin == Some(Protocol::Legacy));
        true
    }

    pub(super) fn void_agreements(&mut self, only: Option<Ship>) {
        let ships =
            self.legacy.list_protocols().filter(|peer| only.is_none_or(|only| only == peer.ship));
        for PeerProtocol { ship, pin, .. } in ships.collect::<Vec<_>>() {
            self.contact(ship).answers_mesa = false;
            self.put_agreement(ship, Agreement { pin, ..Agreement::default() });
        }
    }

    /// One timer for each peer, however many messages wait on it.
    fn watch_for_silence(&mut self, ship: Ship) {
        if !self.legacy.ames.doubts.contains_key(&ship) {
            self.check_silence_later(ship, Responsiveness::Waiting);
        }
    }

    fn check_silence_later(&mut self, ship: Ship, doubt: Responsiveness) {
        let timer = self.after(FALLBACK_AFTER, move |cx| {
            let mut ids = cx.flows.ids(Some(ship));
            ids.retain(|id| cx.flows.glance(*id).is_some_and(|flow| flow.next.is_some()));
            let Some((old, _)) = cx.legacy.ames.doubts.remove(&ship).filter(|_| !ids.is_empty())
            else {
                return;
            };
            let new = if old == Responsiveness::Answered {
                Responsiveness::Waiting
            } else {
                Responsiveness::Silent
            };
            cx.check_silence_later(ship, new);
            if old == Responsiveness::Waiting {
                ids.into_iter().for_each(|id| cx.flows().send_next(id));
            }
        });
        self.legacy.ames.doubts.insert(ship, (doubt, timer));
    }
}
