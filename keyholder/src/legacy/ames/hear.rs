//! Taking the fragments of a peer's messages, and making them into what the flow keeps.

use mesa_serf_proto::host::Protocol;
use mesa_wire::Noun;

use super::partial::{self, Assembly, MAX_FRAGMENTS, MAX_MESSAGE_BYTES};
use super::{Fragment, Unanswered};
use crate::disk::{Bytes, Disk};
use crate::flow::carrier::{Arrived, Beginning, DISK_RETRY, file_name, fits_in_memory};
use crate::flow::{FlowId, FlowRef, INBOX_FOLDER, Opener, message};
use crate::legacy::{LegacyCx, RESHAPING, Refused, Unshaped, reshape};
use crate::runtime::Context;

/// How many of a flow's messages may be in progress.
const WINDOW: u64 = 10;

/// More than Mesa's wrapping adds to a jam.
const WRAPPING_BYTES: u64 = 64;

impl LegacyCx<'_> {
    pub(super) fn hear_fragment(
        &mut self,
        id: FlowId,
        fragment: &Fragment<'_>,
    ) -> Result<(), Refused> {
        let &Fragment { number, count, origin, .. } = fragment;
        let flow = self.flows.glance(id);
        let (ackable, heard) = flow.map_or((0, 0), |flow| (flow.ackable, flow.heard));
        if number <= ackable || self.flows.is_closed(id) {
            if fragment.is_last() {
                let way = self.way_to_answer(id.ship, origin);
                self.send_answer(id, number, way);
            } else {
                self.ack_fragment(fragment);
            }
            return Ok(());
        }
        let is_open = flow.map_or(id.opener == Opener::Them, |flow| {
            number <= heard || id.opener == Opener::Us || !flow.is_closing
        });
        if !is_open || number > heard + WINDOW {
            return Err(Refused::OutOfOrder);
        }
        if id.opener == Opener::Them && !self.can_explain(id, number - ackable) {
            return Err(Refused::OverLimit);
        }
        let arrived = flow.and_then(|flow| flow.arrived.get(&number));
        let is_pulling = matches!(arrived, Some(Arrived::Pulling { .. }));
        let is_here = number <= heard || arrived.is_some() && !is_pulling;
        let is_next = number == heard + 1;
        if is_here || is_pulling {
            self.owe_answer(id, number);
        }
        if is_here {
            self.note_news(id.ship, origin);
        } else if is_pulling
            && self.legacy.agreement(id.ship).agreed == Some(Protocol::Mesa)
            && self.legacy.ames.partials.whole((id, number)).is_none()
        {
            // It is on its way in Mesa, which is faster.
            return Ok(());
        } else if count > MAX_FRAGMENTS {
            return self.refuse_too_large(id, fragment, is_next && !is_pulling);
        } else if count == 1 && is_next && !is_pulling {
            self.note_new_message(id, fragment);
            let jam = Noun::cue(fragment.data).map(|body| wrap(id, &body).jam());
            self.take_new(id, number, Beginning::Whole(jam.unwrap_or_default()))?;
        } else {
            if self.keep_fragment(id, fragment, is_next)? {
                self.note_new_message(id, fragment);
            }
            self.take_whole(id)?;
        }
        if !fragment.is_last() {
            self.ack_fragment(fragment);
        }
        Ok(())
    }

    pub(super) fn announce_ack_in_ames(&mut self, id: FlowId, number: u64) {
        if self.legacy.ames.unanswered.remove(&(id, number)) {
            self.forget_debt(id, number);
            let way = self.way_to(id.ship, &[], false);
            self.send_answer(id, number, way);
        }
        if self.legacy.ames.partials.len() > 0 {
            self.drop_partials((id, 0)..=(id, number));
            // If there is no room for the next, its sender's repeat tries again.
            _ = self.take_whole(id);
        }
    }

    /// Makes a flow's awaited message from its fragments. Returns whether they are all here.
    pub(super) fn assemble(&mut self, id: FlowId) -> bool {
        let Some(flow) = self.flows.glance(id) else { return false };
        let Some((&number, Arrived::Pulling { .. })) = flow.arrived.last_key_value() else {
            return false;
        };
        let Some(partial) = self.legacy.ames.partials.whole((id, number)) else { return false };
        let Assembly::Idle = partial.assembly else { return true };
        partial.assembly = Assembly::Running;
        let (reference, max_bytes) = (flow.reference, partial.max_bytes());
        self.flows().stop_pull(id, number);
        let name = file_name(id, number);
        let (disk, database) = (self.runtime.disk(), self.runtime.database());
        let assemble = move || {
            let jam = partial::read(database, (id, number), max_bytes)?;
            store(&*disk, &name, &reshape(jam, |body| Some(wrap(id, body)))?)
        };
        let end = move |cx: &mut LegacyCx, arrived| cx.end_assembly(reference, number, arrived);
        self.when_durable(move |cx| match fits_in_memory(max_bytes) {
            true => cx.work(assemble, end),
            false => cx.work_in_turn(RESHAPING, assemble, end),
        });
        true
    }

    /// A flow soon forgets a nack, so the duty to explain one in Ames must outlive a crash.
    fn owe_answer(&mut self, id: FlowId, number: u64) {
        if self.legacy.ames.unanswered.insert((id, number)) && id.opener == Opener::Them {
            self.runtime.put(&(id, number), &Unanswered);
        }
    }

    pub(super) fn forget_debt(&mut self, id: FlowId, number: u64) {
        if id.opener == Opener::Them {
            self.runtime.remove::<Unanswered>(&(id, number));
        }
    }

    fn note_new_message(&mut self, id: FlowId, fragment: &Fragment<'_>) {
        self.note_news(id.ship, fragment.origin);
        self.note_spoken(id.ship, Protocol::Legacy);
    }

    fn take_new(&mut self, id: FlowId, number: u64, beginning: Beginning) -> Result<(), Refused> {
        self.flows().receive(id, number, beginning).map_err(|_| Refused::OverLimit)?;
        self.owe_answer(id, number);
        Ok(())
    }

    /// Hands the flow its next message, if every fragment of that is here.
    fn take_whole(&mut self, id: FlowId) -> Result<(), Refused> {
        let flow = self.flows.glance(id);
        let number = flow.map_or(0, |flow| flow.heard) + 1;
        let is_corked = id.opener == Opener::Them && flow.is_some_and(|it| it.is_closing);
        let whole = self.legacy.ames.partials.whole((id, number)).filter(|_| !is_corked);
        let Some(max_bytes) = whole.map(|partial| partial.max_bytes() + WRAPPING_BYTES) else {
            return Ok(());
        };
        if flow.is_some_and(|flow| flow.arrived.contains_key(&number)) {
            self.assemble(id);
            return Ok(());
        }
        self.take_new(id, number, Beginning::Announced { max_bytes, via: Vec::new() })
    }

    fn end_assembly(&mut self, flow: FlowRef, number: u64, arrived: Result<Arrived, Unshaped>) {
        let (id, key) = (flow.id, (flow.id, number));
        if !self.flows.awaits(flow, number) {
            return;
        }
        if let Err(Unshaped::Disk(error)) = arrived {
            tracing::debug!("cannot take a message from {}: {error}", id.ship);
            let retry = Self::later(move |cx| {
                cx.legacy.ames.partials.whole(key).expect("its timer is in it").assembly =
                    Assembly::Idle;
                cx.assemble(id);
            });
            if let Some(partial) = self.legacy.ames.partials.whole(key) {
                partial.assembly =
                    Assembly::Resting { _timer: self.runtime.after(DISK_RETRY, retry) };
            }
            return;
        }
        self.drop_partials(key..=key);
        match arrived {
            Ok(arrived) => self.flows().complete(id, number, arrived),
            Err(cause @ Unshaped::TooLarge) if id.opener == Opener::Them => {
                self.flows().refuse(id, "too-large", &cause.to_string());
            }
            // A boon cannot be nacked, so it is left for Mesa to carry.
            Err(Unshaped::TooLarge) => self.flows().drop_arrived(id, number..),
            Err(_) => self.flows().complete(id, number, Arrived::Inline(Vec::new())),
        }
    }

    fn refuse_too_large(
        &mut self,
        id: FlowId,
        fragment: &Fragment<'_>,
        is_due: bool,
    ) -> Result<(), Refused> {
        if is_due && id.opener == Opener::Them && self.flows().open_peers_flow(id).is_ok() {
            self.note_new_message(id, fragment);
            self.owe_answer(id, fragment.number);
            let text =
                format!("a plea may be at most {MAX_MESSAGE_BYTES} bytes in legacy Ames; use Mesa");
            self.flows().refuse(id, "too-large", &text);
        }
        Err(Refused::OverLimit)
    }
}

/// A peer's message as Mesa would have carried it.
fn wrap(id: FlowId, body: &Noun) -> Noun {
    message::wrap(if id.opener == Opener::Them { "plea" } else { "boon" }, body.clone())
}

fn store(disk: &dyn Disk, name: &str, jam: &Bytes) -> Result<Arrived, Unshaped> {
    if fits_in_memory(jam.length) {
        return Ok(Arrived::Inline(jam.get(0, jam.length)?));
    }
    // A read in Mesa that was cancelled may still be writing to a file of the final name.
    let draft = format!("{name}-draft");
    let file = disk.create(&draft)?;
    jam.write_to(&*file)?;
    let digest = Bytes::of_file(file.clone(), jam.length).hash()?;
    file.sync()?;
    disk.rename(&draft, name)?;
    disk.sync_names(INBOX_FOLDER)?;
    Ok(Arrived::File { bytes: jam.length, digest })
}
