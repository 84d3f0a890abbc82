//! Leaving a ship's flows on disk when their room is needed, and recalling them when it returns.
//!
//! Nothing is forgotten, so nothing is delivered twice however long a ship is gone.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;

use mesa_arena::Ruling;
use mesa_wire::{Rank, Ship};
use serde::{Deserialize, Serialize};

use super::bones::Bones;
use super::budget::Class;
use super::carrier::FlowNews;
use super::records::{FlowRecords, Selection};
use super::{FlowCx, FlowId, Flows, Opener, inbox};
use crate::records::{Kind, Record};
use crate::runtime::{Asker, Context, Step, Timer};

/// Comets whose closed bones are in memory.
const MAX_RESIDENT_COMETS: usize = 65_536;
/// Ships that are being recalled at once for their packets. Others' are dropped, and come again.
const MAX_RECALLS: usize = 256;
/// Past this many, a plea whose flow makes way is offered again when that is recalled.
const MAX_REMEMBERED_OFFERS: usize = 65_536;
const FILTER_WORDS: usize = 1 << 17;

/// Says that a ship's own flows are on disk only, as of these rifts: ours, and then its.
#[derive(Serialize, Deserialize)]
pub(super) struct Away([u32; 2]);

impl Record for Away {
    const KIND: Kind = Kind::Away;
    type Key = Ship;
}

#[derive(Default)]
struct Recall {
    waiting: Vec<Box<dyn Step<Flows>>>,
    retry: Timer,
}

#[derive(Default)]
pub(super) struct Absences {
    /// A Bloom filter of the ships that have been away, so that others cost no look at the disk.
    filter: Vec<u64>,
    recalls: BTreeMap<Ship, Recall>,
    /// The host that has a plea of a flow that is away, and that plea's number.
    pub(super) offers: BTreeMap<FlowId, (Asker, u64)>,
    /// The comets whose bones are in memory, from the longest there.
    pub(super) comets: VecDeque<Ship>,
}

impl Absences {
    pub(super) fn note(&mut self, ship: Ship) {
        self.filter.resize(FILTER_WORDS, 0);
        let (word, bits) = filter_bits(ship);
        self.filter[word] |= bits;
    }

    fn may_hold(&self, ship: Ship) -> bool {
        !self.filter.is_empty() && {
            let (word, bits) = filter_bits(ship);
            self.filter[word] & bits == bits
        }
    }
}

impl Flows {
    pub(crate) fn may_be_away(&self, ship: Ship) -> bool {
        !self.bones.get(&ship).is_some_and(|bones| bones.is_recalled)
            && self.absences.may_hold(ship)
    }

    /// Whether it is, or at least has nothing in memory that would have to go.
    fn is_away(&self, ship: Ship) -> bool {
        self.may_be_away(ship) && self.served[Class::of(ship) as usize].held(ship) == 0
    }

    /// The ship's bones, which must not be away.
    pub(super) fn bones_of(&mut self, ship: Ship) -> &mut Bones {
        self.bones.entry(ship).or_insert_with(|| {
            self.absences.comets.extend((ship.rank() == Rank::Comet).then_some(ship));
            Bones::default()
        })
    }

    fn has_boons_for(&self, ship: Ship) -> bool {
        let mut flows = self.table.range(FlowId::range(Some(ship)));
        flows.any(|(id, it)| {
            id.opener == Opener::Them && !it.queue.is_empty() && it.active_at.is_some()
        })
    }

    pub(super) fn has_own_flows(&self, ship: Ship) -> bool {
        self.own.held(ship) > 0
    }
}

impl FlowCx<'_> {
    /// Whether a ship's flows are in memory. If not, they will be when its packet comes again.
    pub(crate) fn has_flows_of(&mut self, ship: Ship) -> bool {
        let may_be_away = self.flows.may_be_away(ship);
        let recalls = &self.flows.absences.recalls;
        if may_be_away && recalls.len() < MAX_RECALLS && !recalls.contains_key(&ship) {
            self.with_flows_of(ship, |_| {});
        }
        !may_be_away
    }

    /// Runs `then` once a ship's flows are in memory, which they nearly always are.
    pub(super) fn with_flows_of(&mut self, ship: Ship, then: impl Step<Flows>) {
        if !self.flows.may_be_away(ship) {
            return then(self);
        }
        let waiting = &mut self.flows.absences.recalls.entry(ship).or_default().waiting;
        waiting.push(Box::new(then));
        if waiting.len() == 1 {
            self.when_durable(move |cx| cx.recall(ship));
        }
    }

    /// Finds room for one more flow of this ship's, and returns whether there is some.
    pub(super) fn make_room_for_flow(&mut self, ship: Ship) -> bool {
        self.flows.bones_of(ship);
        self.send_comets_away(ship);
        // Nothing sends the boons of a ship that is away, so those with some go last, for a newcomer.
        let mut spared = BTreeSet::new();
        loop {
            let class = Class::of(ship) as usize;
            match self.flows.served[class].claim(self.now, ship, 1) {
                Ruling::Granted => return true,
                Ruling::TakeFrom(other)
                    if self.flows.has_boons_for(other) && spared.insert(other) =>
                {
                    self.flows.served[class].progress(self.now, other);
                }
                Ruling::TakeFrom(other) => self.send_away(other),
                Ruling::Wait if self.flows.served[class].held(ship) > 0 => return false,
                Ruling::Wait => match spared.pop_first() {
                    Some(other) => self.send_away(other),
                    None => return false,
                },
            }
        }
    }

    fn send_comets_away(&mut self, spared: Ship) {
        // Two for each that comes, since one with flows of ours has to stay.
        for _ in 0..2 {
            let comets = &mut self.flows.absences.comets;
            let is_over = comets.len() > MAX_RESIDENT_COMETS;
            let Some(oldest) = comets.pop_front_if(|_| is_over) else { return };
            if oldest == spared || self.flows.has_own_flows(oldest) {
                self.flows.absences.comets.push_back(oldest);
            } else {
                self.send_away(oldest);
                self.flows.bones.remove(&oldest);
            }
        }
    }

    fn send_away(&mut self, ship: Ship) {
        // Its rifts are those of when it first went, and a recall that is under way stays true.
        if self.flows.is_away(ship) {
            return;
        }
        for id in self.flows.ids(Some(ship)).into_iter().filter(|id| id.opener == Opener::Them) {
            self.unload_flow(id);
        }
        self.runtime.put(&ship, &Away(self.rifts_with(ship)));
        self.flows.absences.note(ship);
        self.flows.bones.entry(ship).and_modify(|bones| bones.is_recalled = false);
    }

    fn unload_flow(&mut self, id: FlowId) {
        self.end_probe(id);
        self.stop_sending(id);
        self.tell_carrier(FlowNews::Paused(id));
        let flow = self.flows.remove(id).expect("it was listed a moment ago");
        let offers = &mut self.flows.absences.offers;
        if flow.arrived.contains_key(&flow.offered) && offers.len() < MAX_REMEMBERED_OFFERS {
            offers.extend(flow.listener.map(|sink| (id, (sink, flow.offered))));
        }
        flow.pulling.into_iter().for_each(|read| self.reads().cancel_read(read));
        flow.queue.iter().for_each(|queued| self.flows.queued.remove(id.ship, queued));
        flow.arrived.values().for_each(|arrived| self.flows.inbox.remove(self.now, id, arrived));
    }

    fn recall(&mut self, ship: Ship) {
        let database = self.runtime.database();
        let read = move || {
            let bones = database.get::<Bones>(&ship)?;
            let Some(away) = database.get::<Away>(&ship)? else { return Ok((bones, None)) };
            Ok((bones, Some((away, FlowRecords::read(&database, &Selection::ServedFor(ship))?))))
        };
        self.work(read, move |cx, found: io::Result<_>| {
            let (bones, away) = match found {
                Ok(found) => found,
                Err(error) => {
                    tracing::error!("cannot read the flows of {ship}: {error}");
                    let retry = cx.after(inbox::DISK_RETRY, move |cx| cx.recall(ship));
                    return cx.flows.absences.recalls.entry(ship).or_default().retry = retry;
                }
            };
            let stored = bones.filter(|_| !cx.flows.bones.contains_key(&ship));
            let bones = cx.flows.bones_of(ship);
            *bones = Bones { is_recalled: true, ..stored.unwrap_or_else(|| std::mem::take(bones)) };
            if let Some((Away(rifts), loaded)) = away {
                cx.take_back(ship, loaded, rifts);
            }
            for then in cx.flows.absences.recalls.remove(&ship).unwrap_or_default().waiting {
                cx.with_flows_of(ship, then);
            }
        });
    }

    fn take_back(&mut self, ship: Ship, loaded: FlowRecords, rifts: [u32; 2]) {
        self.runtime.remove::<Away>(&ship);
        let ids = self.flows.absorb(self.now, loaded);
        let offers = self.flows.absences.offers.extract_if(FlowId::range(Some(ship)), |_, _| true);
        for (id, (sink, number)) in offers {
            self.flows
                .table
                .entry(id)
                .and_modify(|it| (it.listener, it.offered) = (Some(sink), number));
        }
        if rifts != self.rifts_with(ship) {
            ids.into_iter().for_each(|id| self.delete_flow(id, None));
            return self.reopen_bones(Some(ship));
        }
        self.resume_flows_among(ids.clone());
        ids.into_iter().for_each(|id| self.offer(id));
        // It may now have more than its share, which the next newcomer takes from it.
        self.make_room_for_flow(ship);
    }

    fn rifts_with(&self, ship: Ship) -> [u32; 2] {
        [self.keys.identity().rift, self.keys.rift(ship)]
    }
}

fn filter_bits(ship: Ship) -> (usize, u64) {
    let hash = blake3::hash(&ship.number().to_le_bytes());
    let [a, b, c, first, second, ..] = *hash.as_bytes();
    (
        u32::from_le_bytes([a, b, c, 0]) as usize % FILTER_WORDS,
        1 << (first % 64) | 1 << (second % 64),
    )
}
