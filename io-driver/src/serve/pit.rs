//! The pending interest table: who waits for which pages, and what has been asked on their behalf.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::{Ruling, Shares};
use mesa_serf_proto::pipe::Lane;

use super::leaves::Leaves;
use super::{Key, Slicing};
use crate::gate::Source;
use crate::output::Output;
use crate::sponsees::Upstream;
use crate::tally::Dropped;

/// How long an entry lasts after its latest peek.
const LIFETIME: Duration = Duration::from_secs(30);

/// A peek that was passed on this long ago no longer stands for those that follow it.
const FORWARD_LIFETIME: Duration = Duration::from_secs(2);

/// A first page may be long in coming, and in a crowd someone is always asking again. So its peek
/// is repeated by the clock: after this long, then twice that, up to [`FORWARD_LIFETIME`].
const FIRST_REPEAT: Duration = Duration::from_millis(200);

/// The most askers in the table that have answered a challenge: room for all of one node's reads.
const MAX_PROVEN_ASKERS: u64 = 81_920;
/// Forged addresses can use up every stranger's share, so strangers are counted apart.
const MAX_STRANGERS: u64 = 8192;

/// A host with more askers than this gives up its place in a full entry.
const PROVEN_SHARE: u64 = 256;

/// The most lanes that may wait for one piece.
const MAX_ASKERS_OF_ONE: usize = 2048;

/// Each peek searches its entry, so past this many a stranger's counts as work. That spares an honest
/// crowd of a thousand.
const LARGE_ENTRY_ASKERS: usize = 1024;

pub(super) struct Pit {
    /// In order of their latest peek, which is also the order in which they expire.
    entries: LruCache<Arc<Key>, Entry>,
    census: Census,
}

/// Who waits for one piece.
pub(super) struct Entry {
    key: Arc<Key>,
    expires_at: Instant,
    askers: VecDeque<Waiter>,
    /// How many askers, from the front, have yet to be offered what has lately come.
    pub(super) unoffered: usize,
    /// Where the piece comes from, if it is not ours.
    pub(super) upstream: Option<Upstream>,
    /// The leaves that are on their way from there.
    pub(super) pending: Leaves,
    forwarded_at: Instant,
    /// How long after that a crowd's peek for a first page is passed on again.
    repeat_after: Duration,
}

/// Who asks, and for pages of what form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Asker {
    pub(crate) lane: Lane,
    /// Its fragments are `2^scale` leaves.
    pub(crate) scale: u32,
    /// Whether it asked for a first page, which is fragment zero if there is no other.
    pub(crate) wants_first: bool,
    /// Whether it asks for another ship's message that we hold.
    pub(crate) of_mirror: bool,
    /// If it asked for a run. What a relay passes on unverified still goes in pages.
    pub(crate) slicing: Option<Slicing>,
}

pub(super) struct Waiter {
    pub(super) asker: Asker,
    place: Arrival,
    pub(super) wanted: Leaves,
    /// What it was sent ahead of its check. It waits for that, to be sent the truth if need be.
    pub(super) unchecked: Leaves,
    /// What it has asked for since that was last passed on. To ask again is to report a loss.
    riding: Leaves,
}

/// An asker's source, and a number that rises with each asker.
type Arrival = (Source, u64);

/// Whose the askers are.
struct Census {
    /// For strangers, and for the rest.
    shares: [Shares<Source>; 2],
    places: BTreeMap<Arrival, Arc<Key>>,
    admitted: u64,
}

impl Pit {
    pub(super) fn new() -> Self {
        let shares = [MAX_STRANGERS, MAX_PROVEN_ASKERS].map(|most| Shares::new(most, LIFETIME));
        let census = Census { shares, places: BTreeMap::new(), admitted: 0 };
        Self { entries: LruCache::unbounded(), census }
    }

    pub(super) fn get(&mut self, key: &Key) -> Option<&mut Entry> {
        self.entries.peek_mut(key)
    }

    /// Adds to what `asker` waits for. The entry is returned with that asker at its back.
    pub(super) fn note(
        &mut self,
        now: Instant,
        key: &Key,
        asker: &Asker,
        leaves: Leaves,
        out: &mut Output,
    ) -> Result<&mut Entry, Dropped> {
        let source = out.gate.source(now, asker.lane.remote);
        let find = |pit: &Self| {
            let waiters = &pit.entries.peek(key)?.askers;
            let index = waiters.iter().rposition(|waiter| waiter.asker == *asker)?;
            Some((index, waiters[index].place.0))
        };
        let mut found = find(self);
        // One that has since answered a challenge moves out from among the strangers.
        if found.is_none_or(|(_, known)| known != source) {
            self.make_room(now, source, asker, out)?;
            found = find(self);
            if found.is_none() {
                self.make_room_in_entry(key, out)?;
            }
        }
        if !self.entries.contains(key) {
            let key = Arc::new(key.clone());
            self.entries.put(key.clone(), Entry::new(now, key));
        }
        let entry = self.entries.get_mut(key).ok_or(Dropped::Overload)?;
        let mut waiter = match found.and_then(|(index, _)| entry.askers.remove(index)) {
            Some(waiter) if waiter.place.0 == source => waiter,
            Some(waiter) => {
                self.census.remove(&waiter);
                Waiter { place: self.census.add(now, source, &entry.key), ..waiter }
            }
            None => {
                let (wanted, unchecked, riding) = Default::default();
                let place = self.census.add(now, source, &entry.key);
                Waiter { asker: *asker, place, wanted, unchecked, riding }
            }
        };
        self.census.shares_of(source).progress(now, source);
        entry.expires_at = now + LIFETIME;
        waiter.wanted = waiter.wanted | leaves;
        entry.askers.push_back(waiter);
        if entry.unoffered > 0 {
            entry.offer_again();
        }
        Ok(entry)
    }

    /// Lets `answer` strike out what each asker wants, in turn, until all have been offered the
    /// piece or the outbox is full. Returns whether all have.
    pub(super) fn offer(
        &mut self,
        key: &Key,
        out: &mut Output,
        mut answer: impl FnMut(&mut Waiter, &mut Output) -> Service,
    ) -> bool {
        let Some(entry) = self.entries.peek_mut(key) else { return true };
        while entry.unoffered > 0 {
            let Some(waiter) = entry.askers.front_mut() else { break };
            if answer(waiter, out) == Service::Unfinished {
                return false;
            }
            entry.unoffered -= 1;
            if waiter.wanted.is_empty() && waiter.unchecked.is_empty() {
                self.census.remove(waiter);
                entry.askers.pop_front();
            } else {
                entry.askers.rotate_left(1);
            }
        }
        if entry.askers.is_empty() {
            self.entries.pop(key);
        }
        true
    }

    /// Removes an entry, and gives its askers.
    pub(super) fn take(&mut self, key: &Key) -> Vec<Asker> {
        let waiters = self.entries.pop(key).into_iter().flat_map(|entry| entry.askers);
        waiters.inspect(|waiter| self.census.remove(waiter)).map(|waiter| waiter.asker).collect()
    }

    /// Drops expired entries, and returns when the next expires.
    pub(super) fn expire(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let expires_at = self.entries.peek_lru()?.1.expires_at;
            if expires_at > now {
                return Some(expires_at);
            }
            let (_, entry) = self.entries.pop_lru()?;
            entry.askers.iter().for_each(|waiter| self.census.remove(waiter));
        }
    }

    pub(super) fn asker_count(&self) -> usize {
        self.census.places.len()
    }

    /// Finds room for one more asker from `source`, in place of another source's oldest if need be.
    fn make_room(
        &mut self,
        now: Instant,
        source: Source,
        asker: &Asker,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        match self.census.shares_of(source).claim(now, source, 1) {
            Ruling::Granted => Ok(()),
            Ruling::TakeFrom(giver) => {
                let oldest = self.census.places.range((giver, 0)..).next();
                let (&place, key) = oldest.ok_or(Dropped::Overload)?;
                self.evict(&key.clone(), place, out);
                Ok(())
            }
            Ruling::Wait => {
                if !source.is_proven {
                    out.gate.challenge(now, &asker.lane, &mut out.outbox);
                }
                Err(Dropped::Overload)
            }
        }
    }

    /// A full entry gives up its oldest stranger. Failing that, a host that has proved more than its
    /// share of lanes gives one up.
    fn make_room_in_entry(&mut self, key: &Key, out: &mut Output) -> Result<(), Dropped> {
        let entry = self.entries.peek(key).filter(|entry| entry.askers.len() == MAX_ASKERS_OF_ONE);
        let Some(Entry { askers, .. }) = entry else { return Ok(()) };
        let places = || askers.iter().map(|waiter| waiter.place);
        let is_greedy =
            |place: &Arrival| self.census.shares_of(place.0).held(place.0) > PROVEN_SHARE;
        let stranger = places().find(|(source, _)| !source.is_proven);
        let place = stranger.or_else(|| places().find(is_greedy)).ok_or(Dropped::Overload)?;
        self.evict(key, place, out);
        Ok(())
    }

    fn evict(&mut self, key: &Key, place: Arrival, out: &mut Output) {
        let Some(entry) = self.entries.peek_mut(key) else { return };
        let Some(index) = entry.askers.iter().position(|it| it.place == place) else { return };
        entry.askers.remove(index).inspect(|waiter| self.census.remove(waiter));
        entry.unoffered -= usize::from(index < entry.unoffered);
        if entry.askers.is_empty() {
            self.entries.pop(key);
        }
        out.tally.dropped(Dropped::Overload, 1);
    }
}

/// What to ask upstream for.
#[derive(Clone, Copy, Default)]
pub(super) struct Forwards {
    pub(super) leaves: Leaves,
    pub(super) reports_loss: bool,
}

/// Whether an asker has had all that there is for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Over,
    Unfinished,
}

impl Entry {
    fn new(now: Instant, key: Arc<Key>) -> Self {
        Self {
            key,
            expires_at: now,
            askers: VecDeque::with_capacity(1),
            unoffered: 0,
            upstream: None,
            pending: Leaves::default(),
            forwarded_at: now,
            repeat_after: FIRST_REPEAT,
        }
    }

    pub(super) fn is_large(&self) -> bool {
        self.askers.len() > LARGE_ENTRY_ASKERS
    }

    /// Gives every asker another turn.
    pub(super) fn offer_again(&mut self) {
        self.unoffered = self.askers.len();
    }

    /// What the askers for fragments of `scale` wait for.
    pub(super) fn wanted_at(&self, scale: u32) -> Leaves {
        let waiters = self.askers.iter().filter(|waiter| waiter.asker.scale == scale);
        waiters.fold(Leaves::default(), |all, waiter| all | waiter.wanted)
    }

    /// Makes those who were sent `leaf` unchecked want it again.
    pub(super) fn recall(&mut self, leaf: u64) {
        for waiter in self.askers.iter_mut().filter(|waiter| waiter.unchecked.contains(leaf)) {
            waiter.unchecked.remove(leaf, 0);
            waiter.wanted.insert(leaf, 0);
        }
    }

    /// Whether to pass on the peek for a first page that was just noted. One who waits alone sets
    /// its own pace, as it would with no relay.
    pub(super) fn is_first_peek_due(&self, now: Instant) -> bool {
        self.pending.is_empty()
            || self.askers.len() == 1
            || now - self.forwarded_at >= self.repeat_after
    }

    pub(super) fn note_first_peek(&mut self, now: Instant) {
        if !self.pending.is_empty() && self.askers.len() > 1 {
            self.repeat_after = (self.repeat_after * 2).min(FORWARD_LIFETIME);
        }
        (self.pending, self.forwarded_at) = (Leaves::below(1), now);
    }

    /// How many leaves [`Self::choose_forwards`] would pass on.
    pub(super) fn count_forwards(&self, now: Instant, leaves: Leaves) -> u32 {
        (self.missed(now, leaves) | (leaves - self.pending)).len()
    }

    /// Those of `leaves` that are on their way, and that the latest asker has already waited for.
    fn missed(&self, now: Instant, leaves: Leaves) -> Leaves {
        let is_stale = now - self.forwarded_at >= FORWARD_LIFETIME;
        let riding = self.askers.back().map(|waiter| waiter.riding).unwrap_or_default();
        leaves & self.pending & if is_stale { leaves } else { riding }
    }

    /// Which of the `leaves` that were just noted to pass on: those that are not on their way, and
    /// those that the asker is the first to miss. So a loss costs one more peek however many wait.
    pub(super) fn choose_forwards(&mut self, now: Instant, leaves: Leaves) -> Forwards {
        let again = self.missed(now, leaves);
        let forwards = again | (leaves - self.pending);
        if !again.is_empty() {
            self.askers.iter_mut().for_each(|waiter| waiter.riding = waiter.riding - again);
        }
        if let Some(waiter) = self.askers.back_mut() {
            waiter.riding = waiter.riding | leaves;
        }
        if !forwards.is_empty() {
            self.forwarded_at = now;
        }
        self.pending = self.pending | leaves;
        Forwards { leaves: forwards, reports_loss: !again.is_empty() }
    }
}

impl Census {
    fn shares_of(&mut self, source: Source) -> &mut Shares<Source> {
        &mut self.shares[usize::from(source.is_proven)]
    }

    fn add(&mut self, now: Instant, source: Source, key: &Arc<Key>) -> Arrival {
        self.admitted += 1;
        self.shares_of(source).add(now, source, 1);
        self.places.insert((source, self.admitted), key.clone());
        (source, self.admitted)
    }

    fn remove(&mut self, waiter: &Waiter) {
        self.shares_of(waiter.place.0).remove(waiter.place.0, 1);
        self.places.remove(&waiter.place);
    }
}
