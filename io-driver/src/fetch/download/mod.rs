//! Fetching the fragments of one authenticated message, from one source or several.

mod asking;
mod intake;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use mesa_arena::Pool;
use mesa_serf_proto::pipe::{Ask, Head, Lane, Origin};
use mesa_wire::run::Tag;

use super::flight::Flight;
use super::peer::Links;
use crate::assembly::{Assembly, Slot};
use crate::output::Output;

const MAX_SOURCES: usize = 12;

pub(super) struct Download {
    pub(super) head: Head,
    /// What its slices carry in place of a name.
    pub(super) tag: Tag,
    pub(super) limit_bytes: u64,
    /// Whether another read wants the message too, or has done.
    pub(super) is_shared: bool,
    assembly: Assembly,
    sources: Vec<Source>,
    /// The first leaf that is not awaited or here. It may be past the open frames.
    next_leaf: u64,
    /// Leaves below this may yet come in answer to requests that were given up.
    given_up_below: u64,
    /// How many leaves were verified when one was last lost, or came with no room for it.
    verified_at_last_setback: u64,
    /// Whether one has come past the open frames, and it has yet to retreat.
    is_overrun: bool,
    retreats: u32,
    /// Leaves to ask for again. Some may have come since.
    again: VecDeque<u64>,
    verified_at_last_forgery: u64,
    forgeries_in_a_row: u32,
}

/// A lane that gave the message's first page.
struct Source {
    lane: Lane,
    relayed: bool,
    health: Health,
    flight: Flight,
    forgeries: u32,
    /// It is asked for fragments of this scale. Windows and flights still count leaves.
    scale: u32,
    heard_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Live,
    Dead,
    Liar,
}

/// What a download may use in one poll.
pub(super) struct Means<'a> {
    pub(super) ask: &'a Ask,
    pub(super) links: &'a mut Links,
    pub(super) pool: &'a Pool,
    /// How many frames it may have open.
    pub(super) max_frames: usize,
}

/// What a poll leaves to wait for.
#[derive(Default)]
pub(super) struct Outlook {
    pub(super) deadline: Option<Instant>,
    /// A source failed or faltered, so it is time to look for others.
    pub(super) needs_sources: bool,
    pub(super) has_asked: bool,
    /// It would have asked for more, had it another frame.
    pub(super) needs_frame: bool,
}

impl Download {
    pub(super) fn new(head: Head, tag: Tag, assembly: Assembly) -> Self {
        Self {
            head,
            tag,
            limit_bytes: 0,
            is_shared: false,
            next_leaf: assembly.end(),
            given_up_below: 0,
            verified_at_last_setback: assembly.end(),
            is_overrun: false,
            retreats: 0,
            assembly,
            sources: Vec::new(),
            again: VecDeque::new(),
            verified_at_last_forgery: 0,
            forgeries_in_a_row: 0,
        }
    }

    pub(super) fn assembly(&self) -> &Assembly {
        &self.assembly
    }

    /// Whether a poll could have anything to do.
    pub(super) fn has_work(&self) -> bool {
        self.has_source()
            && (self.assembly.open_frames() > 0 || self.assembly.has_more_below(self.limit_bytes))
    }

    pub(super) fn has_source(&self) -> bool {
        self.live().next().is_some()
    }

    /// Whether some source that is not a relay is answering.
    pub(super) fn has_direct_source(&self) -> bool {
        self.live().any(|source| !source.relayed && !source.flight.is_faltering())
    }

    /// Whether there is nothing to gain by probing `address`.
    pub(super) fn knows(&self, address: SocketAddr) -> bool {
        let settled =
            |health| health == Health::Live || health == Health::Liar && self.has_source();
        self.sources.iter().any(|source| source.lane.remote == address && settled(source.health))
    }

    pub(super) fn add_source(&mut self, now: Instant, origin: &Origin) {
        if self.knows(origin.lane.remote) {
            return;
        }
        let Origin { lane, relayed, .. } = *origin;
        let flight = Flight::new(now);
        let source = Source {
            lane,
            relayed,
            health: Health::Live,
            flight,
            forgeries: 0,
            scale: 0,
            heard_at: now,
        };
        let same = self.sources.iter().position(|source| source.lane.remote == lane.remote);
        let spare = || self.sources.iter().position(|source| source.health != Health::Live);
        match same.or_else(|| spare().filter(|_| self.sources.len() == MAX_SOURCES)) {
            Some(index) => self.sources[index] = source,
            None if self.sources.len() < MAX_SOURCES => self.sources.push(source),
            None => {}
        }
    }

    /// Asks the source at `address`, if there is one, for 1 KiB fragments from now on.
    pub(super) fn fall_back(
        &mut self,
        now: Instant,
        address: SocketAddr,
        links: &mut Links,
        out: &mut Output,
    ) -> bool {
        let is_large = |source: &Source| source.scale > 0 && source.lane.remote == address;
        let Some(index) = self.sources.iter().position(is_large) else { return false };
        out.sizes.fall_back(now, address);
        self.sources[index].scale = 0;
        self.abandon_flight(now, index, links);
        true
    }

    pub(super) fn open_frame(&mut self, pool: &Pool) -> bool {
        self.assembly.open_frame(pool)
    }

    /// How many leaves it would waste to close its last frame.
    pub(super) fn asked_of_last_frame(&self) -> u64 {
        self.assembly.last_frame_start().map_or(0, |start| self.next_leaf.saturating_sub(start))
    }

    pub(super) fn close_last_frame(&mut self, now: Instant, links: &mut Links) {
        if self.asked_of_last_frame() > 0 {
            self.abandon_flights(now, links);
        }
        self.assembly.release_last();
        self.retract();
    }

    /// Takes its peeks off every link, and closes its frames.
    pub(super) fn stop(&mut self, now: Instant, links: &mut Links) {
        for index in 0..self.sources.len() {
            self.drop_source(now, index, Health::Dead, links);
        }
    }

    fn live(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().filter(|source| source.health == Health::Live)
    }

    /// Gives up on the leaves past the open frames, since those have not opened in time.
    fn retreat(&mut self, now: Instant, links: &mut Links) {
        self.retreats = self.retreats.saturating_add(1);
        self.abandon_flights(now, links);
        self.retract();
    }

    fn retract(&mut self) {
        self.assembly.retract();
        self.given_up_below = self.given_up_below.max(self.next_leaf);
        self.verified_at_last_setback = self.assembly.verified_leaves();
        self.next_leaf = self.next_leaf.min(self.assembly.end());
        self.again.retain(|&leaf| leaf < self.next_leaf);
    }

    fn abandon_flights(&mut self, now: Instant, links: &mut Links) {
        for index in 0..self.sources.len() {
            if self.sources[index].health == Health::Live {
                self.abandon_flight(now, index, links);
            }
        }
    }

    fn abandon_flight(&mut self, now: Instant, index: usize, links: &mut Links) {
        let source = &mut self.sources[index];
        source.flight.abandon(links.get(now, source.lane.remote), |leaf| {
            self.assembly.set_slot(leaf, Slot::Missing);
            self.again.push_back(leaf);
        });
    }

    fn drop_source(&mut self, now: Instant, index: usize, health: Health, links: &mut Links) {
        if std::mem::replace(&mut self.sources[index].health, health) == Health::Live {
            self.abandon_flight(now, index, links);
        }
        // A stalled download must not sit on memory that others could use.
        if !self.has_source() {
            self.assembly.release();
            self.again.clear();
            self.next_leaf = self.assembly.end();
            self.verified_at_last_setback = self.next_leaf;
        }
    }
}
