//! Room in the cache for blocks that have yet to be sent.
//!
//! A block that is evicted before its reader has reached its end must be loaded again. So a block is
//! loaded only when it can claim room, and keeps that until all of it has been asked for. With more
//! readers than the cache has blocks, they take turns.
//!
//! A reader that stalls holds its claim until that lapses. Those who are keeping up wait in a line
//! of their own, and neither line may have all of the room, so no crowd of stalled readers slows them.

use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::Pool;
use mesa_serf_proto::pipe::{BLOCK_BYTES, Piece, Topic};
use mesa_wire::lockstep::Pair;

use super::Key;
use super::leaves::{BLOCK_LEAVES, Leaves};

/// The longest that a claim lasts, and that a block waits for one before it is loaded without.
const PATIENCE_MILLIS: u64 = 1000;
const PATIENCE: Duration = Duration::from_millis(PATIENCE_MILLIS);

/// A message this small is sent at once, and needs no claim.
const MAX_UNCLAIMED_BYTES: u64 = 64 << 10;

/// How many blocks to load ahead of a fast reader.
const MAX_BLOCKS_AHEAD: u64 = 8;

pub(super) struct Claims {
    /// How many blocks fit in the cache.
    capacity: usize,
    /// Oldest first, as are the lines.
    granted: LruCache<Key, Claim>,
    lines: [LruCache<Key, Claim>; 2],
    /// How many claims of each line hold room.
    held: [usize; 2],
}

#[derive(Clone, Copy)]
enum Line {
    Doubtful,
    /// Its reader has just read much of this block, or of the one before.
    KeepingUp,
}

struct Claim {
    line: Line,
    since: Instant,
    first_peek_at: Option<Instant>,
    asked: Leaves,
    last_leaf: u64,
    is_overdue: bool,
    is_loaded: bool,
    /// Whether its reader has reached its end.
    is_passed: bool,
}

impl Claims {
    pub(super) fn new(cache_bytes: usize) -> Self {
        let block_cost = Pool::cost([BLOCK_BYTES, BLOCK_LEAVES as usize * size_of::<Pair>()]);
        let (granted, lines) = (LruCache::unbounded(), [(); 2].map(|()| LruCache::unbounded()));
        Self { capacity: (cache_bytes / block_cost).max(1), granted, lines, held: [0; 2] }
    }

    /// Whether a block that someone waits for may be loaded now. If not, it is put in line.
    pub(super) fn request(&mut self, now: Instant, key: &Key, total_bytes: u64) -> bool {
        if total_bytes <= MAX_UNCLAIMED_BYTES {
            return true;
        }
        let earlier = self.granted.peek(key);
        let before = preceding(key).and_then(|before| self.granted.peek(&before));
        let keeps_up = before.into_iter().chain(earlier).any(Claim::was_read);
        let line = if keeps_up { Line::KeepingUp } else { Line::Doubtful };
        let Some(mut claim) = Claim::new(now, line, key, total_bytes) else { return true };
        // A block that is loaded again for a lost page need not stay.
        claim.is_passed = earlier.is_some_and(|earlier| earlier.is_passed);
        self.cancel(key);
        let has_room = self.lines[line as usize].is_empty() && self.has_room(line as usize);
        if has_room {
            self.grant(key.clone(), claim);
        } else {
            self.lines[line as usize].put(key.clone(), claim);
        }
        has_room
    }

    /// Whether a block that no one waits for yet may be loaded. It takes only room that is spare.
    pub(super) fn request_ahead(&mut self, now: Instant, key: &Key, total_bytes: u64) -> bool {
        let line = Line::KeepingUp as usize;
        let is_spare = self.held[line] <= self.capacity / 3 && self.lines[line].is_empty();
        let claim = Claim::new(now, Line::KeepingUp, key, total_bytes);
        let Some(claim) = claim.filter(|_| is_spare && self.has_room(line)) else { return false };
        self.cancel(key);
        self.grant(key.clone(), claim);
        true
    }

    /// Returns how many blocks to load ahead: as many as will be reached before their claims lapse.
    pub(super) fn note_peeks(&mut self, now: Instant, key: &Key, leaves: Leaves) -> u64 {
        let mut is_first = false;
        self.update(key, |claim| {
            is_first = claim.first_peek_at.is_none();
            claim.first_peek_at.get_or_insert(now);
            claim.asked = claim.asked | leaves;
            claim.is_passed |= leaves.contains(claim.last_leaf);
        });
        let Some(before) = is_first.then(|| preceding(key)).flatten() else { return 0 };
        let mut lap = None;
        self.update(&before, |claim| {
            claim.is_passed = true;
            lap = claim.first_peek_at.map(|at| now - at);
        });
        lap.map_or(0, |lap| ((PATIENCE / 2).div_duration_f64(lap) as u64).min(MAX_BLOCKS_AHEAD))
    }

    pub(super) fn note_loaded(&mut self, key: &Key) {
        self.update(key, |claim| claim.is_loaded = true);
    }

    /// Whether a block should stay in the cache.
    pub(super) fn holds(&self, key: &Key) -> bool {
        self.granted.peek(key).is_some_and(Claim::holds_room)
    }

    /// The next block whose turn to be loaded has come.
    pub(super) fn next_due(&mut self, now: Instant) -> Option<Key> {
        while let Some((key, _)) = self.granted.peek_lru().filter(|it| it.1.is_over(now)) {
            self.cancel(&key.clone());
        }
        let waiting = (0..2).filter(|&line| !self.lines[line].is_empty() && self.has_room(line));
        if let Some(line) = waiting.min_by_key(|&line| self.held[line]) {
            let (key, claim) = self.lines[line].pop_lru()?;
            self.grant(key.clone(), Claim { since: now, ..claim });
            return Some(key);
        }
        let is_overdue = |line: &&mut LruCache<Key, Claim>| {
            line.peek_lru().is_some_and(|(_, claim)| claim.is_over(now))
        };
        let (key, claim) = self.lines.iter_mut().find(is_overdue)?.pop_lru()?;
        // It gets no room, but its reader can still show that it keeps up.
        self.grant(key.clone(), Claim { since: now, is_overdue: true, ..claim });
        Some(key)
    }

    /// When time alone will make another block [due](Self::next_due).
    pub(super) fn deadline(&self) -> Option<Instant> {
        let oldest = |claims: &LruCache<Key, Claim>| Some(claims.peek_lru()?.1.since + PATIENCE);
        let overdue_at = self.lines.iter().filter_map(oldest).min()?;
        Some(oldest(&self.granted).map_or(overdue_at, |lapse_at| lapse_at.min(overdue_at)))
    }

    pub(super) fn cancel(&mut self, key: &Key) {
        if let Some(claim) = self.granted.pop(key) {
            self.held[claim.line as usize] -= usize::from(claim.holds_room());
        }
        self.lines.iter_mut().find_map(|line| line.pop(key));
    }

    /// Cancels those of one message, or of all.
    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        let keys = self.lines.iter().chain([&self.granted]).flatten().map(|(key, _)| key);
        let doomed = keys.filter(|key| topic.is_none_or(|topic| key.0 == *topic));
        doomed.cloned().collect::<Vec<_>>().iter().for_each(|key| self.cancel(key));
    }

    fn has_room(&self, line: usize) -> bool {
        self.held[0] + self.held[1] < self.capacity
            && self.held[line] < self.capacity - self.capacity / 4
    }

    fn grant(&mut self, key: Key, claim: Claim) {
        self.held[claim.line as usize] += usize::from(claim.holds_room());
        self.granted.put(key, claim);
    }

    fn update(&mut self, key: &Key, change: impl FnOnce(&mut Claim)) {
        if let Some(claim) = self.granted.peek_mut(key) {
            let held_before = claim.holds_room();
            change(claim);
            self.held[claim.line as usize] -= usize::from(held_before && !claim.holds_room());
        } else if let Some(claim) = self.lines.iter_mut().find_map(|line| line.peek_mut(key)) {
            change(claim);
        }
    }
}

impl Claim {
    /// Gives none for what is not a block of the message.
    fn new(now: Instant, line: Line, key: &Key, total_bytes: u64) -> Option<Self> {
        let Piece::Block(block) = key.1 else { return None };
        let leaves = mesa_wire::lockstep::fragment_count(total_bytes, 0);
        let leaves_after = leaves.checked_sub(block.checked_mul(BLOCK_LEAVES)? + 1)?;
        Some(Self {
            line,
            since: now,
            first_peek_at: None,
            asked: Leaves::default(),
            last_leaf: leaves_after.min(BLOCK_LEAVES - 1),
            is_overdue: false,
            is_loaded: false,
            is_passed: false,
        })
    }

    fn holds_room(&self) -> bool {
        !(self.is_overdue || self.is_loaded && self.is_passed)
    }

    fn is_over(&self, now: Instant) -> bool {
        now >= self.since + PATIENCE
    }

    /// A reader with several sources asks each for only a part.
    fn was_read(&self) -> bool {
        u64::from(self.asked.len()) >= BLOCK_LEAVES / 4
    }
}

pub(super) fn preceding((topic, piece): &Key) -> Option<Key> {
    let Piece::Block(block) = piece else { return None };
    Some((topic.clone(), Piece::Block(block.checked_sub(1)?)))
}
