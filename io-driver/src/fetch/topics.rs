//! Our reads by the message that they want. Thousands may want the same one, so no packet is shown
//! to them all.

use std::collections::{BTreeMap, BTreeSet};

use mesa_serf_proto::pipe::{ReadId, Topic};
use mesa_wire::Ship;

#[derive(Default)]
pub(super) struct Topics {
    groups: BTreeMap<Topic, Group>,
    /// Each group's reads, in the order in which they are shown a first page.
    seats: BTreeSet<Seat>,
    moves: i64,
}

/// The reads of one message.
pub(super) struct Group {
    number: ReadId,
    /// Whether it has ever had a second.
    pub(super) is_shared: bool,
    /// Those that have a frame open.
    pub(super) filling: Vec<ReadId>,
    /// The latest ticket that any of them took to wait for a frame.
    pub(super) last_ticket: u64,
}

/// A read's place in its group.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Seat {
    group: ReadId,
    rank: i64,
    read: ReadId,
}

impl Topics {
    pub(super) fn join(&mut self, topic: &Topic, read: ReadId) -> Seat {
        let new = Group { number: read, is_shared: false, filling: Vec::new(), last_ticket: 0 };
        let group = self.groups.entry(topic.clone()).or_insert(new);
        group.is_shared |= group.number != read;
        let seat = Seat { group: group.number, rank: 0, read };
        self.seats.insert(seat);
        seat
    }

    pub(super) fn leave(&mut self, topic: &Topic, seat: Seat) {
        self.seats.remove(&seat);
        if self.members(seat.group).next().is_none() {
            self.groups.remove(topic);
        }
    }

    pub(super) fn group(&mut self, topic: &Topic) -> Option<&mut Group> {
        self.groups.get_mut(topic)
    }

    /// The reads of one message, from the next to be shown a first page.
    pub(super) fn readers(&self, topic: &Topic) -> impl Iterator<Item = ReadId> {
        self.groups.get(topic).into_iter().flat_map(|group| self.members(group.number))
    }

    /// The reads of one ship, or of all.
    pub(super) fn of_ship(&self, ship: Option<Ship>) -> impl Iterator<Item = ReadId> {
        let first = Topic { ship: ship.unwrap_or(Ship::new(0)), ..Topic::default() };
        let groups = self.groups.range(first..);
        let groups = groups.take_while(move |(topic, _)| ship.is_none_or(|it| it == topic.ship));
        groups.flat_map(|(_, group)| self.members(group.number))
    }

    pub(super) fn move_to_front(&mut self, seat: &mut Seat) {
        self.reseat(seat, -1);
    }

    pub(super) fn move_to_back(&mut self, seat: &mut Seat) {
        self.reseat(seat, 1);
    }

    fn reseat(&mut self, seat: &mut Seat, side: i64) {
        self.moves += 1;
        self.seats.remove(seat);
        seat.rank = side * self.moves;
        self.seats.insert(*seat);
    }

    fn members(&self, group: ReadId) -> impl Iterator<Item = ReadId> {
        let seats = self.seats.range(Seat { group, rank: i64::MIN, read: 0 }..);
        seats.take_while(move |seat| seat.group == group).map(|seat| seat.read)
    }
}
