//! The pending interest table: who waits for which pages, and what has been asked on their behalf.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::pipe::Lane;

use super::Key;
use super::leaves::Leaves;
use crate::gate::{HOST_METERS, Source};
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

/// The most askers in the table. Past this, the stalest entries make way.
const MAX_ASKERS: usize = 16_384;

/// Past this many, a source that holds more than its share gets no more.
const CROWDED_ASKERS: usize = MAX_ASKERS / 2;
const STRANGERS_SHARE: usize = 16;
/// Forged addresses can use up every stranger's share, so those who have answered are counted apart.
const PROVEN_SHARE: usize = 256;

/// The most lanes that may wait for one piece.
const MAX_ASKERS_OF_ONE: usize = 2048;

/// Each peek searches its entry, so past this many a stranger's counts as work. That spares an honest
/// crowd of a thousand.
const LARGE_ENTRY_ASKERS: usize = 1024;

pub(super) struct Pit {
    /// In order of their latest peek, which is also the order in which they expire.
    entries: LruCache<Key, Entry>,
    census: Census,
}

/// Who waits for one piece.
pub(super) struct Entry {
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
}

pub(super) struct Waiter {
    pub(super) asker: Asker,
    source: Source,
    pub(super) wanted: Leaves,
    /// What it was sent ahead of its check. It waits for that, to be sent the truth if need be.
    pub(super) unchecked: Leaves,
    /// What it has asked for since that was last passed on. To ask again is to report a loss.
    riding: Leaves,
}

/// How many askers there are, in all and from each source.
struct Census {
    total: usize,
    by_host: Vec<[usize; 2]>,
}

impl Pit {
    pub(super) fn new() -> Self {
        let census = Census { total: 0, by_host: vec![[0; 2]; HOST_METERS] };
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
        let waiters = self.entries.peek(key).map(|entry| &entry.askers);
        let index = waiters.and_then(|all| all.iter().rposition(|waiter| waiter.asker == *asker));
        let is_full = waiters.is_some_and(|all| all.len() == MAX_ASKERS_OF_ONE);
        let known = index.and_then(|index| self.entries.peek_mut(key)?.askers.remove(index));
        let mut waiter = match known {
            Some(waiter) => waiter,
            None if is_full => self.displace(now, key, asker, out)?,
            None => self.admit(now, asker, out)?,
        };
        let entry = self.entries.get_or_insert_mut_ref(key, || Entry::new(now));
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
        mut answer: impl FnMut(&mut Waiter, &mut Output) -> Turn,
    ) -> bool {
        let Some(entry) = self.entries.peek_mut(key) else { return true };
        while entry.unoffered > 0 {
            let Some(waiter) = entry.askers.front_mut() else { break };
            if answer(waiter, out) == Turn::Unfinished {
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
            self.drop_stalest();
        }
    }

    pub(super) fn asker_count(&self) -> usize {
        self.census.total
    }

    /// Counts a new asker, if its source may have one more.
    fn admit(&mut self, now: Instant, asker: &Asker, out: &mut Output) -> Result<Waiter, Dropped> {
        let source = out.gate.source(now, asker.lane.remote);
        if self.census.is_overdrawn(source) {
            if !source.is_proven {
                out.gate.challenge(now, &asker.lane, &mut out.outbox);
            }
            return Err(Dropped::Overload);
        }
        if self.census.total >= MAX_ASKERS {
            out.tally.dropped(Dropped::Overload, self.drop_stalest());
        }
        self.census.total += 1;
        *self.census.held_by(source) += 1;
        let (wanted, unchecked, riding) = Default::default();
        Ok(Waiter { asker: *asker, source, wanted, unchecked, riding })
    }

    /// Admits an asker to a full entry, in place of its oldest stranger. Failing that, a host that
    /// has proved more than its share of lanes gives one up.
    fn displace(
        &mut self,
        now: Instant,
        key: &Key,
        asker: &Asker,
        out: &mut Output,
    ) -> Result<Waiter, Dropped> {
        let waiters = &self.entries.peek(key).ok_or(Dropped::Overload)?.askers;
        let is_greedy = |waiter: &Waiter| *self.census.held_by(waiter.source) > PROVEN_SHARE;
        let stranger = waiters.iter().position(|waiter| !waiter.source.is_proven);
        let index = stranger.or_else(|| waiters.iter().position(is_greedy));
        let index = index.ok_or(Dropped::Overload)?;
        let waiter = self.admit(now, asker, out)?;
        if let Some(displaced) = self.get(key).and_then(|entry| entry.askers.remove(index)) {
            self.census.remove(&displaced);
            out.tally.dropped(Dropped::Overload, 1);
        }
        Ok(waiter)
    }

    fn drop_stalest(&mut self) -> usize {
        let Some((_, entry)) = self.entries.pop_lru() else { return 0 };
        entry.askers.iter().for_each(|waiter| self.census.remove(waiter));
        entry.askers.len()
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
pub(super) enum Turn {
    Over,
    Unfinished,
}

impl Entry {
    fn new(now: Instant) -> Self {
        Self {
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
    fn is_overdrawn(&mut self, source: Source) -> bool {
        let share = if source.is_proven { PROVEN_SHARE } else { STRANGERS_SHARE };
        self.total >= CROWDED_ASKERS && *self.held_by(source) >= share
    }

    fn held_by(&mut self, source: Source) -> &mut usize {
        &mut self.by_host[source.host][usize::from(source.is_proven)]
    }

    fn remove(&mut self, waiter: &Waiter) {
        self.total -= 1;
        *self.held_by(waiter.source) -= 1;
    }
}
