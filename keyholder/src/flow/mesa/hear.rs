//! Authenticating a poke, and pulling the rest of its message.

use std::net::SocketAddr;
use std::time::Duration;

use mesa_serf_proto::host::{Audience, Source};
use mesa_serf_proto::pipe::{Head, Order, Origin, Topic};
use mesa_wire::lockstep::{Hash, LEAF_BYTES};

use super::path::FlowPart;
use crate::disk::Bytes;
use crate::error::{Cause, Doing, Result};
use crate::flow::carrier::FlowNews;
use crate::flow::incoming::{Beginning, Novelty};
use crate::flow::records::{Arrived, Cork};
use crate::flow::{Dropped, FlowCx, FlowId, FlowRef, Opener, budget, inbox, message};
use crate::keys::Inbound;
use crate::read::{Fetched, Plan};
use crate::runtime::{Context, Signal};
use crate::store::CIPHERTEXT_END;

/// A pull from a ship that is quiet after this long gives up its room. Its next poke starts again.
const PULL_PATIENCE: Duration = Duration::from_secs(3600);

impl FlowCx<'_> {
    pub(crate) fn handle_poke(
        &mut self,
        ack: &Topic,
        payload: &Topic,
        head: Head,
        origin: &Origin,
    ) {
        match self.take_poke(ack, payload, head, origin) {
            Ok(()) if origin.relayed => self.runtime.order(Order::Heard { ship: payload.ship }),
            Ok(()) => {}
            Err(reason) => {
                if reason == Dropped::PokeMisnamed {
                    self.runtime.raise(Signal::Suspect(payload.ship));
                    self.runtime.raise(Signal::Suspect(ack.ship));
                }
                *self.flows.drops.entry(reason).or_default() += 1;
            }
        }
    }

    fn take_poke(
        &mut self,
        ack: &Topic,
        payload: &Topic,
        head: Head,
        origin: &Origin,
    ) -> Result<(), Dropped> {
        let (id, number, inbound) = self.check_names(ack, payload, origin)?;
        let beginning = authenticate(&inbound, head, origin).ok_or(Dropped::PokeForged)?;
        if !self.has_flows_of(id.ship) {
            return Err(Dropped::PokeOverLimit);
        }
        // Only the latest corks are kept, but any may be repeated.
        if id.opener == Opener::Them
            && self.flows.is_closed(id)
            && matches!(&beginning, Beginning::Whole(jam) if *jam == message::cork())
            && !self.flows.was_cork(id, number)
        {
            self.flows.corks.put(self.runtime.records(), id, Cork(number));
        }
        let mut novelty = self.novelty(id, number);
        // Filler takes the place of a long message that its sender has lost.
        let arrived = self.flows.table.get(&id).and_then(|flow| flow.arrived.get(&number));
        if let (Some(Arrived::Pulling { .. }), Beginning::Whole(jam)) = (arrived, &beginning)
            && mesa_wire::Noun::cue(jam).is_err()
        {
            self.drop_arrived(id, number..);
            novelty = self.novelty(id, number);
        } else if novelty.is_err() && self.catch_up(id, number) {
            novelty = self.novelty(id, number);
        }
        let novelty = novelty?;
        // Anyone can replay a poke from anywhere, so one that is answered already teaches nothing.
        if !matches!(novelty, Novelty::Answered { .. }) {
            self.routes().note_heard(id.ship);
            self.note_active(id);
            self.tell_carrier(FlowNews::SpokeMesa(id.ship));
            if !origin.relayed {
                self.routes().learn_lane(id.ship, origin.lane);
            }
        }
        match novelty {
            Novelty::New => self.receive(id, number, beginning)?,
            Novelty::Pending => {}
            Novelty::Answered { .. } => self.announce_ack(id, number),
        }
        Ok(())
    }

    /// Reads the message that a flow's last poke announced, if there is one.
    pub(in crate::flow) fn pull_in_mesa(&mut self, id: FlowId, via: Vec<SocketAddr>) {
        let Some(flow) = self.flows.table.get(&id).filter(|flow| flow.pulling.is_none()) else {
            return;
        };
        let Some((&number, &Arrived::Pulling { max_bytes })) = flow.arrived.last_key_value() else {
            return;
        };
        let flow = FlowRef { id, epoch: flow.epoch };
        self.expire_pulls_later();
        let plan = Plan::to_memory(
            Source { via, ..self.peers_part(id, FlowPart::Message(number)) },
            max_bytes,
        );
        if budget::fits_in_memory(max_bytes) {
            return self.start_pull(flow, number, plan);
        }
        let (disk, name) = (self.runtime.disk(), inbox::file_name(id, number));
        let label = name.clone();
        let open = move || {
            let file = disk.open(&name).or_else(|_| disk.create(&name))?;
            disk.sync_names(inbox::INBOX_FOLDER).map(|()| file)
        };
        self.work(open, move |cx, file| match file.doing("make a file in the inbox") {
            Ok(file) => cx.start_pull(flow, number, plan.into_pier(file, label)),
            Err(failure) => cx.end_pull(flow, number, Err(failure)),
        });
    }

    fn expire_pulls_later(&mut self) {
        if self.flows.pull_expiry.is_set() {
            return;
        }
        let pulls = |cx: &FlowCx| -> Vec<_> {
            let flows = cx.flows.table.iter().filter(|(_, flow)| flow.pulling.is_some());
            flows.map(|(&id, flow)| (id, flow.record.heard + 1)).collect()
        };
        let earlier = pulls(self);
        self.flows.pull_expiry = self.after(PULL_PATIENCE, move |cx| {
            let current = pulls(cx);
            for (id, number) in earlier {
                if current.binary_search(&(id, number)).is_ok() && cx.routes.is_quiet(id.ship) {
                    cx.drop_arrived(id, number..);
                }
            }
            if !current.is_empty() {
                cx.expire_pulls_later();
            }
        });
    }

    /// The flow and number of a poke whose two names agree on everything.
    fn check_names(
        &mut self,
        ack: &Topic,
        payload: &Topic,
        origin: &Origin,
    ) -> Result<(FlowId, u64, Inbound), Dropped> {
        if self.keys.is_snubbed(payload.ship) {
            return Err(Dropped::PokeSnubbed);
        }
        let (sender, path) = match self.keys.open_own(ack) {
            Ok((Audience::Ship(sender), path)) => (sender, path),
            Err(Some(stranger)) if stranger == payload.ship => {
                self.runtime.raise(Signal::KeysWanted(stranger, vec![origin.lane.remote]));
                return Err(Dropped::PokeFromStranger);
            }
            _ => return Err(Dropped::PokeMisnamed),
        };
        let Some((id, FlowPart::Ack(number))) = FlowId::parse_own(sender, &path) else {
            return Err(Dropped::PokeMisnamed);
        };
        // The ack's name fixes what the message's must be, down to the last byte.
        let source = self.peers_part(id, FlowPart::Message(number));
        match self.keys.inbound(sender, source.space, &source.path) {
            Ok(inbound) if inbound.topic == *payload => Ok((id, number, inbound)),
            _ => Err(Dropped::PokeMisnamed),
        }
    }

    fn start_pull(&mut self, flow: FlowRef, number: u64, plan: Plan) {
        if self.flows.awaits(flow, number)
            && self.flows.table[flow.id].pulling.is_none()
            && !self.ask_carrier(|it, below| it.assemble(below, flow.id))
        {
            let end = Self::then(move |cx, fetched| cx.end_pull(flow, number, fetched));
            let read = self.reads().start_read(plan.patient(true), end);
            self.flows.table[flow.id].pulling = read.ok();
        }
    }

    fn hash_pulled(&mut self, flow: FlowRef, number: u64, bytes: u64) {
        let (disk, name) = (self.runtime.disk(), inbox::file_name(flow.id, number));
        let hash = move || Bytes::of_file(disk.open(&name)?, bytes).hash();
        self.work(hash, move |cx, digest| match digest.doing("read it back") {
            Ok(_) if !cx.flows.awaits(flow, number) => {}
            Ok(digest) => cx.complete(flow.id, number, Arrived::File { bytes, digest }),
            Err(failure) => cx.end_pull(flow, number, Err(failure)),
        });
    }

    fn end_pull(&mut self, flow: FlowRef, number: u64, fetched: Result<Fetched>) {
        let id = flow.id;
        let Some(found) = self.flows.find(flow) else { return };
        let Some(&Arrived::Pulling { max_bytes }) = found.arrived.get(&number) else { return };
        found.pulling = None;
        match fetched {
            Ok(fetched) if budget::fits_in_memory(max_bytes) => {
                self.complete(id, number, Arrived::Inline(fetched.jam))
            }
            Ok(fetched) => self.hash_pulled(flow, number, fetched.file_bytes),
            Err(failure) if failure.cause == Cause::Disk => {
                tracing::debug!("cannot take a message from {}: {failure}", id.ship);
                let retry = Self::later(move |cx| cx.pull(id, Vec::new()));
                found.pull_retry.set(self.runtime, inbox::DISK_RETRY, retry);
            }
            // The poke's total was false, so let the next repeat of it announce the true one.
            Err(failure) if failure.cause == Cause::TooLarge || id.opener == Opener::Us => {
                self.drop_arrived(id, number..)
            }
            Err(failure) => self.refuse(id, &failure.cause.to_string(), &failure.text),
        }
    }
}

/// What an authentic poke holds of its message.
fn authenticate(inbound: &Inbound, head: Head, origin: &Origin) -> Option<Beginning> {
    let holds = |root: &Hash| inbound.holds(root, &head.authenticator);
    // The length of the proof is authentic and the total is not, so go by the longest it allows.
    let max_bytes = head.total_bytes.checked_next_power_of_two()?.max(LEAF_BYTES as u64);
    let announced = || Beginning::Announced { max_bytes, via: vec![origin.lane.remote] };
    let padded = head.clone().padded();
    if holds(&padded.root()?) {
        let mut jam = padded.body;
        if head.total_bytes > LEAF_BYTES as u64 {
            return Some(announced());
        }
        jam.pop().filter(|&end| end == CIPHERTEXT_END)?;
        inbound.cipher.as_ref()?.apply(0, &mut jam);
        return Some(Beginning::Whole(jam));
    }
    // One leaf that would not fit beside the two names is replaced by its root.
    let mut root = Hash::default();
    root.get_mut(..head.body.len())?.copy_from_slice(&head.body);
    (head.is_whole() && holds(&root)).then(announced)
}
