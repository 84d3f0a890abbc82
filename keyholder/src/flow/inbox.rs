//! The peer's messages while they wait for a host, and handing them over.

use std::collections::BTreeSet;
use std::io;
use std::ops::RangeBounds;
use std::time::Duration;

use mesa_arena::Ruling;
use mesa_serf_proto::host::{PeerFlow, Reply};
use mesa_wire::lockstep::Hash;
use mesa_wire::{CueError, Noun};

use super::carrier::FlowNews;
use super::message::PeerMessage;
use super::records::Arrived;
use super::{FlowCx, FlowId, FlowRef, Offering, Opener, budget};
use crate::disk::{Bytes, Disk};
use crate::error::{damaged, is_damage, unreadable_file};
use crate::read::{Label, MAX_NOUN_BYTES};
use crate::runtime::{Asker, Context, DECODING};

pub(crate) const INBOX_FOLDER: &str = "inbox";

pub(crate) const DISK_RETRY: Duration = Duration::from_secs(2);

pub(crate) fn file_name(id: FlowId, number: u64) -> String {
    let kind = if id.opener == Opener::Them { "plea" } else { "boon" };
    format!("{INBOX_FOLDER}/{:x}-{}-{kind}-{number}", id.ship.number(), id.bone)
}

/// Deletes the files that a crash left behind.
pub(super) fn sweep(disk: &dyn Disk, in_use: &BTreeSet<String>) -> io::Result<()> {
    let names = disk.list(INBOX_FOLDER)?.into_iter().map(|name| format!("{INBOX_FOLDER}/{name}"));
    names.filter(|name| !in_use.contains(name)).try_for_each(|name| disk.remove(&name))
}

impl FlowCx<'_> {
    pub(crate) fn offer_all(&mut self) {
        let waiting = self.flows.table.keys_where(|flow| !flow.arrived.is_empty());
        waiting.into_iter().for_each(|id| self.offer(id));
    }

    /// A pull that gives way starts again at its sender's next poke.
    pub(super) fn make_room_in_inbox(&mut self, id: FlowId, arrived: &Arrived) -> bool {
        loop {
            let ship = match self.flows.inbox.claim(self.now, id, arrived) {
                Ruling::TakeFrom(ship) => ship,
                claim => return claim == Ruling::Granted,
            };
            let flows = self.flows.table.range(FlowId::range(Some(ship)));
            let pull =
                flows.filter(|(other, _)| other.opener == id.opener).find_map(|(&other, flow)| {
                    let (&number, last) = flow.arrived.last_key_value()?;
                    budget::is_pull_to_disk(last).then_some((other, number))
                });
            let Some((other, number)) = pull else { return false };
            self.tell_carrier(FlowNews::Paused(other));
            self.drop_arrived(other, number..);
        }
    }

    pub(super) fn set_arrived(&mut self, id: FlowId, number: u64, arrived: Arrived) {
        self.runtime.put(&(id, number), &arrived);
        self.flows.inbox.add(self.now, id, &arrived);
        if let Some(earlier) = self.flows.table[id].arrived.insert(number, arrived) {
            self.flows.inbox.remove(self.now, id, &earlier);
        }
    }

    /// Forgets some of a flow's messages.
    pub(crate) fn drop_arrived(&mut self, id: FlowId, numbers: impl RangeBounds<u64>) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        let dropped: Vec<_> = flow.arrived.extract_if(numbers, |_, _| true).collect();
        let stops_pull =
            dropped.iter().any(|(_, arrived)| matches!(arrived, Arrived::Pulling { .. }));
        if let Some(read) = flow.pulling.take_if(|_| stops_pull) {
            self.reads().cancel_read(read);
        }
        for (number, arrived) in dropped {
            self.flows.inbox.remove(self.now, id, &arrived);
            self.runtime.remove::<Arrived>(&(id, number));
            if budget::is_on_disk(&arrived) {
                let name = file_name(id, number);
                self.reads().forget_progress(&Label::Pier(name.clone()));
                self.when_durable(move |cx| cx.store().delete_file(name));
            }
        }
    }

    /// Gives a host the messages of a flow that it has not had.
    pub(super) fn offer(&mut self, id: FlowId) {
        let peer_flow = self.peer_flow(id);
        while let Some(flow) = self.flows.table.get_mut(&id)
            && let Offering::Ready = flow.offering
        {
            let Some((&number, arrived)) = flow.arrived.range(flow.offered + 1..).next() else {
                return;
            };
            let has_room = |asker: &&Asker| self.runtime.has_room(asker.host);
            let listener = match id.opener {
                Opener::Us => {
                    flow.listener.as_ref().filter(has_room).filter(|_| number <= flow.ackable)
                }
                Opener::Them => self.flows.sinks.iter().rfind(has_room),
            };
            let Some(listener) = listener.cloned() else { return };
            let reference = FlowRef { id, epoch: flow.epoch };
            match arrived {
                Arrived::Pulling { .. } => return,
                Arrived::Inline(jam) => {
                    let reply = Noun::cue(jam)
                        .ok()
                        .and_then(|message| reply_with(&message, id.opener, peer_flow, number));
                    self.deliver(id, number, listener, reply);
                }
                &(Arrived::UnhashedFile { bytes } | Arrived::File { bytes, .. }) => {
                    let digest = arrived.file().and_then(|(_, digest)| digest);
                    flow.offering = Offering::Loading;
                    self.load_and_deliver(reference, number, (bytes, digest), listener);
                }
            }
        }
    }

    fn load_and_deliver(
        &mut self,
        flow: FlowRef,
        number: u64,
        (bytes, digest): (u64, Option<Hash>),
        listener: Asker,
    ) {
        let (disk, id, peer_flow) = (self.runtime.disk(), flow.id, self.peer_flow(flow.id));
        let load = move || {
            let name = file_name(id, number);
            let file = disk.open(&name)?;
            let check = |found: Hash| match digest.is_none_or(|it| it == found) {
                true => Ok(()),
                false => Err(damaged("it")),
            };
            if bytes > MAX_NOUN_BYTES {
                check(Bytes::of_file(file, bytes).hash()?)?;
            } else {
                let mut jam = vec![0; bytes as usize];
                file.read_at(0, &mut jam)?;
                check(blake3::hash(&jam).into())?;
                match Noun::cue(&jam) {
                    Ok(message) => return Ok(reply_with(&message, id.opener, peer_flow, number)),
                    // It is too much for us to decode, but a host may manage.
                    Err(CueError::TooManyNodes) => {}
                    Err(_) => return Ok(None),
                }
            }
            disk.lend(&name).map(|file| match id.opener {
                Opener::Us => Some(Reply::BoonFile { number, file }),
                Opener::Them => Some(Reply::PleaFile { flow: peer_flow, number, file }),
            })
        };
        self.work_in_turn(DECODING, load, move |cx, reply| {
            let is_sink = cx.flows.sinks.contains(&listener);
            let Some(found) = cx.flows.find(flow) else { return };
            found.offering = Offering::Ready;
            let next = found.arrived.range(found.offered + 1..).next();
            let is_next = next.is_some_and(|(&next, _)| next == number);
            let is_listening = match id.opener {
                Opener::Us => found.listener.as_ref() == Some(&listener),
                Opener::Them => is_sink,
            };
            match reply {
                _ if !is_next || !is_listening || !cx.runtime.has_room(listener.host) => {}
                Ok(reply) => cx.deliver(id, number, listener, reply),
                Err(error) => return cx.recover_unreadable(id, number, &error),
            }
            cx.offer(id);
        });
    }

    /// `reply` is `None` for a message that is not what its flow carries.
    fn deliver(&mut self, id: FlowId, number: u64, listener: Asker, reply: Option<Reply>) {
        let flow = &mut self.flows.table[id];
        (flow.listener, flow.offered) = (Some(listener.clone()), number);
        match (reply, id.opener) {
            (Some(reply), _) => self.runtime.reply(&listener, reply),
            (None, Opener::Them) => {
                self.refuse(id, "malformed", "the message is not a plea that can be decoded")
            }
            (None, Opener::Us) => {
                tracing::debug!("skipping a boon from {} that cannot be decoded", id.ship)
            }
        }
    }

    fn recover_unreadable(&mut self, id: FlowId, number: u64, error: &io::Error) {
        let found = &mut self.flows.table[id];
        match found.arrived[&number].holding(id, number).filter(|_| is_damage(error)) {
            Some(holding) => {
                self.runtime.health().note_damage(unreadable_file(
                    &holding.file,
                    &holding.what,
                    error,
                ));
                // A boon has been acked, so it is kept for the next host to try until a later one
                // is confirmed.
                match id.opener {
                    Opener::Us => found.offered = number,
                    Opener::Them => self.lose_arrived(id, number),
                }
                self.offer(id);
            }
            None => {
                tracing::error!("cannot read a message from {} in the inbox: {error}", id.ship);
                let retry = Self::later(move |cx| {
                    cx.flows.table[id].offering = Offering::Ready;
                    cx.offer(id);
                });
                found.offering =
                    Offering::Resting { _timer: self.runtime.after(DISK_RETRY, retry) };
            }
        }
    }
}

fn reply_with(message: &Noun, opener: Opener, flow: PeerFlow, number: u64) -> Option<Reply> {
    match (PeerMessage::parse(message)?, opener) {
        (PeerMessage::Plea { vane, path, payload }, Opener::Them) => {
            Some(Reply::Plea { flow, number, vane, path, payload })
        }
        (PeerMessage::Boon(payload), Opener::Us) => Some(Reply::Boon { number, payload }),
        _ => None,
    }
}
