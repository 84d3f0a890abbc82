//! Who is who: our own keys, our peers', our groups', and whom we refuse to hear.

mod azimuth;
mod bundles;
mod envelope;
mod groups;
mod identity;
mod peers;
mod proofs;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::num::NonZeroUsize;

pub(crate) use envelope::{Inbound, Outbound, Unready};
pub(crate) use groups::GRANT_PREFIX;
pub use identity::Claim;
pub(crate) use identity::{CheckedClaim, Entropy, OwnShip};
use lru::LruCache;
use mesa_arena::{Meter, Nanos, Rate};
use mesa_serf_proto::host::SnubList;
use mesa_wire::Ship;
use peers::PeerRecord;
use serde::{Deserialize, Serialize};

use crate::crypto::{Key, Pass};
use crate::records::{Database, Kind, Record};
use crate::runtime::Runtime;

/// How many shared secrets, and fake ships' keys, are kept to save working them out again.
const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The public-key work of each kind that strangers can cause. An operation takes under 100 µs, so
/// this is at most a fifth of one core.
const STRANGERS_WORK: Rate = Rate { burst: 1000, a_second: 2000 };

pub(crate) struct Keys {
    identity: OwnShip,
    follows_azimuth: bool,
    spares: BTreeMap<u32, azimuth::SpareKey>,
    entropy: Entropy,
    peers: BTreeMap<Ship, PeerRecord>,
    /// The peers that are comets and introduced themselves, longest known first.
    attested: VecDeque<Ship>,
    fake_passes: LruCache<Ship, Pass>,
    secrets: LruCache<Ship, Key>,
    groups: BTreeMap<(Ship, u64), Key>,
    second_halves: BTreeMap<(Ship, u64), groups::SecondHalf>,
    removed_groups: BTreeMap<u64, groups::RemovedGroup>,
    snubs: Snubs,
    /// For the first pages that we relay, and for the shared secrets that strangers' names need.
    signatures: Allowance,
    exchanges: Allowance,
}

#[derive(Default)]
struct Allowance {
    meter: Meter,
    now: Nanos,
    refusals: u64,
}

impl Allowance {
    /// Whether there is room for one more operation.
    fn spend(&mut self) -> bool {
        let has_room = self.meter.take(self.now, STRANGERS_WORK, 1);
        self.refusals += u64::from(!has_room);
        has_room
    }
}

/// Whose pokes and private reads we take.
#[derive(Default, Serialize, Deserialize)]
struct Snubs {
    /// Whether `ships` are the only ones heard, or the only ones not.
    allow: bool,
    ships: BTreeSet<Ship>,
}

impl Record for Snubs {
    const KIND: Kind = Kind::Snubs;
    type Key = ();
}

impl Keys {
    pub(crate) fn load(
        identity: OwnShip,
        entropy: Entropy,
        database: &Database,
    ) -> io::Result<Self> {
        let peers: BTreeMap<_, _> = database.all::<PeerRecord>()?;
        Ok(Self {
            identity,
            follows_azimuth: false,
            spares: database.all::<azimuth::SpareKey>()?,
            entropy,
            attested: peers.iter().filter(|it| it.1.attested).map(|(&ship, _)| ship).collect(),
            peers,
            fake_passes: LruCache::new(CACHED_KEYS),
            secrets: LruCache::new(CACHED_KEYS),
            groups: database.all::<Key>()?,
            second_halves: database.all::<groups::SecondHalf>()?,
            removed_groups: database.all::<groups::RemovedGroup>()?,
            snubs: database.get(&())?.unwrap_or_default(),
            signatures: Allowance::default(),
            exchanges: Allowance::default(),
        })
    }

    pub(crate) fn identity(&self) -> &OwnShip {
        &self.identity
    }

    pub(crate) fn ship(&self) -> Ship {
        self.identity.ship
    }

    /// Whether there is room for one more signature that a stranger may have caused.
    pub(crate) fn spend_signature(&mut self) -> bool {
        self.signatures.spend()
    }

    pub(crate) fn refill_allowances(&mut self, now: Nanos) {
        (self.signatures.now, self.exchanges.now) = (now, now);
    }

    pub(crate) fn counters(&self) -> [(&'static str, u64); 2] {
        [
            ("signature_checks_refused", self.signatures.refusals),
            ("key_exchanges_refused", self.exchanges.refusals),
        ]
    }

    pub(crate) fn random(&mut self) -> u64 {
        let mut bytes = [0; 8];
        self.entropy.fill(&mut bytes);
        u64::from_le_bytes(bytes)
    }

    pub(crate) fn is_snubbed(&self, ship: Ship) -> bool {
        self.snubs.ships.contains(&ship) != self.snubs.allow
    }

    pub(crate) fn list_snubs(&self) -> (SnubList, Vec<Ship>) {
        let list = if self.snubs.allow { SnubList::Allow } else { SnubList::Deny };
        (list, self.snubs.ships.iter().copied().collect())
    }

    pub(crate) fn snub(&mut self, runtime: &mut Runtime, list: SnubList, ships: Vec<Ship>) {
        self.snubs = Snubs { allow: list == SnubList::Allow, ships: ships.into_iter().collect() };
        runtime.put(&(), &self.snubs);
    }
}
