//! Who is who: our own keys, our peers', our groups', and whom we refuse to hear.

mod budget;
mod bundles;
mod envelope;
mod groups;
mod identity;
mod peers;
mod proofs;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::time::Instant;

use budget::Budget;
pub(crate) use envelope::{Inbound, Outbound, Unready};
pub(crate) use groups::GRANT_PREFIX;
pub use identity::Claim;
pub(crate) use identity::{CheckedClaim, Entropy, Identity};
use lru::LruCache;
use mesa_serf_proto::host::SnubList;
use mesa_wire::Ship;
use peers::PeerRecord;
use serde::{Deserialize, Serialize};

use crate::crypto::{Key, Pass};
use crate::records::{Database, Kind, Record};
use crate::runtime::Runtime;

/// How many shared secrets, and fake ships' keys, are kept to save working them out again.
const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(crate) struct Keys {
    identity: Identity,
    entropy: Entropy,
    peers: BTreeMap<Ship, PeerRecord>,
    /// The peers that are comets and introduced themselves, longest known first.
    attested: std::collections::VecDeque<Ship>,
    fake_passes: LruCache<Ship, Pass>,
    secrets: LruCache<Ship, Key>,
    groups: BTreeMap<(Ship, u64), Key>,
    removed_groups: BTreeMap<u64, groups::RemovedGroup>,
    snubs: Snubs,
    /// For the first pages that we relay, and for the shared secrets that strangers' names need.
    signature_budget: Budget,
    exchange_budget: Budget,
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
        identity: Identity,
        entropy: Entropy,
        database: &Database,
    ) -> io::Result<Self> {
        let peers: BTreeMap<_, _> = database.all::<PeerRecord>()?.into_iter().collect();
        Ok(Self {
            identity,
            entropy,
            attested: peers
                .iter()
                .filter(|(_, peer)| peer.attested)
                .map(|(&ship, _)| ship)
                .collect(),
            peers,
            fake_passes: LruCache::new(CACHED_KEYS),
            secrets: LruCache::new(CACHED_KEYS),
            groups: database.all::<Key>()?.into_iter().collect(),
            removed_groups: database.all::<groups::RemovedGroup>()?.into_iter().collect(),
            snubs: database.get(&())?.unwrap_or_default(),
            signature_budget: Budget::default(),
            exchange_budget: Budget::default(),
        })
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(crate) fn ship(&self) -> Ship {
        self.identity.ship
    }

    /// Whether there is room for one more signature that a stranger may have caused.
    pub(crate) fn spend_signature(&mut self) -> bool {
        self.signature_budget.spend()
    }

    pub(crate) fn refill_budgets(&mut self, now: Instant) {
        self.signature_budget.refill(now);
        self.exchange_budget.refill(now);
    }

    pub(crate) fn counters(&self) -> [(&'static str, u64); 2] {
        [
            ("signature_checks_refused", self.signature_budget.refusals),
            ("key_exchanges_refused", self.exchange_budget.refusals),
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

    pub(crate) fn snub(&mut self, runtime: &mut Runtime, list: SnubList, ships: Vec<Ship>) {
        self.snubs = Snubs { allow: list == SnubList::Allow, ships: ships.into_iter().collect() };
        runtime.put(&(), &self.snubs);
    }
}
