//! Sharing out memory among the reads into it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesa_arena::{Ruling, Shares};
use mesa_wire::Ship;
use smart_default::SmartDefault;

use super::{ReadCx, ReadKey, Reads};
use crate::runtime::{Context, Timer};

/// Small reads have memory of their own, so that they do not wait for large ones.
const MEMORY_BUDGET_BYTES: u64 = 64 << 20;
const SMALL_MEMORY_BUDGET_BYTES: u64 = 16 << 20;
const SMALL_BYTES: u64 = 1 << 20;
/// Whatever more than this is in hosts' connections comes out of the large reads' budget.
const UNREAD_ALLOWANCE_BYTES: u64 = 64 << 20;

/// Reads that get no frame for this long have stalled.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// Each time that a read loses its memory with nothing to show, it waits twice as long before it
/// takes another's. So on a path too slow for the patience, one read still finishes a frame.
const MAX_DOUBLINGS: u32 = 8;

/// One host's reads of one ship. The node's own have no host.
pub(crate) type Holder = (Option<u64>, Ship);

#[derive(SmartDefault)]
pub(super) struct Rooms {
    /// For small reads, then for large ones.
    #[default([SMALL_MEMORY_BUDGET_BYTES, MEMORY_BUDGET_BYTES].map(Room::new))]
    rooms: [Room; 2],
    /// What hosts' connections hold.
    unread_bytes: u64,
    /// Whether a read waits that nothing but less of that would make room for.
    is_crowded_out: bool,
    review: Timer,
}

/// A read's part in that.
#[derive(Default)]
pub(super) struct Seat {
    state: SeatState,
    bytes: u64,
    setbacks: u32,
    displaces_from: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum SeatState {
    #[default]
    Absent,
    /// In its holder's line, behind reads with fewer setbacks than this.
    Waiting(u32),
    Holding,
    /// It gives its memory back once its jobs are done.
    Evicted,
}

struct Room {
    shares: Shares<Holder>,
    holding: BTreeSet<(Holder, ReadKey)>,
    /// Those of them whose publisher has stopped answering.
    silent: BTreeSet<(Holder, ReadKey)>,
    lines: BTreeMap<Holder, MemoryLine>,
    has_eviction: bool,
    /// Values that are read, and on their way to a host's connection.
    leaving_bytes: u64,
}

struct MemoryLine {
    /// Lines are served from the lowest, and each goes to the back when it has been.
    ticket: u64,
    reads: BTreeSet<(u32, ReadKey)>,
}

impl Room {
    fn new(bytes: u64) -> Self {
        let (shares, holding, silent) =
            (Shares::new(bytes, PATIENCE), BTreeSet::new(), BTreeSet::new());
        Self {
            shares,
            holding,
            silent,
            lines: BTreeMap::new(),
            has_eviction: false,
            leaving_bytes: 0,
        }
    }
}

impl Rooms {
    pub(super) fn used_bytes(&self) -> u64 {
        self.rooms.iter().map(|room| room.shares.used() + room.leaving_bytes).sum()
    }

    /// The count of leaving bytes that a value of this size belongs in.
    pub(super) fn leaving_bytes(&mut self, bytes: u64) -> &mut u64 {
        &mut self.rooms[class(bytes)].leaving_bytes
    }
}

impl Seat {
    pub(super) fn holds(&self, bytes: u64) -> bool {
        self.state == SeatState::Holding && self.bytes >= bytes
    }

    pub(super) fn is_evicted(&self) -> bool {
        self.state == SeatState::Evicted
    }
}

impl Reads {
    /// Hosts' connections now hold this much.
    pub(crate) fn note_unread(&mut self, bytes: u64) {
        let before = std::mem::replace(&mut self.rooms.unread_bytes, bytes);
        if bytes < before && before > UNREAD_ALLOWANCE_BYTES {
            (self.has_room_changed, self.rooms.is_crowded_out) = (true, false);
        }
    }

    /// Whether a read cannot start until hosts' connections hold less.
    pub(crate) fn is_crowded_out(&self) -> bool {
        self.rooms.is_crowded_out
    }

    /// Puts a read in line for memory. It is advanced once it has that.
    pub(super) fn wait_for_memory(&mut self, key: ReadKey, bytes: u64) {
        self.leave_room(key);
        let ticket = self.next_number();
        let read = &mut self.table[key];
        let seat = &mut read.seat;
        (seat.state, seat.bytes) = (SeatState::Waiting(seat.setbacks), bytes);
        let line = self.rooms.rooms[class(bytes)].lines.entry(read.plan.holder());
        line.or_insert(MemoryLine { ticket, reads: BTreeSet::new() })
            .reads
            .insert((seat.setbacks, key));
        self.has_room_changed = true;
    }

    pub(super) fn leave_line(&mut self, key: ReadKey) {
        if let SeatState::Waiting(_) = self.table[key].seat.state {
            self.leave_room(key);
        }
    }

    /// Gives back a read's memory, or its place in line.
    pub(super) fn leave_room(&mut self, key: ReadKey) {
        let read = &mut self.table[key];
        let (holder, room) = (read.plan.holder(), &mut self.rooms.rooms[class(read.seat.bytes)]);
        match std::mem::take(&mut read.seat.state) {
            SeatState::Absent => return,
            SeatState::Waiting(setbacks) => {
                if let Some(line) = room.lines.get_mut(&holder)
                    && line.reads.remove(&(setbacks, key))
                    && line.reads.is_empty()
                {
                    room.lines.remove(&holder);
                }
            }
            state => {
                room.shares.remove(holder, read.seat.bytes);
                room.holding.remove(&(holder, key));
                room.silent.remove(&(holder, key));
                room.has_eviction &= state != SeatState::Evicted;
            }
        }
        self.has_room_changed = true;
    }

    /// A read has had a frame, or with `false`, has had no answer for a moment.
    pub(super) fn note_movement(&mut self, now: Instant, key: ReadKey, has_moved: bool) {
        let read = &mut self.table[key];
        if read.seat.state != SeatState::Holding {
            return;
        }
        let (holder, room) = (read.plan.holder(), &mut self.rooms.rooms[class(read.seat.bytes)]);
        if has_moved {
            read.seat.setbacks = 0;
            room.shares.progress(now, holder);
            room.silent.remove(&(holder, key));
        } else {
            room.silent.insert((holder, key));
            self.has_room_changed = true;
        }
    }
}

impl ReadCx<'_> {
    /// Goes on with the reads that waited for memory, a label or their host.
    pub(crate) fn unpark_reads(&mut self) {
        while std::mem::take(&mut self.reads.has_room_changed) {
            // A value counts as leaving only once the work that this defers has run.
            if self.hand_over_values() {
                return self.reads.note_room();
            }
            std::mem::take(&mut self.reads.parked).into_iter().for_each(|key| self.advance(key));
            self.reads.rooms.is_crowded_out = false;
            (0..2).for_each(|class| self.serve_lines(class));
        }
    }

    /// Gives each line one turn.
    fn serve_lines(&mut self, class: usize) {
        let lines = self.reads.rooms.rooms[class].lines.iter();
        let mut holders: Vec<_> = lines.map(|(&holder, line)| (line.ticket, holder)).collect();
        holders.retain(|(_, (host, _))| host.is_none_or(|host| self.runtime.has_room(host)));
        holders.sort_unstable();
        // Once one that has nothing must wait, those that have some leave what comes free to it.
        let mut is_one_starving = false;
        for (_, holder) in holders {
            let room = &self.reads.rooms.rooms[class];
            let has_some = room.shares.held(holder) > 0;
            if let Some(&(setbacks, key)) = room.lines.get(&holder).and_then(|it| it.reads.first())
                && !(has_some && is_one_starving)
                && !self.seat(key)
            {
                is_one_starving |= !has_some && setbacks == 0;
            }
        }
    }

    /// Gives a waiting read its memory, evicting others if it may, and returns whether it could.
    fn seat(&mut self, key: ReadKey) -> bool {
        let now = self.now;
        while let Some(read) = self.reads.table.get(&key) {
            let (holder, Seat { bytes, displaces_from, .. }) = (read.plan.holder(), &read.seat);
            let (bytes, rooms) = (*bytes, &mut self.reads.rooms);
            let is_large = bytes > SMALL_BYTES;
            let unread_bytes = rooms.unread_bytes.saturating_sub(UNREAD_ALLOWANCE_BYTES);
            let needed_bytes = bytes + if is_large { unread_bytes } else { 0 };
            rooms.is_crowded_out |= needed_bytes > MEMORY_BUDGET_BYTES;
            let room = &rooms.rooms[class(bytes)];
            let victim = match room.shares.claim(now, holder, needed_bytes + room.leaving_bytes) {
                Ruling::Granted => {
                    self.grant(key, holder, bytes);
                    return true;
                }
                _ if room.has_eviction => return false,
                _ if displaces_from.is_some_and(|from| now < from) => {
                    self.unpark_at(*displaces_from);
                    return false;
                }
                Ruling::TakeFrom(giver) => {
                    newest(&room.silent, giver).or_else(|| newest(&room.holding, giver))
                }
                Ruling::Wait => newest(&room.silent, holder),
            };
            let Some(victim) = victim else {
                let next_stall = room.shares.next_stall(now);
                self.unpark_at(next_stall);
                return false;
            };
            self.evict_read(victim);
        }
        false
    }

    fn grant(&mut self, key: ReadKey, holder: Holder, bytes: u64) {
        self.reads.leave_room(key);
        let ticket = self.reads.next_number();
        let room = &mut self.reads.rooms.rooms[class(bytes)];
        room.lines.entry(holder).and_modify(|line| line.ticket = ticket);
        room.shares.add(self.now, holder, bytes);
        room.holding.insert((holder, key));
        self.reads.table[key].seat.state = SeatState::Holding;
        self.advance(key);
    }

    fn evict_read(&mut self, key: ReadKey) {
        let seat = &mut self.reads.table[key].seat;
        seat.displaces_from = Some(self.now + PATIENCE * (1 << seat.setbacks));
        (seat.state, seat.setbacks) = (SeatState::Evicted, MAX_DOUBLINGS.min(seat.setbacks + 1));
        self.reads.rooms.rooms[class(seat.bytes)].has_eviction = true;
        self.withdraw(key, None);
        self.advance(key);
    }

    fn unpark_at(&mut self, at: Option<Instant>) {
        if let Some(at) = at {
            let review = Self::later(|cx| cx.reads.note_room());
            self.reads.rooms.review.set(self.runtime, at - self.now, review);
        }
    }
}

fn class(bytes: u64) -> usize {
    usize::from(bytes > SMALL_BYTES)
}

fn newest(reads: &BTreeSet<(Holder, ReadKey)>, holder: Holder) -> Option<ReadKey> {
    reads.range((holder, 0)..=(holder, ReadKey::MAX)).next_back().map(|&(_, key)| key)
}
