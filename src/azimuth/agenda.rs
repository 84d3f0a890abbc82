//! Which ships to look up next. Anyone can name a ship in a packet, so each kind of need has a line
//! of its own, and only so much of each call.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use mesa_serf_proto::host::Peer;
use mesa_serf_proto::pipe::MAX_SPONSORS;
use mesa_wire::Ship;
use tracing::warn;

use super::has_point;

/// The most strangers that wait to be looked up, and again the most suspects.
const MAX_STRANGERS: usize = 1024;

/// Strangers are not looked up once the node has this many peers, so that they cannot take the
/// room that is left for those that a host asks for.
const MAX_KNOWN: usize = 49_152;

/// A stranger that had no keys is not asked about again for this long.
const KEYLESS_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    /// A read or a flow of ours waits for it, or it is this ship or one of its sponsors.
    Awaited,
    /// A packet suggests that it has changed.
    Suspect,
    Stranger,
    /// It is due to be checked again.
    Stale,
}

#[derive(Default)]
pub(super) struct Agenda {
    our: Option<Ship>,
    known: BTreeMap<Ship, Peer>,
    lines: [Line; 4],
    keyless: BTreeMap<Ship, Instant>,
    turn: usize,
    /// Whether this round has had to turn a stranger away.
    has_warned: bool,
}

#[derive(Default)]
struct Line {
    order: VecDeque<Ship>,
    members: BTreeSet<Ship>,
}

impl Need {
    /// The most ships of this kind in one batch.
    fn share(self) -> usize {
        match self {
            Self::Suspect | Self::Stranger => 8,
            Self::Awaited | Self::Stale => 48,
        }
    }
}

impl Agenda {
    pub(super) fn is_our(&self, ship: Ship) -> bool {
        self.our == Some(ship)
    }

    pub(super) fn set_our(&mut self, our: Ship) {
        self.our = Some(our);
    }

    /// Every peer is due to be checked.
    pub(super) fn start_round(&mut self, peers: Vec<Peer>) {
        self.has_warned = false;
        let peers = peers.into_iter().filter(|peer| has_point(peer.ship));
        self.known = peers.map(|peer| (peer.ship, peer)).collect();
        self.known.keys().for_each(|&ship| self.lines[Need::Stale as usize].join(ship));
    }

    pub(super) fn want_own_line(&mut self) {
        let above = |ship: &Ship| Some(self.sponsor(*ship)).filter(|sponsor| sponsor != ship);
        let line = Vec::from_iter(std::iter::successors(self.our, above).take(1 + MAX_SPONSORS));
        line.into_iter().for_each(|ship| self.add(ship, Need::Awaited));
    }

    pub(super) fn want(&mut self, now: Instant, ship: Ship, is_awaited: bool) {
        if is_awaited {
            self.add(ship, Need::Awaited);
        } else if self.known.contains_key(&ship) || self.is_our(ship) {
            self.add(ship, Need::Suspect);
        } else if self.keyless.get(&ship).is_none_or(|&until| until <= now) {
            self.add(ship, Need::Stranger);
        }
    }

    pub(super) fn add(&mut self, ship: Ship, need: Need) {
        let line = &mut self.lines[need as usize];
        let has_room =
            line.order.len() < MAX_STRANGERS || matches!(need, Need::Awaited | Need::Stale);
        if need == Need::Stranger && self.known.len() >= MAX_KNOWN {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!(
                    "not looking up strangers such as {ship}, as the node has {MAX_KNOWN} peers; remove some"
                );
            }
        } else if has_room && has_point(ship) {
            line.join(ship);
        }
    }

    pub(super) fn has_any(&self, needs: &[Need]) -> bool {
        needs.iter().any(|&need| !self.lines[need as usize].order.is_empty())
    }

    /// The lines take turns at being first, so that none starves when batches are small.
    pub(super) fn next_batch(&mut self, needs: &[Need], most: usize) -> Vec<(Ship, Need)> {
        let mut batch = Vec::new();
        self.turn += usize::from(needs.len() > 1);
        for &need in needs.iter().cycle().skip(self.turn % needs.len()).take(needs.len()) {
            let line = &mut self.lines[need as usize];
            let room = need.share().min(most - batch.len());
            batch.extend(std::iter::from_fn(|| line.leave()).take(room).map(|ship| (ship, need)));
        }
        batch
    }

    /// The node has taken a point. Returns the one that it had before.
    pub(super) fn note_met(&mut self, now: Instant, peer: &Peer, need: Need) -> Option<Peer> {
        let earlier = self.known.insert(peer.ship, peer.clone());
        // The way to a ship is through its sponsor's sponsor.
        let sponsor = self.sponsor(peer.ship);
        if earlier.as_ref() != Some(peer) && !self.known.contains_key(&sponsor) {
            self.want(now, sponsor, need == Need::Awaited);
        }
        earlier
    }

    /// Returns whether that is news.
    pub(super) fn note_keyless(&mut self, now: Instant, ship: Ship) -> bool {
        self.keyless.retain(|_, until| *until > now);
        self.keyless.insert(ship, now + KEYLESS_PAUSE).is_none()
    }

    fn sponsor(&self, ship: Ship) -> Ship {
        self.known.get(&ship).and_then(|peer| peer.sponsor).unwrap_or(ship.default_sponsor())
    }
}

impl Line {
    fn join(&mut self, ship: Ship) {
        if self.members.insert(ship) {
            self.order.push_back(ship);
        }
    }

    fn leave(&mut self) -> Option<Ship> {
        self.order.pop_front().inspect(|ship| _ = self.members.remove(ship))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OTHERS: [Need; 3] = [Need::Suspect, Need::Stranger, Need::Stale];

    fn peer(number: u128, sponsor: Option<Ship>) -> Peer {
        Peer { ship: Ship::new(number), life: 1, rift: 0, pass: 1u32.into(), sponsor }
    }

    #[test]
    fn a_flood_of_strangers_fills_its_own_line_and_no_other() {
        let (mut agenda, now) = (Agenda::default(), Instant::now());
        agenda.start_round(vec![peer(1, None)]);
        (1 << 16..1 << 17).for_each(|number| agenda.want(now, Ship::new(number), false));
        agenda.want(now, Ship::new(1), false);
        agenda.want(now, Ship::new(2), true);
        assert_eq!(agenda.next_batch(&[Need::Awaited], 64), [(Ship::new(2), Need::Awaited)]);
        let first_three = [(); 3].map(|()| agenda.next_batch(&OTHERS, 1)[0].1);
        assert!(OTHERS.iter().all(|need| first_three.contains(need)));
        let batches = std::iter::repeat_with(|| agenda.next_batch(&OTHERS, 64).len());
        let sizes = Vec::from_iter(batches.take_while(|&size| size > 0));
        assert_eq!((sizes[0], sizes.iter().sum()), (8, MAX_STRANGERS - 1));
    }

    #[test]
    fn a_keyless_stranger_rests_unless_a_host_asks_for_it() {
        let (mut agenda, now, ship) = (Agenda::default(), Instant::now(), Ship::new(9));
        assert!(agenda.note_keyless(now, ship));
        agenda.want(now, ship, false);
        assert!(!agenda.has_any(&OTHERS));
        agenda.want(now, ship, true);
        agenda.want(now + KEYLESS_PAUSE, ship, false);
        assert!(agenda.has_any(&[Need::Awaited]) && agenda.has_any(&[Need::Stranger]));
    }

    #[test]
    fn a_moons_own_line_follows_its_planets_escape() {
        let mut agenda = Agenda::default();
        agenda.set_our(Ship::new(0x1_0001_0100));
        agenda.start_round(vec![peer(0x1_0100, Some(Ship::new(0x301)))]);
        agenda.want_own_line();
        let line = agenda.next_batch(&[Need::Awaited], 64).into_iter().map(|it| it.0.number());
        assert_eq!(Vec::from_iter(line), [0x1_0100, 0x301, 1]);
    }
}
