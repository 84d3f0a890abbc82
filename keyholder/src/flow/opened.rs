//! What hosts ask of the flows that we open: pleas, their boons, and cork.

use mesa_serf_proto::host::{Content, FlowName, Reply, Wait};
use mesa_wire::{Noun, Rank};

use super::outcomes::Outcome;
use super::outgoing::closed;
use super::records::Queued;
use super::{
    FlowCx, FlowId, FlowRef, Lineup, MAX_FLOWS_WITH_ONE_SHIP, MAX_OWN_FLOWS, Opener, message,
};
use crate::error::{Cause, Failure, Result};
use crate::runtime::{Asker, Context};

/// How many requests may wait for the ack of one plea.
const MAX_WAITERS: usize = 16;

impl FlowCx<'_> {
    pub(crate) fn send_plea(
        &mut self,
        asker: Asker,
        name: FlowName,
        token: u128,
        address: [Noun; 2],
        payload: Content,
    ) {
        let intake = self.store.intake(&asker, message::plea_items(address), payload);
        let lineup = Lineup::Pleas(name.ship, name.name.clone());
        let admit = move |cx: &mut FlowCx, asker: &Asker| cx.admit_plea(asker, name, token);
        self.line_up(asker, lineup, token, intake, admit, |cx, asker, id, number| {
            if let Err(failure) = cx.await_done(&asker, id, number) {
                cx.runtime.conclude(&asker, Err(failure));
            }
        });
    }

    pub(crate) fn resume_flow(&mut self, asker: Asker, name: &FlowName) -> Result<()> {
        let id = self.named_flow(name).ok_or_else(|| self.no_such_flow(name))?;
        self.runtime.reply(&asker, Reply::Okay);
        self.flows.table[id].listener = None;
        self.listen(asker, id);
        Ok(())
    }

    pub(crate) fn confirm_boons(&mut self, name: &FlowName, number: u64) -> Result<()> {
        let id = self.named_flow(name).ok_or_else(|| self.no_such_flow(name))?;
        let heard = self.flows.table[id].ackable;
        if number > heard {
            bail!(Number, "only {heard} boons have come on that flow");
        }
        self.drop_arrived(id, ..=number);
        Ok(())
    }

    pub(crate) fn cork(&mut self, asker: Asker, name: FlowName) {
        self.in_turn(Lineup::Pleas(name.ship, name.name.clone()).turnstile(), move |cx, _turn| {
            if let Err(failure) = cx.queue_cork(&asker, &name) {
                cx.runtime.conclude(&asker, Err(failure));
            }
        });
    }

    pub(crate) fn abandon(&mut self, asker: Asker, name: FlowName) {
        self.in_turn(Lineup::Pleas(name.ship, name.name.clone()).turnstile(), move |cx, _turn| {
            match cx.named_flow(&name) {
                Some(id) => {
                    let text = "the flow was ended by force; a plea that was being sent may have been delivered";
                    cx.end_sending(id, &message::error("abandoned", text));
                    cx.delete_flow(id, None);
                    cx.runtime.okay_when_durable(asker);
                }
                None => cx.runtime.conclude(&asker, Err(cx.no_such_flow(&name))),
            }

        });
    }

    /// The peer has answered our cork.
    pub(super) fn finish_cork(&mut self, id: FlowId, waiters: Vec<Asker>, error: Option<Noun>) {
        self.delete_flow(id, None);
        self.announce_gone(id);
        self.when_durable(move |cx| {
            waiters
                .iter()
                .for_each(|asker| cx.runtime.reply(asker, Reply::Done { error: error.clone() }))
        });
    }

    fn queue_cork(&mut self, asker: &Asker, name: &FlowName) -> Result<()> {
        // A flow that can send nothing cannot tell the peer, and so just ends here.
        if let Some(id) = self.named_flow(name) {
            if self.is_held_by_vetting(id) {
                let text = "the flow was corked before its peer showed that this pier is not out of date; the plea was not sent";
                self.end_sending(id, &message::error("out-of-date", text));
            }
            let flow = self.flows.table.get(&id);
            if flow.is_some_and(|it| it.record.is_closing && it.queue.is_empty()) {
                self.delete_flow(id, None);
            }
        }
        let Some(reference) = self.named_flow(name).and_then(|id| self.flows.reference(id)) else {
            let failure = self.no_such_flow(name);
            if failure.cause != Cause::Closed {
                return Err(failure);
            }
            let asker = asker.clone();
            self.runtime.okay_when_durable(asker.clone());
            self.when_durable(move |cx| cx.runtime.reply(&asker, Reply::Done { error: None }));
            return Ok(());
        };
        let closing = self.flows.find(reference).filter(|flow| flow.record.is_closing);
        let number = match closing.map(|flow| flow.last_number()) {
            Some(number) => {
                if self.flows.is_patient(self.keys, reference.id) {
                    self.send_afresh(reference.id);
                }
                number
            }
            None => self.enqueue(reference, Queued::cork())?,
        };
        self.await_done(asker, reference.id, number)?;
        self.runtime.okay_when_durable(asker.clone());
        Ok(())
    }

    /// The flow on which to send a plea, or `None` if its token has been sent before.
    fn admit_plea(&mut self, asker: &Asker, name: FlowName, token: u128) -> Result<Option<FlowId>> {
        let retired = self.flows.retired.get(&(name.ship, name.name.clone()));
        if let Some(retired) = retired.filter(|retired| token <= retired.last_token) {
            let outcome = retired.last_outcome.as_ref().filter(|outcome| outcome.covers(token));
            let reply = done(outcome.ok_or_else(|| self.no_such_flow(&name))?);
            self.runtime.reply(asker, reply);
            return Ok(None);
        }
        let id = self.named_flow(&name).map_or_else(|| self.open_flow(name), Ok)?;
        self.listen(asker.clone(), id);
        let Some(flow) =
            self.flows.table.get(&id).filter(|flow| Some(token) <= flow.record.last_token)
        else {
            return Ok(Some(id));
        };
        let order = |queued: &Queued| (queued.token.is_none(), queued.token.unwrap_or(0));
        if let Ok(index) = flow.queue.binary_search_by_key(&(false, token), order) {
            self.await_done(asker, id, flow.record.acked + 1 + index as u64)?;
            return Ok(None);
        }
        let forgotten = || {
            failure!(
                Token,
                "that token is below the flow's latest, and was either never sent or answered too long ago"
            )
        };
        let reply = done(flow.outcomes.find(token).ok_or_else(forgotten)?);
        self.runtime.reply(asker, reply);
        Ok(None)
    }

    fn open_flow(&mut self, FlowName { ship, name }: FlowName) -> Result<FlowId> {
        if !self.flows.has_room_for_own_flow(self.now, ship) {
            bail!(
                Limit,
                "the limit is {MAX_FLOWS_WITH_ONE_SHIP} open flows with one ship, or its share of {MAX_OWN_FLOWS}; cork some, as `mesa flows` shows them"
            );
        }
        Ok(self.add_flow(FlowName { ship, name }).id)
    }

    pub(super) fn add_flow(&mut self, FlowName { ship, name }: FlowName) -> FlowRef {
        let id = FlowId { ship, opener: Opener::Us, bone: self.take_bone(ship) };
        let flow = self.add_own_flow(id, Some(name));
        self.save_flow(id);
        flow
    }

    pub(super) fn await_done(&mut self, asker: &Asker, id: FlowId, number: u64) -> Result<()> {
        let waiters =
            self.flows.table.get_mut(&id).ok_or_else(closed)?.waiters.entry(number).or_default();
        if waiters.len() >= MAX_WAITERS {
            bail!(Limit, "{MAX_WAITERS} requests already wait for that plea; cancel some");
        }
        waiters.push(asker.clone());
        if id.ship.rank() != Rank::Comet
            && self.runtime.has_greeted(asker.host)
            && self.keys.peer(id.ship).is_none()
        {
            let text = format!(
                "waiting for the keys of {}, which are unknown; supply them with `mesa peer add`",
                id.ship
            );
            self.runtime.reply(asker, Reply::Waiting { reason: Wait::Keys, text });
        }
        self.runtime.warn_of_disk(asker);
        Ok(())
    }

    /// A flow's boons go to its latest request. A new host gets again all that are not confirmed.
    fn listen(&mut self, asker: Asker, id: FlowId) {
        let (flow, host) = (&mut self.flows.table[id], asker.host);
        if flow.listener.replace(asker).is_none_or(|earlier| earlier.host != host) {
            flow.offered = 0;
        }
        self.offer(id);
    }

    fn named_flow(&self, name: &FlowName) -> Option<FlowId> {
        let bone = *self.flows.names.get(&(name.ship, name.name.clone()))?;
        Some(FlowId { ship: name.ship, opener: Opener::Us, bone })
    }

    fn no_such_flow(&self, name: &FlowName) -> Failure {
        match self.flows.retired.get(&(name.ship, name.name.clone())) {
            Some(retired) if retired.by_breach => {
                failure!(Breach, "a breach voided that flow; open a new one")
            }
            Some(_) => closed(),
            None => failure!(
                UnknownFlow,
                "there is no flow of that name with {}; a plea opens one",
                name.ship
            ),
        }
    }
}

fn done(outcome: &Outcome) -> Reply {
    Reply::Done { error: outcome.error.as_deref().and_then(|jam| Noun::cue(jam).ok()) }
}
