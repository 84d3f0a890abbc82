//! Keeping in touch with our sponsors. A STUN request holds our NAT open and shows our address;
//! the keyholder is told to ping whenever a sponsor may no longer know that address.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Lane, Report};
use mesa_wire::stun::{Stun, TransactionId};
use mesa_wire::{Rank, Ship};

use crate::fetch::vary_source;
use crate::output::Output;

/// Less than the 30 seconds for which the most forgetful NATs keep a mapping.
const INTERVAL: Duration = Duration::from_secs(25);

/// A request is sent this many times, with a wait that doubles, before STUN counts as failing.
const TRIES: u32 = 4;
const FIRST_WAIT: Duration = Duration::from_millis(500);

/// A machine whose routes keep changing starts a round no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Keepalive {
    sponsors: Vec<Sponsor>,
    ids: blake3::OutputReader,
}

struct Sponsor {
    ship: Ship,
    /// Where it is if nothing better is known.
    usual: Option<SocketAddr>,
    lane: Option<Lane>,
    id: TransactionId,
    /// Requests sent in this round with no answer.
    tries: u32,
    round_started_at: Instant,
    due_at: Instant,
    awareness: Awareness,
    /// Where it saw us in the last round, if one has ended.
    last_seen: Option<Option<SocketAddr>>,
}

/// What a sponsor knows of our address.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Awareness {
    Unknown,
    /// We have pinged it, and it has yet to answer STUN on this lane.
    Pinged,
    SeenAt(SocketAddr),
}

impl Keepalive {
    pub(crate) fn new(seed: u64) -> Self {
        let ids =
            blake3::Hasher::new_derive_key("mesa stun").update(&seed.to_le_bytes()).finalize_xof();
        Self { sponsors: Vec::new(), ids }
    }

    pub(crate) fn keep(&mut self, now: Instant, sponsors: &[(Ship, Option<SocketAddr>)]) {
        let fresh = |&(ship, usual): &(Ship, Option<SocketAddr>)| Sponsor {
            ship,
            usual,
            lane: None,
            id: TransactionId::default(),
            tries: 0,
            round_started_at: now,
            due_at: now,
            awareness: Awareness::Unknown,
            last_seen: None,
        };
        self.sponsors = sponsors.iter().map(fresh).collect();
    }

    /// Starts afresh with each sponsor for which `route` gives a new lane.
    pub(crate) fn follow(&mut self, now: Instant, mut route: impl FnMut(Ship) -> Option<Lane>) {
        for sponsor in &mut self.sponsors {
            let lane = route(sponsor.ship).or(sponsor.usual.map(Lane::from));
            if lane.map(|lane| lane.remote) != sponsor.lane.map(|lane| lane.remote) {
                (sponsor.tries, sponsor.due_at) = (0, now);
                let can_wait = !sponsor.is_galaxy() && sponsor.awareness != Awareness::Unknown;
                sponsor.awareness = if can_wait { Awareness::Pinged } else { Awareness::Unknown };
            }
            sponsor.lane = lane;
        }
    }

    /// Starts a new round soon, since our address may have changed.
    pub(crate) fn hurry(&mut self, now: Instant) {
        for sponsor in &mut self.sponsors {
            let at = now.max(sponsor.round_started_at + MIN_INTERVAL);
            if at < sponsor.due_at {
                (sponsor.tries, sponsor.due_at) = (0, at);
            }
        }
    }

    /// Takes a STUN answer. If it is to a request of ours, returns whether we have moved or been
    /// cut off since the last.
    pub(crate) fn accept(
        &mut self,
        from: SocketAddr,
        id: &TransactionId,
        address: SocketAddr,
        out: &mut Output,
    ) -> Option<bool> {
        let sponsor = self.sponsors.iter_mut().find(|sponsor| {
            sponsor.tries > 0
                && sponsor.id == *id
                && sponsor.lane.is_some_and(|lane| lane.remote == from)
        })?;
        // A ping for any sponsor but a galaxy may have gone by a relay, and so taught it nothing.
        let was_told = sponsor.awareness == Awareness::Pinged && sponsor.is_galaxy();
        if !was_told && sponsor.awareness != Awareness::SeenAt(address) {
            out.report(Report::Ping { sponsor: sponsor.ship });
        }
        sponsor.awareness = Awareness::SeenAt(address);
        (sponsor.tries, sponsor.due_at) = (0, sponsor.round_started_at + INTERVAL);
        Some(sponsor.last_seen.replace(Some(address)).is_some_and(|last| last != Some(address)))
    }

    /// The lane of a sponsor below our galaxy, if it answers there. Pokes must take that alone,
    /// since a copy that got there first by the galaxy would hide where we are.
    pub(crate) fn direct_lane(&self, ship: Ship) -> Option<SocketAddr> {
        let sponsor = self.sponsors.iter().find(|sponsor| sponsor.ship == ship)?;
        let answers = !sponsor.is_galaxy() && matches!(sponsor.awareness, Awareness::SeenAt(_));
        sponsor.lane.filter(|_| answers).map(|lane| lane.remote)
    }

    /// Our address, as the highest sponsor that answers sees it.
    pub(crate) fn public_address(&self) -> Option<SocketAddr> {
        self.sponsors.iter().rev().find_map(|sponsor| match sponsor.awareness {
            Awareness::SeenAt(address) => Some(address),
            _ => None,
        })
    }

    pub(crate) fn poll(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        for sponsor in self.sponsors.iter_mut().filter(|sponsor| sponsor.due_at <= now) {
            if sponsor.tries == TRIES {
                (sponsor.tries, sponsor.awareness) = (0, Awareness::Unknown);
                sponsor.last_seen = Some(None);
                sponsor.due_at = sponsor.round_started_at + INTERVAL;
                continue;
            }
            if sponsor.tries == 0 {
                sponsor.round_started_at = now;
                self.ids.fill(&mut sponsor.id);
                if sponsor.awareness == Awareness::Unknown {
                    sponsor.awareness = Awareness::Pinged;
                    out.report(Report::Ping { sponsor: sponsor.ship });
                }
            }
            if let Some(lane) = sponsor.lane {
                out.outbox.push_stun(
                    &vary_source(lane, sponsor.tries),
                    &Stun::Request { id: sponsor.id },
                );
            }
            sponsor.due_at = now + FIRST_WAIT * (1 << sponsor.tries);
            sponsor.tries += 1;
        }
        self.sponsors.iter().map(|sponsor| sponsor.due_at).min()
    }
}

impl Sponsor {
    fn is_galaxy(&self) -> bool {
        self.ship.rank() == Rank::Galaxy
    }
}
