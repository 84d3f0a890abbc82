//! Flows over legacy Ames, where the sender pushes fragments and the receiver acks each.
//!
//! Messages are numbered and kept by the flow, whichever protocol carries them, and one that comes
//! in either is always taken. So a switch changes only how we send, and can lose or repeat nothing.

mod agreement;
mod channel;
mod explain;
mod hear;
mod line;
mod long;
mod partial;
mod push;
mod switch;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use agreement::{Agreement, Responsiveness};
pub(super) use channel::Channel;
use explain::Explanations;
use mesa_serf_proto::host::Protocol;
use mesa_serf_proto::pipe::Origin;
use mesa_wire::Ship;
use mesa_wire::legacy::{Meaning, Plaintext};
use partial::{Assembly, Partials};
use push::Push;

use crate::flow::carrier::{Below, Carrier, FlowNews};
use crate::flow::{FlowId, Opener};
use crate::legacy::{Legacy, LegacyCx, Refused};
use crate::records::{Database, Kind, Record};
use crate::runtime::{Context, Table, Timer};

#[derive(Default)]
pub(super) struct Ames {
    agreements: BTreeMap<Ship, Agreement>,
    doubts: BTreeMap<Ship, (Responsiveness, Timer)>,
    /// For each peer that is to be offered a switch, when.
    offers: BTreeMap<Ship, Timer>,
    pushes: Table<Sequence, Push>,
    lines: BTreeMap<Ship, line::ProbeLine>,
    long: long::LongPushes,
    partials: Partials,
    /// Messages that came in Ames, and whose acks do not exist yet.
    unanswered: BTreeSet<(FlowId, u64)>,
    explanations: BTreeMap<FlowId, Explanations>,
}

/// Says that a plea came in Ames, and has not been answered there.
#[derive(serde::Serialize, serde::Deserialize)]
struct Unanswered;

impl Record for Unanswered {
    const KIND: Kind = Kind::Unanswered;
    type Key = (FlowId, u64);
}

/// One of the numbered sequences of a flow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sequence {
    Messages(FlowId),
    Explanations(FlowId),
}

/// A piece of a message, and what is needed to answer it.
struct Fragment<'a> {
    ship: Ship,
    bone: u64,
    number: u64,
    count: u64,
    index: u64,
    data: &'a [u8],
    origin: &'a Origin,
}

impl Ames {
    pub(super) fn load(database: &Database, now: std::time::Instant) -> io::Result<Self> {
        Ok(Self {
            agreements: database.all::<Agreement>()?,
            partials: Partials::load(database, now)?,
            explanations: database.all::<Explanations>()?,

            unanswered: database.all::<Unanswered>()?.into_keys().collect(),
            ..Self::default()
        })
    }

    pub(super) fn tables(&self) -> [(&'static str, usize); 2] {
        [("legacy_sending", self.pushes.len()), ("legacy_partial", self.partials.len())]
    }
}

impl AsMut<dyn Carrier> for Legacy {
    fn as_mut(&mut self) -> &mut (dyn Carrier + 'static) {
        self
    }
}

impl Carrier for Legacy {
    fn carry(&mut self, below: Below<'_>, id: FlowId) -> bool {
        self.above(below).send_next_in_ames(id)
    }

    fn assemble(&mut self, below: Below<'_>, id: FlowId) -> bool {
        self.above(below).assemble(id)
    }

    fn answer(&mut self, below: Below<'_>, id: FlowId, number: u64) -> bool {
        self.above(below).take_switch(id, number)
    }

    fn hear(&mut self, below: Below<'_>, news: FlowNews<'_>) {
        let mut cx = self.above(below);
        match news {
            FlowNews::Ackable(id, number) => cx.announce_ack_in_ames(id, number),
            FlowNews::Stopped(id) => cx.stop_pushing(id),
            FlowNews::Settled { id, message, is_nack } => {
                cx.stop_pushing(id);
                cx.finish_switch(id, message, is_nack);
            }
            FlowNews::Paused(id) => cx.pause_in_ames(id),
            FlowNews::Resumed(id) => cx.resume_in_ames(id),
            FlowNews::Ended(id) => cx.forget_in_ames(id),
            FlowNews::Voided(ship) => cx.void_in_ames(ship),
            FlowNews::Active(ship) => cx.wake_line(ship),
            FlowNews::SpokeMesa(ship) => cx.note_spoken(ship, Protocol::Mesa),
            FlowNews::AnsweredInMesa(ship) => cx.note_answered(ship, Protocol::Mesa),
        }
    }

    fn is_chosen(&self, ship: Ship) -> bool {
        self.protocol(ship) == Protocol::Legacy
    }

    /// A pier of format 1 has only the peer's protocol to tell by.
    fn may_have_carried(&self, id: FlowId, number: u64) -> bool {
        self.ames.unanswered.contains(&(id, number))
            || self.agreement(id.ship).agreed != Some(Protocol::Mesa)
    }
}

impl Sequence {
    fn id(self) -> FlowId {
        let (Self::Messages(id) | Self::Explanations(id)) = self;
        id
    }

    /// The bone on our own packets of it: fragments if we send it, and otherwise acks.
    fn our_bone(self) -> u64 {
        let id = self.id();
        id.bone
            | u64::from(id.opener == Opener::Us)
            | if self == Self::Messages(id) { 0 } else { 2 }
    }

    /// The sequence of a bone on a peer's packet.
    fn of(ship: Ship, bone: u64) -> Self {
        let opener = if bone & 1 == 0 { Opener::Us } else { Opener::Them };
        let id = FlowId { ship, opener, bone: bone & !3 };
        if bone & 2 == 0 { Self::Messages(id) } else { Self::Explanations(id) }
    }
}

impl Fragment<'_> {
    fn is_last(&self) -> bool {
        self.index + 1 == self.count
    }
}

impl LegacyCx<'_> {
    /// Takes an authentic packet.
    pub(super) fn hear_plaintext(
        &mut self,
        ship: Ship,
        Plaintext { bone, number, meaning }: Plaintext,
        origin: &Origin,
    ) -> Result<(), Refused> {
        if !self.flows().has_flows_of(ship) {
            return Err(Refused::OverLimit);
        }
        let sequence = Sequence::of(ship, bone);
        let heard = match meaning {
            // Each fragment waits for a commit, so none is taken while commits are behind.
            Meaning::Fragment { .. } if self.runtime.is_out_of_room() || self.runtime.is_busy() => {
                Err(Refused::OverLimit)
            }
            Meaning::Fragment { count, index, data } => {
                let (bone, data) = (sequence.our_bone(), data.bytes());
                let fragment = Fragment { ship, bone, number, count, index, data, origin };
                match sequence {
                    Sequence::Messages(id) => self.hear_fragment(id, &fragment),
                    Sequence::Explanations(id) => self.hear_explanation(id, &fragment),
                }
            }
            Meaning::FragmentAck { index } => {
                self.hear_fragment_ack(sequence, number, index, origin)
            }
            Meaning::Ack { is_nack } => self.hear_ack(sequence, number, is_nack, origin),
        };
        heard.inspect(|()| self.flows().note_active(sequence.id()))
    }

    /// Forgets what Ames holds for a flow that has ended.
    fn forget_in_ames(&mut self, id: FlowId) {
        self.forget_explanations(id);
        self.drop_partials((id, 0)..=(id, u64::MAX));
        let unanswered = self.legacy.ames.unanswered.extract_if((id, 0)..=(id, u64::MAX), |_| true);
        unanswered.collect::<Vec<_>>().into_iter().for_each(|(_, it)| self.forget_debt(id, it));
    }

    /// Gives the answers that a stop cut short.
    fn resume_in_ames(&mut self, id: FlowId) {
        let ackable = self.flows.glance(id).map_or(0, |flow| flow.ackable);
        let due =
            Vec::from_iter(self.legacy.ames.unanswered.range((id, 0)..=(id, ackable)).copied());
        due.into_iter().for_each(|(_, number)| self.announce_ack_in_ames(id, number));
    }

    /// Stops what Ames is doing for a flow, and keeps all that it would need to go on.
    fn pause_in_ames(&mut self, id: FlowId) {
        self.legacy.ames.pushes.remove(&Sequence::Explanations(id));
        let next = self.flows.glance(id).map_or(0, |flow| flow.heard) + 1;
        if let Some(partial) = self.legacy.ames.partials.whole((id, next)) {
            partial.assembly = Assembly::Idle;
        }
    }

    /// After a breach, of one ship or of ours, nothing that was agreed or half heard stands.
    fn void_in_ames(&mut self, ship: Option<Ship>) {
        let ids = FlowId::range(ship);
        self.drop_partials((*ids.start(), 0)..=(*ids.end(), u64::MAX));

        self.void_agreements(ship);
    }

    /// Acks a fragment once what it told us is durable, since a real ship never sends it again.
    /// The last fragment's ack is the message's.
    fn ack_fragment(&mut self, fragment: &Fragment<'_>) {
        let &Fragment { ship, bone, number, index, .. } = fragment;
        let meaning = match fragment.is_last() {
            true => Meaning::Ack { is_nack: false },
            false => Meaning::FragmentAck { index },
        };
        let way = self.way_to_answer(ship, fragment.origin);
        self.when_durable(move |cx| cx.send_ames(ship, &way, &Plaintext { bone, number, meaning }));
    }
}
