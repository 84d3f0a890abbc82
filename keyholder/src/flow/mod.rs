//! Flows: ordered, exactly-once channels between two ships.
//!
//! Each end of a flow has an `outgoing` half and an `incoming` one. The ship that opened it sends
//! pleas and hears boons, and the other does the reverse. `opened` and `served` are the host's view
//! of those two roles. `mesa` carries the messages, beside any other `carrier`. Those alone know
//! how they look on the wire.

mod away;
mod backlog;
mod bones;
mod budget;
pub(crate) mod carrier;
mod dormancy;
mod inbox;
mod incoming;
mod listing;
mod mesa;
pub(crate) mod message;
mod opened;
mod outcomes;
mod outgoing;
mod own;
mod ping;
mod receipts;
mod records;
mod recovery;
mod served;
mod vetting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::Instant;

use bones::Bones;
use budget::{Class, InboxBudget, PATIENCE};
use carrier::{Carrier, FlowNews};
pub(crate) use dormancy::LONG_GONE;
pub(crate) use inbox::INBOX_FOLDER;
use mesa_arena::Shares;
use mesa_wire::{Atom, Ship};
use outcomes::Outcomes;
use receipts::Receipts;
pub(crate) use records::holdings;
use records::{Arrived, Cork, FlowRecord, MAX_CORKS, MAX_RETIRED, Queued, Retired};
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;
use vetting::Vetting;

use crate::error::Failure;
use crate::keys::Keys;
use crate::read::{ReadCx, ReadKey, Reads};
use crate::records::Latest;
use crate::routes::{RouteCx, Routes};
use crate::runtime::{Asker, Signal, Table, Timer, Turnstile, context, lend};
use crate::store::{Store, StoreCx};

/// Open flows in each role, with one ship.
pub(crate) const MAX_FLOWS_WITH_ONE_SHIP: u64 = 4096;
/// Flows of ours, and those in memory that each class of ship has opened.
const MAX_OWN_FLOWS: u64 = 65_536;
const MAX_SERVED_FLOWS: u64 = 32_768;

#[derive(SmartDefault)]
pub(crate) struct Flows {
    table: Table<FlowId, Flow>,
    /// The bone of each flow that we opened, by the host's name for it.
    names: BTreeMap<(Ship, Atom), u64>,
    retired: Latest<Retired, MAX_RETIRED>,
    corks: Latest<Cork, MAX_CORKS>,
    bones: BTreeMap<Ship, Bones>,
    /// No new flow has a lower bone. It rises when the pier is found to be a copy.
    bone_floor: u64,
    /// Whether no other copy of the pier can have used the bones that this run takes.
    are_new_bones_free: bool,
    /// Messages that were loaded after a gap in their queues.
    broken: Vec<(FlowId, u64)>,
    /// Flows that we have closed, until that is durable.
    closing: BTreeSet<FlowId>,
    /// How many flows we have opened with each ship, and how many each class of ship has with us.
    #[default(Shares::new(MAX_OWN_FLOWS, PATIENCE))]
    own: Shares<Ship>,
    #[default([(); 2].map(|()| Shares::new(MAX_SERVED_FLOWS, PATIENCE)))]
    served: [Shares<Ship>; 2],
    absences: away::Absences,
    /// Hosts that take pleas. The last is asked first.
    sinks: Vec<Asker>,
    /// For a flow that has refused a message for want of room: the host, and that message's token.
    refusals: BTreeMap<Lineup, (u64, u128)>,
    queued: backlog::Backlog,
    inbox: InboxBudget,
    pull_expiry: Timer,
    dormancy_review: Timer,

    drops: BTreeMap<Dropped, u64>,
    /// Numbers each flow that is loaded or opened, so that late work never finds a successor.
    last_epoch: u64,
}

context!(FlowCx of Flows {
    flows: Flows, carrier: dyn Carrier, reads: Reads, store: Store, routes: Routes, keys: Keys
});

/// Why a poke was dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::enum_variant_names, reason = "these are the names that `status` shows")]
pub(crate) enum Dropped {
    /// A poke's two names are not those of a command to us and its ack, under current keys.
    PokeMisnamed,
    /// A poke's MAC is wrong.
    PokeForged,
    /// A poke is from a ship whose keys we lack.
    PokeFromStranger,
    /// A poke is from a ship that is snubbed.
    PokeSnubbed,
    /// A poke is neither the next on its flow nor a recent repeat.
    PokeOutOfOrder,
    /// A poke would pass a limit on flows or on what awaits a host.
    PokeOverLimit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct FlowId {
    pub(crate) ship: Ship,
    pub(crate) opener: Opener,
    pub(crate) bone: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Opener {
    Us,
    Them,
}

/// A flow as a host names it when it adds a message.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
enum Lineup {
    Pleas(Ship, Atom),
    Boons(FlowId),
}

/// A flow, for work that goes on later, when the flow may be gone and its bone in use again.
#[derive(Clone, Copy)]
pub(crate) struct FlowRef {
    pub(crate) id: FlowId,
    epoch: u64,
}

#[derive(Default)]
struct Flow {
    epoch: u64,
    record: FlowRecord,

    /// Our messages that await their acks, numbered from `record.acked + 1`.
    queue: VecDeque<Queued>,
    /// Our messages may be sent up to this number: they are durable, and so is the ack before them.
    sendable: u64,
    /// How often `sendable` has been set back.
    holds: u64,
    sending: Sending,
    send_retry: Timer,
    /// The requests that wait for each message's ack.
    waiters: BTreeMap<u64, Vec<Asker>>,
    outcomes: Outcomes,
    is_clogged: bool,
    /// When it last had a new message or an answer. `None` if that is so long ago that it rests.
    active_at: Option<Instant>,
    /// Whether it was opened in this run.
    is_new: bool,
    vetting: Vetting,
    skipped_numbers: u64,
    /// Whether its next message's file is being checked.
    is_auditing: bool,

    /// The peer's messages up to this number are durably processed, so their acks exist.
    ackable: u64,
    receipts: Receipts,
    /// The peer's messages that are being pulled, or that a host has yet to answer or confirm.
    arrived: BTreeMap<u64, Arrived>,
    pulling: Option<ReadKey>,
    pull_retry: Timer,
    /// Who is given those messages, and the number of the last that it was given.
    listener: Option<Asker>,
    offered: u64,
    offering: Offering,
}

/// Whether a flow's next message can be given to a host.
#[derive(Default)]
enum Offering {
    #[default]
    Ready,
    /// Its file is being read, or could not be and will be again.
    Loading,
    Resting {
        _timer: Timer,
    },
}

/// What the first message in a flow's queue is doing.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Sending {
    #[default]
    Idle,
    /// It is being readied on another thread.
    Preparing,
    /// Its ack, its nack's explanation, or word that the flow is closed, is being read.
    Reading(ReadKey),
}

impl FlowId {
    pub(crate) fn range(ship: Option<Ship>) -> RangeInclusive<Self> {
        let [first, last] = [0, u128::MAX].map(|end| ship.unwrap_or(Ship::new(end)));
        let from = Self { ship: first, opener: Opener::Us, bone: 0 };
        from..=Self { ship: last, opener: Opener::Them, bone: u64::MAX }
    }
}

impl Lineup {
    fn turnstile(&self) -> Turnstile {
        Turnstile::of("intake", self)
    }
}

impl Flow {
    /// The number of the last message in its queue.
    fn last_number(&self) -> u64 {
        self.record.acked + self.queue.len() as u64
    }
}

impl Flows {
    /// The ship of each flow that has something to send.
    pub(crate) fn ships(&self) -> impl Iterator<Item = Ship> {
        self.table.iter().filter(|(_, flow)| !flow.queue.is_empty()).map(|(id, _)| id.ship)
    }

    /// Leaves out subscriptions to moons, which any packet can start.
    pub(crate) fn has_queued_for(&self, ship: Ship) -> bool {
        self.table.range(FlowId::range(Some(ship))).any(|(id, flow)| {
            let is_meant = flow.record.name.is_some() || bones::is_ping_bone(id.bone);
            !flow.queue.is_empty() && (is_meant || id.opener == Opener::Them)
        })
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 3] {
        [
            ("flows", self.table.len()),
            ("queued_messages", self.queued.messages()),
            ("arrived_bytes", self.inbox.total_bytes() as usize),
        ]
    }

    pub(crate) fn drops(&self) -> &BTreeMap<Dropped, u64> {
        &self.drops
    }

    /// Keys that were made here and now have never been used, and so nor has any bone.
    pub(crate) fn note_fresh_keys(&mut self) {
        self.are_new_bones_free = true;
    }

    pub(crate) fn ids(&self, ship: Option<Ship>) -> Vec<FlowId> {
        self.table.range(FlowId::range(ship)).map(|(&id, _)| id).collect()
    }

    fn reference(&self, id: FlowId) -> Option<FlowRef> {
        Some(FlowRef { id, epoch: self.table.get(&id)?.epoch })
    }

    fn find(&mut self, flow: FlowRef) -> Option<&mut Flow> {
        self.table.get_mut(&flow.id).filter(|found| found.epoch == flow.epoch)
    }

    pub(crate) fn has_room_for_own_flow(&self, now: Instant, ship: Ship) -> bool {
        self.own.held(ship) < MAX_FLOWS_WITH_ONE_SHIP && self.own.admits(now, ship, 1)
    }

    /// Whether a flow stops asking once its peer has long been absent, until that is heard. No one
    /// waits for a cork or the node's own pleas.
    pub(crate) fn is_patient(&self, keys: &Keys, id: FlowId) -> bool {
        let Some(flow) = self.table.get(&id) else { return false };
        match (id.opener, &flow.record.name) {
            (Opener::Them, _) => flow.active_at.is_none(),
            (Opener::Us, None) => !keys.is_our_sponsor(id.ship),
            (Opener::Us, Some(_)) => flow.queue.front().is_some_and(|it| it.token.is_none()),
        }
    }

    fn counts(&mut self, id: FlowId) -> &mut Shares<Ship> {
        match id.opener {
            Opener::Us => &mut self.own,
            Opener::Them => &mut self.served[Class::of(id.ship) as usize],
        }
    }

    fn insert(&mut self, now: Instant, id: FlowId, record: FlowRecord) -> &mut Flow {
        self.counts(id).add(now, id.ship, 1);
        self.names.extend(record.name.clone().map(|name| ((id.ship, name), id.bone)));
        self.last_epoch += 1;
        let (epoch, sendable, ackable) = (self.last_epoch, record.acked, record.heard);
        let flow =
            Flow { epoch, sendable, ackable, record, active_at: Some(now), ..Flow::default() };
        self.table.entry(id).or_insert(flow)
    }

    fn remove(&mut self, id: FlowId) -> Option<Flow> {
        let flow = self.table.remove(&id)?;
        self.counts(id).remove(id.ship, 1);
        if let Some(name) = &flow.record.name {
            self.names.remove(&(id.ship, name.clone()));
        }
        Some(flow)
    }
}

impl FlowCx<'_> {
    lend! {
        fn reads() -> ReadCx { reads, store, routes, keys }
        fn store() -> StoreCx { store, keys }
        fn routes() -> RouteCx { routes, keys }
    }

    /// Takes up, after a start, whatever the flows were doing.
    pub(crate) fn resume_flows(&mut self) {
        self.resume_flows_among(self.flows.ids(None));
    }

    fn resume_flows_among(&mut self, ids: Vec<FlowId>) {
        for (id, number) in std::mem::take(&mut self.flows.broken) {
            self.runtime.remove::<Queued>(&(id, number));
            self.lose_queue(id);
        }
        for id in ids {
            self.rouse(id);
            self.send_next(id);
            self.pull(id, Vec::new());
            self.tell_carrier(FlowNews::Resumed(id));
        }
    }

    /// Sends again, under the keys as they are now, to one ship or to all.
    pub(crate) fn restart_flows(&mut self, ship: Option<Ship>) {
        for id in self.flows.ids(ship) {
            self.stop_sending(id);
            self.send_next(id);
        }
    }

    /// A breach, of one ship or of ours, ends every flow that it had.
    pub(crate) fn void_flows(&mut self, ship: Option<Ship>) {
        for id in self.flows.ids(ship) {
            let failure =
                failure!(Breach, "a breach voided the flow with {}; open a new one", id.ship);
            self.delete_flow(id, Some(&failure));
        }
        self.reopen_bones(ship);
        self.flows.corks.forget(self.runtime.records(), FlowId::range(ship));
        self.tell_carrier(FlowNews::Voided(ship));
    }

    pub(crate) fn dismiss_from_flows(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        let flows = &mut self.flows;
        flows.sinks.retain(|sink| !is_gone(sink));
        flows.absences.offers.retain(|_, (sink, _)| !is_gone(sink));
        flows.refusals.retain(|_, (host, _)| self.runtime.is_connected(*host));
        let mut deserted = Vec::new();
        for (&id, flow) in flows.table.iter_mut() {
            let had_waiters = !flow.waiters.is_empty();
            flow.waiters.retain(|_, waiters| {
                waiters.retain(|waiter| !is_gone(waiter));
                !waiters.is_empty()
            });
            deserted.extend((had_waiters && flow.waiters.is_empty()).then_some(id));
            if flow.listener.take_if(|listener| is_gone(listener)).is_some() {
                flow.offered = 0;
            }
        }
        deserted.into_iter().for_each(|id| self.drop_unanswered_pings(id));
        self.offer_all();
    }

    /// Forgets a flow and all that it holds. Whoever waits on it hears of `failure`.
    fn delete_flow(&mut self, id: FlowId, failure: Option<&Failure>) {
        self.end_probe(id);
        self.set_unvetted(id, None);
        self.stop_sending(id);
        self.drop_queue(id);
        self.drop_arrived(id, ..);
        self.tell_carrier(FlowNews::Ended(id));
        let Some(mut flow) = self.flows.remove(id) else { return };
        let FlowId { ship, opener, bone } = id;
        self.runtime.raise(Signal::FlowEnded { ship, is_ours: opener == Opener::Us, bone });
        self.runtime.remove::<FlowRecord>(&id);
        self.runtime.remove::<Receipts>(&id);
        let last_outcome = flow.outcomes.lasting();
        flow.outcomes.clear(id, self.runtime.records());
        if let (Some(name), Some(last_token)) = (flow.record.name, flow.record.last_token) {
            let retired = Retired { last_token, by_breach: failure.is_some(), last_outcome };
            self.flows.retired.put(self.runtime.records(), (id.ship, name), retired);
        }
        let mut askers: Vec<Asker> = flow.waiters.into_values().flatten().collect();
        askers.extend(
            flow.listener.filter(|listener| id.opener == Opener::Us && !askers.contains(listener)),
        );
        if let Some(failure) = failure {
            askers.iter().for_each(|asker| self.runtime.conclude(asker, Err(failure.clone())));
        }
    }

    /// Adds a flow of ours, on a bone that has not been used.
    fn add_own_flow(&mut self, id: FlowId, name: Option<Atom>) -> FlowRef {
        let is_current = self.flows.are_bones_current(id.ship);
        let flow = self.flows.insert(self.now, id, FlowRecord { name, ..FlowRecord::default() });
        (flow.is_new, flow.vetting.is_current) = (true, is_current);
        FlowRef { id, epoch: flow.epoch }
    }

    /// A ship has sent a new message, or answered one.
    pub(crate) fn note_active(&mut self, id: FlowId) {
        self.flows.counts(id).progress(self.now, id.ship);
        self.flows.inbox.note_poked(self.now, id);
        self.tell_carrier(FlowNews::Active(id.ship));
        self.rouse(id);
    }

    fn save_flow(&mut self, id: FlowId) {
        if let Some(flow) = self.flows.table.get(&id) {
            self.runtime.put(&id, &flow.record);
        }
    }
}
