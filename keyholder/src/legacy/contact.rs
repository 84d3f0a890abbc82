//! What is remembered, and may be forgotten, of dealings with one ship.

use std::time::{Duration, Instant};

use mesa_arena::{Meter, Rate, RoundTrip};
use mesa_serf_proto::pipe::{Lane, LegacyOrder, Order, Origin};
use mesa_wire::Ship;
use smart_default::SmartDefault;

use super::{Legacy, LegacyCx};

const MAX_CONTACTS: usize = 65_536;

/// A probe is a packet that no answer has earned: the first of a message, or the first after a
/// timeout. Their allowance is counted in parts, this many to a probe.
const PROBE: u64 = 1000;
const PROBE_BURST: u64 = 128;
const PROBES_A_SECOND_IF_SILENT: u64 = 4;
const IF_HEARD: Rate = Rate { burst: PROBE_BURST * PROBE, a_second: 1000 * PROBE };
const IF_SILENT: Rate = Rate { a_second: PROBES_A_SECOND_IF_SILENT * PROBE, ..IF_HEARD };
const IF_GONE: Rate = Rate { a_second: PROBE / 4, ..IF_HEARD };
const LONG_SILENCE: Duration = Duration::from_secs(30);
/// A wait is looked at again within these bounds, since the rate may change.
const MIN_WAIT: Duration = Duration::from_millis(5);
const MAX_WAIT: Duration = Duration::from_secs(2);
/// A ship counts as silent this long after its last news.
const SILENCE: Duration = Duration::from_secs(5);

/// The driver is reminded of a route that has not changed at most this often.
const ROUTE_REFRESH: Duration = Duration::from_secs(1);

#[derive(SmartDefault)]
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
    /// When it was first probed after its last news.
    pub(crate) unanswered_since: Option<Instant>,
    probes: Meter,
    #[default(IF_SILENT)]
    probe_rate: Rate,
}

impl Legacy {
    /// Where a ship's last new legacy packet came from.
    pub(crate) fn last_origin(&self, ship: Ship) -> Option<Origin> {
        Some(self.contacts.peek(&ship)?.heard?.0)
    }
}

impl LegacyCx<'_> {
    pub(crate) fn contact(&mut self, ship: Ship) -> &mut Contact {
        let contacts = &mut self.legacy.contacts;
        if contacts.len() > MAX_CONTACTS {
            contacts.pop_lru();
        }
        contacts.get_or_insert_mut(ship, Contact::default)
    }

    /// Whether one more probe may go to a ship, however much waits on it. Retries leave half of
    /// the allowance, so that a new message never waits behind old ones that get no answer.
    pub(super) fn may_probe(&mut self, ship: Ship, is_retry: bool) -> bool {
        let may = self.wait_to_probe(ship, is_retry).is_zero();
        let (now, nanos, contact) = (self.now, self.runtime.nanos(), self.contact(ship));
        if may {
            contact.probes.spend(nanos, contact.probe_rate, PROBE);
            contact.unanswered_since.get_or_insert(now);
        }
        may
    }

    /// How long it will be until one may, if nothing is heard meanwhile.
    pub(super) fn wait_to_probe(&mut self, ship: Ship, is_retry: bool) -> Duration {
        let (now, is_gone) = (self.now, self.unanswered_for(ship) >= LONG_SILENCE);
        let (nanos, contact) = (self.runtime.nanos(), self.contact(ship));
        let rate = match contact.heard.is_some_and(|(_, at)| now - at < SILENCE) {
            true => IF_HEARD,
            false if is_gone => IF_GONE,
            false => IF_SILENT,
        };
        contact.probes.change_rate(nanos, std::mem::replace(&mut contact.probe_rate, rate), rate);
        let wait =
            contact.probes.wait_for(nanos, rate, if is_retry { rate.burst / 2 } else { PROBE });
        if wait.is_zero() { wait } else { wait.clamp(MIN_WAIT, MAX_WAIT) }
    }

    /// How long a ship has been probed with no answer.
    pub(super) fn unanswered_for(&mut self, ship: Ship) -> Duration {
        self.contact(ship).unanswered_since.map_or(Duration::ZERO, |since| self.now - since)
    }

    /// An authentic packet came that was news, and so is no replay from elsewhere.
    pub(super) fn note_news(&mut self, ship: Ship, origin: &Origin) {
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
            self.runtime.order(Order::Legacy(LegacyOrder::Relayed { ship, origin: *origin }));
        } else {
            self.routes().learn_lane(ship, origin.lane);
        }
    }

    /// Something that a ship signed has come, by whatever way.
    pub(super) fn note_alive(&mut self, ship: Ship) {
        self.routes().note_heard(ship);
        let contact = self.contact(ship);
        contact.unanswered_since = None;
        contact.probes.refund(contact.probe_rate, 2 * PROBE);
    }

    /// The relay that a ship was last heard through, if it was not heard directly.
    pub(super) fn last_relay(&mut self, ship: Ship) -> Option<Lane> {
        let (origin, _) = self.contact(ship).heard?;
        origin.relayed.then_some(origin.lane)
    }
}
