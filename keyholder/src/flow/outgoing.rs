//! Our messages on a flow: durable before they are sent, and kept until they are acked.

use std::mem::replace;

use mesa_serf_proto::host::{Notice, Reply};
use mesa_wire::{Noun, Ship};

use super::carrier::FlowNews;
use super::records::Queued;
use super::{FlowCx, FlowId, FlowRef, Lineup, Opener, Sending};
use crate::error::{Cause, Failure, Result};
use crate::runtime::{Asker, Context, Turn};
use crate::store::{INLINE_BYTES, Intake};

/// Boons are backing up when this many wait for a quiet peer, or this many for any.
const CLOG_IF_QUIET: usize = 5;
const CLOG: usize = 1024;

impl FlowCx<'_> {
    /// Adds a host's message to a flow, after all that the host sent before it. `admit` picks the
    /// flow, or deals with a message that needs no sending; `queued` hears the message's number.
    pub(super) fn line_up(
        &mut self,
        asker: Asker,
        lineup: Lineup,
        token: u128,
        mut intake: Intake,
        admit: impl FnOnce(&mut FlowCx, &Asker) -> Result<Option<FlowId>> + Send + 'static,
        queued: fn(&mut FlowCx, Asker, FlowId, u64),
    ) {
        let (turnstile, held_bytes) = (lineup.turnstile(), intake.held_bytes);
        let held = self.runtime.hold(held_bytes);
        let ship = match &lineup {
            Lineup::Pleas(ship, _) | Lineup::Boons(FlowId { ship, .. }) => *ship,
        };
        let take_in = move |cx: &mut FlowCx, turn: Turn| {
            let host = asker.host;
            let admitted = cx.check_order(&lineup, host, token).and_then(|()| admit(cx, &asker));
            let end = move |cx: &mut FlowCx, failure: Option<Failure>, asker: &Asker| {
                if let Some(failure) = failure {
                    if matches!(failure.cause, Cause::Clog | Cause::Disk) {
                        cx.flows.refusals.entry(lineup).or_insert((host, token));
                    }
                    cx.runtime.conclude(asker, Err(failure));
                }
                drop((held, turn));
            };
            let flow = match admitted.and_then(|id| id.map(|id| cx.check_room(id)).transpose()) {
                Ok(Some(flow)) => flow,
                other => return end(cx, other.err(), &asker),
            };
            let bytes = if held_bytes == 0 { INLINE_BYTES } else { held_bytes };
            intake.is_filed = !cx.flows.queued.has_memory_for(cx.now, ship, bytes);
            let cipher = cx.cipher_of_next(flow.id);
            let enqueue = Self::then(move |cx, stored: Result<_, _>| {
                let number = stored
                    .and_then(|message| cx.enqueue(flow, Queued { token: Some(token), message }));
                if let Ok(number) = number {
                    queued(cx, asker.clone(), flow.id, number);
                }
                end(cx, number.err(), &asker);
            });
            cx.store().store_value(intake, cipher, enqueue);
        };
        self.in_turn(turnstile, move |cx, turn| cx.with_flows_of(ship, |cx| take_in(cx, turn)));
    }

    /// Puts a message at the end of a flow's queue, and returns its number.
    pub(super) fn enqueue(&mut self, flow: FlowRef, queued: Queued) -> Result<u64> {
        let Some(found) = self.flows.find(flow).filter(|found| !found.record.is_closing) else {
            self.store().discard_stored(queued.message);
            return Err(closed());
        };
        found.record.last_token = queued.token.or(found.record.last_token);
        found.record.is_closing = queued.token.is_none();
        found.queue.push_back(queued.clone());
        let number = found.last_number();
        self.flows.queued.add(self.now, flow.id.ship, &queued);
        self.store().keep(&queued.message);
        self.runtime.put(&(flow.id, number), &queued);
        self.save_flow(flow.id);
        self.note_numbered(flow.id, number);
        self.send_when_durable(flow, number);
        self.rouse(flow.id);
        self.check_clog(flow.id);
        Ok(number)
    }

    /// The peer has answered the first message in the queue.
    pub(crate) fn settle(&mut self, id: FlowId, error: Option<Noun>) {
        if !self.believes(id, &error) {
            return;
        }
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        let Some(queued) = flow.queue.pop_front() else { return };
        flow.record.acked += 1;
        flow.is_clogged &= !flow.queue.is_empty();
        flow.active_at = Some(self.now);
        let number = flow.record.acked;
        flow.sending = Sending::Idle;
        let waiters = flow.waiters.remove(&number).unwrap_or_default();
        if let Some(token) = queued.token.filter(|_| id.opener == Opener::Us) {
            flow.outcomes.add(
                id,
                token..=token,
                error.as_ref().map(Noun::jam),
                self.runtime.records(),
            );
        }
        let is_cork = queued.token.is_none();
        self.flows.queued.note_acked(self.now, id.ship);
        self.flows.counts(id).progress(self.now, id.ship);
        self.review_later(id);
        self.tell_carrier(FlowNews::Settled {
            id,
            message: &queued.message,
            is_nack: error.is_some(),
        });
        self.forget_queued(id, number, queued);
        self.save_flow(id);
        if is_cork {
            return self.finish_cork(id, waiters, error);
        }
        // This need not wait for the commit: after a crash, the peer gives the same answer again.
        waiters
            .iter()
            .for_each(|asker| self.runtime.reply(asker, Reply::Done { error: error.clone() }));
        // Were the next message sent first, a crash could take us back further than the peer
        // repeats its acks.
        self.send_after_commit(id);
    }

    pub(crate) fn stop_sending(&mut self, id: FlowId) {
        self.tell_carrier(FlowNews::Stopped(id));
        if let Some(flow) = self.flows.table.get_mut(&id)
            && let Sending::Reading(read) = flow.sending
        {
            flow.sending = Sending::Idle;
            self.reads().cancel_read(read);
        }
    }

    pub(super) fn drop_queue(&mut self, id: FlowId) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        for (number, queued) in (flow.record.acked + 1..).zip(std::mem::take(&mut flow.queue)) {
            self.forget_queued(id, number, queued);
        }
    }

    pub(crate) fn check_clogs(&mut self, ship: Ship) {
        self.flows.ids(Some(ship)).into_iter().for_each(|id| self.check_clog(id));
    }

    fn check_clog(&mut self, id: FlowId) {
        let threshold = if self.routes.is_quiet(id.ship) { CLOG_IF_QUIET } else { CLOG };
        let flow = self.flows.table.get_mut(&id).filter(|it| it.queue.len() >= threshold);
        if id.opener == Opener::Them && flow.is_some_and(|it| !replace(&mut it.is_clogged, true)) {
            self.runtime.notify(&Notice::Clog(self.peer_flow(id)));
        }
    }

    /// Holds a flow's messages back until the changes so far are durable.
    pub(super) fn send_after_commit(&mut self, id: FlowId) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        (flow.sendable, flow.holds) = (flow.record.acked, flow.holds + 1);
        let last = flow.last_number();
        let reference = FlowRef { id, epoch: flow.epoch };
        if last > flow.record.acked {
            self.send_when_durable(reference, last);
        }
    }

    fn send_when_durable(&mut self, flow: FlowRef, number: u64) {
        let holds = self.flows.find(flow).map(|found| found.holds);
        self.when_durable(move |cx| {
            // A later hold has its own commit to wait for.
            if let Some(found) = cx.flows.find(flow).filter(|found| Some(found.holds) == holds) {
                found.sendable = found.sendable.max(number);
                cx.send_next(flow.id);
            }
        });
    }

    pub(super) fn forget_queued(&mut self, id: FlowId, number: u64, queued: Queued) {
        self.flows.queued.remove(id.ship, &queued);
        self.runtime.remove::<Queued>(&(id, number));
        self.store().discard_stored(queued.message);
    }

    /// A host that sends many messages at once must not have a later one overtake a refused one.
    fn check_order(&mut self, lineup: &Lineup, host: u64, token: u128) -> Result<()> {
        if !self.runtime.is_connected(host) {
            bail!(Cancelled, "the host has gone");
        }
        match self.flows.refusals.get(lineup) {
            Some(&(refused_host, refused)) if refused_host == host && token > refused => {
                Err(failure!(Clog, "token {refused} on this flow was refused; send it again first"))
            }
            Some(&(_, refused)) if token < refused => Ok(()),
            _ => {
                self.flows.refusals.remove(lineup);
                Ok(())
            }
        }
    }

    fn check_room(&mut self, id: FlowId) -> Result<FlowRef> {
        let flow =
            self.flows.table.get(&id).filter(|flow| !flow.record.is_closing).ok_or_else(closed)?;
        if !self.flows.queued.admits(self.now, id.ship, flow.queue.len()) {
            bail!(
                Clog,
                "too many messages await their acks; send this one again once some have them"
            );
        }
        Ok(FlowRef { id, epoch: flow.epoch })
    }
}

pub(super) fn closed() -> Failure {
    failure!(Closed, "that flow is closed; open a new one")
}
