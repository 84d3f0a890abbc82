//! Going on when a flow's numbers have been used by another copy of the pier, or a message is lost.

use mesa_serf_proto::host::{FlowName, Reply};
use mesa_wire::Noun;

use super::records::{Arrived, Queued};
use super::{FlowCx, FlowId, Opener, message};
use crate::error::finding;
use crate::runtime::Context;
use crate::store::{Audit, Holding, Stored};

/// A stock ship acks any number on a flow that it has closed, so the search for a free one ends.
const MAX_SKIPPED_NUMBERS: u64 = 16_384;
const FILLER_BYTES: usize = 64;
/// No jam starts with a back-reference.
const FILLER_MARK: u8 = 0b11;

impl FlowCx<'_> {
    /// Has no new flow take a bone that another copy of the pier may have used.
    pub(crate) fn leave_all_bones(&mut self, cause: &str) {
        self.raise_bone_floor();
        self.runtime.health().note_out_of_date(format!(
            "{cause}, so it may be out of date; new flows take new bones, and old ones are checked with their peers"
        ));
        for id in self.flows.ids(None) {
            self.drop_if_pings(id);
        }
    }

    /// The peer has had another message under the number of a flow's next one, or may have.
    pub(super) fn give_up_numbers(&mut self, id: FlowId) {
        let (ship, is_unvetted) = (id.ship, self.unvetted_head(id).is_some());
        self.end_probe(id);
        self.stop_sending(id);
        self.runtime.health().note_out_of_date(format!(
            "the pier is out of date: {ship} has had messages that it has no record of; see `mesa restore`"
        ));
        let Some(flow) = self.flows.table.get(&id) else { return };
        let (is_untouched, is_named) =
            (flow.is_new && flow.record.acked == 0, flow.record.name.is_some());
        if id.opener == Opener::Them {
            // A boon that an earlier run vetted has simply been acked already.
            return if is_unvetted { self.skip_number(id) } else { self.settle(id, None) };
        }
        self.leave_bones(ship, id.bone);
        if !is_named {
            self.delete_flow(
                id,
                Some(&failure!(OutOfDate, "the pier was out of date on that flow; ping again")),
            );
            self.ping_if_kept(ship);
        } else if is_untouched {
            self.move_queue(id, None);
        } else {
            let text = format!(
                "this pier is out of date on the flow, so {ship} cannot take the plea as new; check whether it came before, and send it on a new flow"
            );
            self.end_sending(id, &message::error("out-of-date", &text));
        }
    }

    /// A message is further on than the next. Its sender has had acks that we never gave, so the
    /// pier is out of date or the sender is wrong. Returns whether the flow now awaits it.
    pub(super) fn catch_up(&mut self, id: FlowId, number: u64) -> bool {
        let heard = self.flows.table.get(&id).map(|flow| flow.record.heard);
        let is_open = heard.is_some() || id.opener == Opener::Them;
        if self.flows.is_closed(id) || is_open && number <= heard.unwrap_or(0) + 1 {
            return false;
        }
        if !is_open || !self.flows.has_left_bones(id.ship) {
            self.runtime.health().note_out_of_date(format!(
                "{} has sent a message that follows ones this pier never had; if the pier is an old copy, or new for old keys, it is out of date: stop it and run `mesa restore`",
                id.ship
            ));
            return false;
        }
        if self.open_peers_flow(id).is_err() {
            return false;
        }
        let flow = &mut self.flows.table[id];
        let unanswered = flow.record.heard + 1;
        (flow.record.heard, flow.ackable) = (number - 1, number - 1);
        flow.vetting.is_current &= id.opener == Opener::Us && flow.is_new;
        self.drop_arrived(id, unanswered..number);
        self.save_flow(id);
        true
    }

    /// A flow's next message could not be read. If that is damage, the flow goes on without it.
    pub(crate) fn suspect_next(&mut self, id: FlowId) {
        let Some(flow) = self.flows.table.get_mut(&id).filter(|flow| !flow.is_auditing) else {
            return;
        };
        let number = flow.record.acked + 1;
        if let Some(holding) = flow.queue.front().and_then(|it| it.holding(id, number)) {
            flow.is_auditing = true;
            self.audit_next(id, number, Audit::new(vec![holding]));
        }
    }

    /// Puts filler in the place of a message whose file is damaged. That is noise to an observer,
    /// so it tells nothing of a message that was partly sent under the same keystream.
    fn lose_queued(&mut self, id: FlowId, number: u64) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        let index = number.checked_sub(flow.record.acked + 1).map(|index| index as usize);
        let Some(queued) = index.and_then(|index| flow.queue.get_mut(index)) else { return };
        let mut filler = vec![0; FILLER_BYTES];
        let mut noise = blake3::Hasher::new_derive_key("mesa filler for a lost message");
        noise.update(&queued.message.digest()).finalize_xof().fill(&mut filler);
        filler[0] |= FILLER_MARK;
        let new = Queued { token: queued.token, message: Stored::Inline(filler) };
        let lost = std::mem::replace(queued, new.clone());
        self.forget_queued(id, number, lost);
        self.flows.queued.add(self.now, id.ship, &new);
        self.runtime.put(&(id, number), &new);
        if index == Some(0) {
            self.end_probe(id);
            self.stop_sending(id);
            self.send_after_commit(id);
        }
    }

    /// A lost plea cannot be passed over, so it fails, and those behind it take a new bone. Returns
    /// whether a flow's next message was one.
    pub(super) fn fail_lost_plea(&mut self, id: FlowId) -> bool {
        let flow = self.flows.table.get(&id).filter(|_| id.opener == Opener::Us);
        let Some(flow) = flow.filter(|flow| flow.queue.front().is_some_and(Queued::is_filler))
        else {
            return false;
        };
        // Boons are numbered on the bone, so a flow that has had some cannot move.
        if flow.record.heard == 0 {
            let text = "the plea was damaged in the sender's pier, and may not have been delivered; send it again with a higher token";
            self.move_queue(id, Some(message::error("damaged", text)));
        } else {
            let text = "a plea on this flow was damaged in the sender's pier; cork the flow, and send it and those after it on a new one";
            self.end_sending(id, &message::error("damaged", text));
        }
        true
    }

    /// Goes on without a peer's message whose file is damaged.
    pub(super) fn lose_arrived(&mut self, id: FlowId, number: u64) {
        if id.opener == Opener::Them && self.carrier.may_have_carried(id, number) {
            self.refuse(id, "disk", "the receiver could not read the plea back; send it again");
        } else {
            // A plea is not acked yet, so in Mesa it will be announced and read again.
            self.drop_arrived(id, number..=number);
        }
    }

    /// A repair has lost some of the messages in this flow's queue, so the rest have no numbers.
    pub(super) fn lose_queue(&mut self, id: FlowId) {
        let text = format!("messages for {} are lost, with those behind them", id.ship);
        self.runtime.health().note_damage(finding("records.redb", &text));
        match id.opener {
            Opener::Us => self.end_sending(id, &message::error("damaged", &text)),
            Opener::Them => self.drop_queue(id),
        }
    }

    fn audit_next(&mut self, id: FlowId, number: u64, mut audit: Audit) {
        let (disk, Some(flow)) = (self.runtime.disk(), self.flows.reference(id)) else { return };
        let step = move || (audit.step(&*disk), audit);
        self.work(step, move |cx, (has_more, mut audit)| {
            let Some(found) = cx.flows.find(flow) else { return };
            if has_more.is_ok_and(|has_more| has_more) {
                return cx.audit_next(id, number, audit);
            }
            found.is_auditing = false;
            // It may have been acked and deleted, or written again, meanwhile.
            let next = found.queue.front().and_then(|queued| queued.message.file_name());
            if let Some((_, damage)) =
                audit.failed.pop().filter(|(it, _)| Some(&it.file) == next.as_ref())
            {
                cx.runtime.health().note_damage(damage);
                cx.lose_queued(id, number);
            }
        });
    }

    /// Fails every plea on a flow, which takes no more. It stays for as long as it may have boons.
    pub(super) fn end_sending(&mut self, id: FlowId, error: &Noun) {
        self.end_probe(id);
        self.stop_sending(id);
        self.set_unvetted(id, None);
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        let is_corked = std::mem::replace(&mut flow.record.is_closing, true);
        let tokens = Vec::from_iter(flow.queue.iter().filter_map(|queued| queued.token));
        if let Some((&first, &last)) = tokens.first().zip(tokens.last()) {
            flow.outcomes.add(id, first..=last, Some(error.jam()), self.runtime.records());
        }
        let cork = (flow.record.acked + tokens.len() as u64).checked_add(1).filter(|_| is_corked);
        let (waiters, has_boons) = (std::mem::take(&mut flow.waiters), flow.record.heard > 0);
        self.drop_queue(id);
        self.save_flow(id);
        if is_corked || !has_boons {
            self.delete_flow(id, None);
        }
        let error = error.clone();
        self.when_durable(move |cx| {
            for (number, askers) in waiters {
                let error = Some(&error).filter(|_| Some(number) != cork);
                askers
                    .iter()
                    .for_each(|it| cx.runtime.reply(it, Reply::Done { error: error.cloned() }));
            }
        });
    }

    /// Moves a flow's name and pleas to a new bone: all of them, or all but the first, which fails.
    fn move_queue(&mut self, id: FlowId, first_error: Option<Noun>) {
        let flow = &mut self.flows.table[id];
        let Some(name) = flow.record.name.clone() else { return };
        let first = flow.record.acked + 1 + u64::from(first_error.is_some());
        let moved = flow.queue.split_off(usize::from(first_error.is_some()));
        let (mut waiters, listener) = (flow.waiters.split_off(&first), flow.listener.take());
        flow.record.last_token = flow.queue.front().and_then(|queued| queued.token);
        flow.record.is_closing = false;
        for (number, queued) in (first..).zip(&moved) {
            self.flows.queued.remove(id.ship, queued);
            self.runtime.remove::<Queued>(&(id, number));
        }
        self.end_sending(id, &first_error.unwrap_or(Noun::NULL));
        if moved.is_empty() {
            return;
        }
        let flow = self.add_flow(FlowName { ship: id.ship, name });
        for (old_number, queued) in (first..).zip(moved) {
            if let (Ok(number), Some(found)) = (self.enqueue(flow, queued), self.flows.find(flow)) {
                found.waiters.extend(waiters.remove(&old_number).map(|askers| (number, askers)));
                found.listener.clone_from(&listener);
            }
        }
    }

    /// Gives a flow's boons the next numbers up.
    fn skip_number(&mut self, id: FlowId) {
        let flow = &mut self.flows.table[id];
        flow.skipped_numbers += 1;
        if flow.skipped_numbers > MAX_SKIPPED_NUMBERS {
            self.drop_queue(id);
        } else {
            flow.record.acked += 1;
            self.runtime.remove::<Queued>(&(id, flow.record.acked));
            for (number, queued) in (flow.record.acked + 1..).zip(&flow.queue) {
                self.runtime.put(&(id, number), queued);
            }
        }
        self.save_flow(id);
        self.vet_afresh(id);
        self.send_after_commit(id);
    }
}

impl Queued {
    pub(super) fn cork() -> Self {
        Self { token: None, message: Stored::Inline(message::cork()) }
    }

    pub(crate) fn is_filler(&self) -> bool {
        matches!(&self.message, Stored::Inline(jam) if jam.first().is_some_and(|it| it & FILLER_MARK == FILLER_MARK))
    }

    pub(super) fn holding(&self, id: FlowId, number: u64) -> Option<Holding> {
        let kind = if id.opener == Opener::Us { "plea" } else { "boon" };
        let what = format!("{kind} {number} for {} on bone {}", id.ship, id.bone);
        let give_up = FlowCx::later(move |cx| {
            cx.with_flows_of(id.ship, move |cx| cx.lose_queued(id, number))
        });
        Holding::of_stored(self.message.clone(), what, give_up)
    }
}

impl Arrived {
    pub(super) fn holding(&self, id: FlowId, number: u64) -> Option<Holding> {
        let kind = if id.opener == Opener::Them { "plea" } else { "boon" };
        let what = format!("{kind} {number} from {} on bone {}", id.ship, id.bone);
        let give_up = FlowCx::later(move |cx| {
            cx.with_flows_of(id.ship, move |cx| cx.lose_arrived(id, number))
        });
        Some(Holding::of_jam(super::inbox::file_name(id, number), self.file()?, what, give_up))
    }
}
