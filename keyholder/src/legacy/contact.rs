//! What is remembered, and may be forgotten, of dealings with one ship.

use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Lane, LegacyOrder, Order, Origin};
use mesa_wire::Ship;

use super::pump::RoundTrip;
use crate::node::Node;

const MAX_CONTACTS: usize = 4096;

/// Packets that no answer has earned: the first of a message, and the first after a timeout.
const PROBE_BURST: f64 = 128.0;
const PROBES_A_SECOND_IF_SILENT: f64 = 4.0;
const PROBES_A_SECOND_IF_HEARD: f64 = 1000.0;
/// A ship counts as silent this long after its last news.
const SILENCE: Duration = Duration::from_secs(5);

/// The driver is reminded of a route that has not changed at most this often.
const ROUTE_REFRESH: Duration = Duration::from_secs(1);

pub(crate) struct Contact {
    pub(crate) round_trip: RoundTrip,
    /// Whether it has shown that it has our keys.
    pub(super) knows_us: bool,
    /// Whether it has answered a read in Mesa, and so needs no Fine.
    pub(crate) answers_mesa: bool,
    /// Whether a new message has come in Ames since it last answered one in Mesa.
    pub(crate) has_spoken_ames: bool,
    /// Where its last new packet came from, and when the driver was told.
    pub(super) heard: Option<(Origin, Instant)>,
    probe_credit: f64,
    credited_at: Instant,
}

impl Node {
    pub(crate) fn contact(&mut self, ship: Ship) -> &mut Contact {
        let contacts = &mut self.legacy.contacts;
        if contacts.len() > MAX_CONTACTS {
            contacts.pop_lru();
        }
        contacts.get_or_insert_mut(ship, || Contact {
            round_trip: RoundTrip::default(),
            knows_us: false,
            answers_mesa: false,
            has_spoken_ames: false,
            heard: None,
            probe_credit: PROBE_BURST,
            credited_at: self.now,
        })
    }

    /// Whether one more probe may go to a ship, however much waits on it. Retries leave half of
    /// the allowance, so that a new message never waits behind old ones that get no answer.
    pub(crate) fn may_probe(&mut self, ship: Ship, is_retry: bool) -> bool {
        let now = self.now;
        let contact = self.contact(ship);
        let is_heard = contact.heard.is_some_and(|(_, at)| now - at < SILENCE);
        let rate = if is_heard { PROBES_A_SECOND_IF_HEARD } else { PROBES_A_SECOND_IF_SILENT };
        let earned = rate * (now - contact.credited_at).as_secs_f64();
        let credit = (contact.probe_credit + earned).min(PROBE_BURST);
        let may = credit >= if is_retry { PROBE_BURST / 2.0 } else { 1.0 };
        (contact.probe_credit, contact.credited_at) = (credit - f64::from(may), now);
        may
    }

    /// An authentic packet came that was news, and so is no replay from elsewhere.
    pub(crate) fn note_news(&mut self, ship: Ship, origin: &Origin) {
        self.note_alive(ship);
        let now = self.now;
        let contact = self.contact(ship);
        // A relayed copy never displaces a direct lane that is in use.
        let is_known = |(last, at): (Origin, Instant)| {
            now - at < ROUTE_REFRESH && (last == *origin || origin.relayed && !last.relayed)
        };
        if contact.heard.is_some_and(is_known) {
            return;
        }
        contact.heard = Some((*origin, now));
        if origin.relayed {
            self.order(Order::Legacy(LegacyOrder::Relayed { ship, origin: *origin }));
        } else {
            self.learn_lane(ship, origin.lane);
        }
    }

    /// Something that a ship signed has come, by whatever way.
    pub(crate) fn note_alive(&mut self, ship: Ship) {
        self.note_heard(ship);
        let contact = self.contact(ship);
        contact.probe_credit = (contact.probe_credit + 2.0).min(PROBE_BURST);
    }

    /// The relay that a ship was last heard through, if it was not heard directly.
    pub(super) fn last_relay(&mut self, ship: Ship) -> Option<Lane> {
        let (origin, _) = self.contact(ship).heard?;
        origin.relayed.then_some(origin.lane)
    }
}
