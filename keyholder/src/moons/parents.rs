//! Our subscriptions: one flow to each parent, and what it says of its moons.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use mesa_serf_proto::host::Peer;
use mesa_wire::jael::{self, LifeKeys, News};
use mesa_wire::{Noun, Ship};
use serde::{Deserialize, Serialize};

use super::MoonCx;
use crate::flow::{FlowId, Opener};
use crate::records::{Database, Kind, Record};
use crate::runtime::{Context, Timer};

/// Past these, a moon is asked about only if something of ours awaits it.
const MAX_WATCHED: usize = 16_384;
const MAX_WATCHED_OF_ONE_PARENT: usize = 1024;
const MAX_UNACKED_PLEAS: usize = 64;
/// A flow of the node's own stops asking a ship that is long absent. While a moon is awaited, its
/// parent is tried again this often.
const INSIST_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Parents {
    watches: BTreeMap<Ship, Watch>,
    /// How many moons those hold.
    moons: usize,
}

/// The moons that one parent has been asked about, and the flow that it answers on.
#[derive(Default, Serialize, Deserialize)]
struct Watch {
    bone: Option<u64>,
    moons: BTreeSet<Ship>,
    #[serde(skip)]
    insistence: Timer,
}

impl Record for Watch {
    const KIND: Kind = Kind::MoonWatch;
    type Key = Ship;
}

impl Parents {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let watches = database.all::<Watch>()?;
        Ok(Self { moons: watches.values().map(|watch| watch.moons.len()).sum(), watches })
    }

    pub(super) fn moons(&self) -> usize {
        self.moons
    }

    pub(super) fn is_watched(&self, moon: Ship) -> bool {
        self.watches.get(&moon.default_sponsor()).is_some_and(|watch| watch.moons.contains(&moon))
    }

    fn flow(&self, parent: Ship) -> Option<FlowId> {
        Some(FlowId { ship: parent, opener: Opener::Us, bone: self.watches.get(&parent)?.bone? })
    }
}

impl MoonCx<'_> {
    /// Takes a boon's news of those of its sender's own moons that we asked about.
    pub(crate) fn hear_parent(&mut self, parent: Ship, boon: &Noun) {
        for (moon, news) in jael::parse_boon(boon).unwrap_or_default() {
            if moon.default_sponsor() == parent && self.moons.parents.is_watched(moon) {
                self.believe(moon, news);
            }
        }
    }

    pub(super) fn has_room_to_watch(&self, parent: Ship) -> bool {
        let parents = &self.moons.parents;
        let siblings = parents.watches.get(&parent).map_or(0, |watch| watch.moons.len());
        let unacked = parents.flow(parent).and_then(|id| self.flows.unacked(id)).unwrap_or(0);
        parents.moons < MAX_WATCHED
            && siblings < MAX_WATCHED_OF_ONE_PARENT
            && unacked < MAX_UNACKED_PLEAS
    }

    pub(super) fn watch(&mut self, moon: Ship) {
        let (parent, parents) = (moon.default_sponsor(), &mut self.moons.parents);
        let watch = parents.watches.entry(parent).or_default();
        parents.moons += usize::from(watch.moons.insert(moon));
        self.runtime.put(&parent, watch);
        match self.usable_flow(parent) {
            Some(id) => {
                self.flows().send_on(id, jael::subscribe(moon));
                if self.routes.is_quiet(parent) {
                    self.flows().send_afresh(id);
                }
            }
            None => self.renew_watch(parent),
        }
    }

    pub(super) fn unwatch(&mut self, moon: Ship) {
        let (parent, parents) = (moon.default_sponsor(), &mut self.moons.parents);
        let flow = parents.flow(parent);
        let Some(watch) = parents.watches.get_mut(&parent) else { return };
        if !watch.moons.remove(&moon) {
            return;
        }
        parents.moons -= 1;
        let was_last = watch.moons.is_empty();
        if was_last {
            parents.watches.remove(&parent);
            self.runtime.remove::<Watch>(&parent);
        } else {
            self.runtime.put(&parent, watch);
        }
        if let Some(id) = flow {
            self.flows().send_on(id, jael::cancel(moon));
            if was_last {
                self.flows().close_own(id);
            }
        }
    }

    pub(super) fn insist(&mut self, parent: Ship) {
        if self.moons.parents.watches.get(&parent).is_none_or(|it| it.insistence.is_set()) {
            return;
        }
        let timer = self.after(INSIST_INTERVAL, move |cx| match cx.usable_flow(parent) {
            Some(id) => cx.flows().send_afresh(id),
            None => cx.renew_watch(parent),
        });
        self.moons.parents.watches.entry(parent).and_modify(|watch| watch.insistence = timer);
    }

    pub(super) fn resume_watches(&mut self) {
        for parent in Vec::from_iter(self.moons.parents.watches.keys().copied()) {
            self.renew_watch(parent);
            let mut unknown = self.moons.parents.watches[&parent].moons.clone();
            unknown.retain(|&moon| self.keys.peer(moon).is_none());
            unknown.into_iter().for_each(|moon| self.note_rumour(moon));
        }
    }

    /// Subscribes again on a new flow, if a breach or a copy of the pier has spoilt the old one.
    pub(super) fn renew_watch(&mut self, parent: Ship) {
        if !self.moons.parents.watches.contains_key(&parent) || self.usable_flow(parent).is_some() {
            return;
        }
        self.moons.parents.flow(parent).into_iter().for_each(|old| self.flows().close_own(old));
        let Some(id) = self.flows().open_own(parent) else { return };
        let watch = self.moons.parents.watches.entry(parent).or_default();
        watch.bone = Some(id.bone);
        self.runtime.put(&parent, watch);
        for moon in watch.moons.clone() {
            self.flows().send_on(id, jael::subscribe(moon));
        }
    }

    fn usable_flow(&self, parent: Ship) -> Option<FlowId> {
        let id = self.moons.parents.flow(parent)?;
        (self.flows.unacked(id).is_some() && !self.flows.predates_copy(id)).then_some(id)
    }

    fn believe(&mut self, moon: Ship, news: News) {
        let (rift, LifeKeys { life, pass }) = match (news, self.keys.peer(moon)) {
            (News::Whole { rift, keys }, _) => (rift, keys),
            (News::Keys { to, .. }, Some(known)) => (known.rift, to),
            (News::Rift { to, .. }, Some(known)) => {
                (to, LifeKeys { life: known.life, pass: known.pass.to_atom() })
            }
            (_, None) => return,
        };
        let peer = Peer { ship: moon, life, rift, pass, sponsor: None };
        if let Err(failure) = self.keys.meet(self.runtime, &peer) {
            tracing::debug!("ignoring what the parent of {moon} says: {failure}");
        }
    }
}
