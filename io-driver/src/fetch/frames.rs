//! The memory for frames that are being filled, and which downloads have it.
//!
//! A download with work to do waits in its ship's line until it is given a frame. It then runs, and
//! may open more, until it has none open. Ships share the memory by the rule of [`Shares`].
//!
//! A frame that is taken back is work undone, so a ship that is merely slow must not lose every one.
//! But there may be more such ships than frames. So together they count as one holder.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use mesa_arena::{Pool, Ruling, Shares};
use mesa_serf_proto::pipe::ReadId;
use mesa_wire::Ship;

use super::peer::Peer;
use super::peers::Peers;
use super::read::Read;
use super::topics::Topics;
use crate::assembly::Assembly;

/// The memory that large downloads share, unless three frames need more.
const BULK_BUDGET_BYTES: usize = 24 << 20;

/// Memory kept for messages of one frame, so that they never wait for large ones.
const SMALL_BUDGET_BYTES: usize = 4 << 20;

/// A ship is slow if it fills no frame for this long.
const PATIENCE: Duration = Duration::from_secs(2);

/// Frames return to their pool from the pipe, unannounced, so a download that has none looks again.
const MEMORY_RETRY: Duration = Duration::from_millis(2);

/// How many ships may be refused in one turn before the rest are taken to be refused too.
const MAX_REFUSALS: usize = 64;

pub(super) struct Frames {
    /// For large messages, and for small ones.
    rooms: [Room; 2],
    /// The downloads with a frame open. They take turns at being first, and so share their links.
    pub(super) running: VecDeque<ReadId>,
}

struct Room {
    pool: Pool,
    shares: Shares<Holder>,
    /// The ships with a line: those that have kept up, and the slow.
    turns: [VecDeque<Ship>; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    Ship(Ship),
    Slow,
}

/// One ship's downloads in one room.
#[derive(Default)]
pub(super) struct Line {
    /// By ticket. Tickets count bytes for each message, so that no one message holds up the others.
    waiting: BTreeSet<(u64, ReadId)>,
    served_ticket: u64,
    running: usize,
    has_turn: bool,
    held_bytes: u64,
    /// When it last filled a frame, or began to hold any.
    filling_since: Option<Instant>,
    is_slow: bool,
}

/// Where a read stands for memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tenure {
    Idle,
    Waiting { ticket: u64 },
    Running { bytes: u64 },
}

/// The tables in which a download is found.
pub(super) struct Tables<'a> {
    pub(super) reads: &'a mut BTreeMap<ReadId, Read>,
    pub(super) peers: &'a mut Peers,
    pub(super) topics: &'a mut Topics,
}

impl Frames {
    pub(super) fn new(frame_bytes: usize) -> Self {
        let frame_cost = Assembly::frame_cost(frame_bytes);
        let budgets = [BULK_BUDGET_BYTES.max(3 * frame_cost), SMALL_BUDGET_BYTES.max(frame_cost)];
        let rooms = budgets.map(|bytes| Room {
            pool: Pool::new(bytes),
            shares: Shares::new(bytes as u64, PATIENCE),
            turns: Default::default(),
        });
        Self { rooms, running: VecDeque::new() }
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.rooms.iter().map(|room| room.pool.used_bytes()).sum()
    }

    /// Brings the accounts up to date after anything that may have opened or closed a read's frames,
    /// or given it work.
    pub(super) fn settle(
        &mut self,
        now: Instant,
        read: &mut Read,
        peer: &mut Peer,
        topics: &mut Topics,
    ) {
        let Some(download) = &read.download else { return };
        let (id, assembly) = (read.ask.read, download.assembly());
        let (room, line) = (&mut self.rooms[class(assembly)], &mut peer.lines[class(assembly)]);
        let bytes = assembly.open_bytes() as u64;
        match read.tenure {
            Tenure::Idle if bytes == 0 && !download.has_work() => return,
            Tenure::Waiting { .. } if bytes == 0 && download.has_work() => return,
            Tenure::Running { bytes: held } if bytes > 0 => {
                if bytes != held {
                    room.charge(now, peer.ship, line, [held, bytes]);
                    read.tenure = Tenure::Running { bytes };
                }
                return;
            }
            _ => {}
        }
        let Some(group) = topics.group(&read.ask.topic) else { return };
        match std::mem::replace(&mut read.tenure, Tenure::Idle) {
            Tenure::Idle => {}
            Tenure::Waiting { ticket } => drop(line.waiting.remove(&(ticket, id))),
            Tenure::Running { bytes } => {
                room.charge(now, peer.ship, line, [bytes, 0]);
                line.running -= 1;
                self.running.retain(|&other| other != id);
                group.filling.retain(|&other| other != id);
            }
        }
        if bytes > 0 {
            read.tenure = Tenure::Running { bytes };
            room.charge(now, peer.ship, line, [0, bytes]);
            line.running += 1;
            self.running.push_front(id);
            group.filling.push(id);
        } else if download.has_work() {
            let ticket = group.last_ticket.max(line.served_ticket) + assembly.cost() as u64;
            (read.tenure, group.last_ticket) = (Tenure::Waiting { ticket }, ticket);
            line.waiting.insert((ticket, id));
            if !std::mem::replace(&mut line.has_turn, true) {
                room.turns[usize::from(line.is_slow)].push_back(peer.ship);
            }
        }
    }

    /// A download has filled a frame. Call it before [`settle`](Self::settle).
    pub(super) fn note_progress(&mut self, now: Instant, assembly: &Assembly, peer: &mut Peer) {
        let (room, line) = (&mut self.rooms[class(assembly)], &mut peer.lines[class(assembly)]);
        if line.filling_since.replace(now).is_some_and(|since| now - since < PATIENCE) {
            room.set_slow(now, peer.ship, line, false);
        }
        room.shares.progress(now, line.holder(peer.ship));
    }

    /// The pool of a running download, how many frames it may have from what is free there, and
    /// whether it should [`grow`](Self::grow) if those are too few.
    pub(super) fn allowance(&self, assembly: &Assembly, peer: &Peer) -> (&Pool, usize, bool) {
        let (room, line) = (&self.rooms[class(assembly)], &peer.lines[class(assembly)]);
        let (open, cost) = (assembly.open_frames(), assembly.cost());
        let most = room.pool.budget_bytes() / cost / line.running.max(1);
        let most = if line.waiting.is_empty() { most } else { 0 };
        let spare = room.pool.budget_bytes().saturating_sub(room.shares.used() as usize) / cost;
        (&room.pool, most.min(open + spare), open < most)
    }

    /// Gives frames to the downloads in line, a ship at a time. Returns when to try again.
    pub(super) fn serve_lines(&mut self, now: Instant, tables: &mut Tables<'_>) -> Option<Instant> {
        let mut deadline = None;
        let slow_go_first = self.rooms.each_ref().map(|room| room.shares.held(Holder::Slow) == 0);
        for (class, is_second) in [(0, false), (0, true), (1, false), (1, true)] {
            let pace = usize::from(is_second != slow_go_first[class]);
            let mut refused = 0;
            while refused < MAX_REFUSALS
                && let Some(&ship) = self.rooms[class].turns[pace].get(refused)
            {
                let next = tables.peers.get(now, ship).lines[class].waiting.first().copied();
                if let Some((_, id)) = next
                    && let Err(retry) = self.grow(now, id, tables)
                {
                    deadline = deadline.into_iter().chain(retry).min();
                    refused += 1;
                    continue;
                }
                let turns = &mut self.rooms[class].turns;
                let line = &mut tables.peers.get(now, ship).lines[class];
                turns[pace].remove(refused);
                line.served_ticket = next.map_or(line.served_ticket, |(ticket, _)| ticket);
                line.has_turn = !line.waiting.is_empty();
                if line.has_turn {
                    turns[usize::from(line.is_slow)].push_back(ship);
                }
            }
        }
        deadline
    }

    /// Opens a download's next frame, at another ship's cost if the rule allows. Otherwise says when
    /// to try again, unless only a frame that closes could help.
    pub(super) fn grow(
        &mut self,
        now: Instant,
        id: ReadId,
        tables: &mut Tables<'_>,
    ) -> Result<(), Option<Instant>> {
        loop {
            let read = tables.reads.get_mut(&id).ok_or(None)?;
            let download = read.download.as_mut().ok_or(None)?;
            let peer = tables.peers.get(now, read.ask.topic.ship);
            let (class, cost) = (class(download.assembly()), download.assembly().cost());
            let room = &mut self.rooms[class];
            if room.shares.has_stalled(now, Holder::Slow) {
                room.shares.progress(now, Holder::Slow);
            }
            let holder = peer.lines[class].holder(peer.ship);
            match room.shares.claim(now, holder, cost as u64) {
                Ruling::Wait if room.shares.has_stalled(now, holder) => {
                    room.set_slow(now, peer.ship, &mut peer.lines[class], true);
                }
                Ruling::Wait => return Err(room.shares.next_stall(now)),
                Ruling::TakeFrom(giver @ Holder::Ship(ship))
                    if room.shares.has_stalled(now, giver) =>
                {
                    room.set_slow(now, ship, &mut tables.peers.get(now, ship).lines[class], true);
                }
                Ruling::TakeFrom(giver) => {
                    self.take_frame(now, giver, class, tables).ok_or(None)?
                }
                Ruling::Granted if download.open_frame(&room.pool) => {
                    self.settle(now, read, peer, tables.topics);
                    return Ok(());
                }
                Ruling::Granted => return Err(Some(now + MEMORY_RETRY)),
            }
        }
    }

    /// Closes the frame of a holder's that has least in it.
    fn take_frame(
        &mut self,
        now: Instant,
        giver: Holder,
        room: usize,
        tables: &mut Tables<'_>,
    ) -> Option<()> {
        let loss = |&id: &ReadId| {
            let read = tables.reads.get(&id)?;
            let ship = read.ask.topic.ship;
            let download = read.download.as_ref().filter(|it| class(it.assembly()) == room)?;
            let is_givers = tables.peers.find(ship)?.lines[room].holder(ship) == giver;
            is_givers.then(|| (download.asked_of_last_frame(), id, ship))
        };
        let (_, id, ship) = self.running.iter().filter_map(loss).min()?;
        let (read, peer) = (tables.reads.get_mut(&id)?, tables.peers.get(now, ship));
        read.download.as_mut()?.close_last_frame(now, &mut peer.links);
        self.settle(now, read, peer, tables.topics);
        Some(())
    }
}

impl Room {
    /// Counts `new` bytes in place of `old` ones.
    fn charge(&mut self, now: Instant, ship: Ship, line: &mut Line, [old, new]: [u64; 2]) {
        if line.held_bytes == 0 {
            line.filling_since = Some(now);
        }
        line.held_bytes = line.held_bytes + new - old;
        self.shares.add(now, line.holder(ship), new);
        self.shares.remove(line.holder(ship), old);
    }

    fn set_slow(&mut self, now: Instant, ship: Ship, line: &mut Line, is_slow: bool) {
        if line.is_slow != is_slow {
            self.shares.remove(line.holder(ship), line.held_bytes);
            line.is_slow = is_slow;
            self.shares.add(now, line.holder(ship), line.held_bytes);
        }
    }
}

impl Line {
    pub(super) fn has_turn(&self) -> bool {
        self.has_turn
    }

    fn holder(&self, ship: Ship) -> Holder {
        if self.is_slow { Holder::Slow } else { Holder::Ship(ship) }
    }
}

fn class(assembly: &Assembly) -> usize {
    assembly.is_small().into()
}
