//! Who is who: our own keys, our peers', our groups', and whom we refuse to hear.

mod budget;
mod bundles;
mod envelope;
mod groups;
mod identity;
mod lanes;
mod legacy;
mod peers;
mod sponsors;
mod strangers;
mod way;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Instant;

use budget::Budget;
pub(crate) use envelope::{Inbound, Outbound, Unready};
pub use identity::Claim;
pub(crate) use identity::{CheckedClaim, Entropy, Identity};
use lru::LruCache;
use mesa_serf_proto::host::SnubList;
use mesa_serf_proto::pipe::Order;
use mesa_wire::Ship;
use peers::PeerRecord;
use serde::{Deserialize, Serialize};

use crate::crypto::{Key, Pass};
use crate::node::{Asker, Node};
use crate::records::{Database, Kind, Record};

/// How many shared secrets, and fake ships' keys, are kept to save working them out again.
const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(crate) struct Keys {
    pub(crate) identity: Identity,
    entropy: Entropy,
    peers: BTreeMap<Ship, PeerRecord>,
    /// The peers that are comets and introduced themselves, longest known first.
    attested: std::collections::VecDeque<Ship>,
    fake_passes: LruCache<Ship, Pass>,
    secrets: LruCache<Ship, Key>,
    groups: BTreeMap<(Ship, u64), Key>,
    removed_groups: BTreeMap<u64, groups::RemovedGroup>,
    snubs: Snubs,
    strangers: strangers::Strangers,
    /// Lanes that hosts have given, kept so that a new driver can be told.
    hints: LruCache<Ship, SocketAddr>,
    galaxies: lanes::SoughtGalaxies,
    sponsorship: sponsors::Sponsorship,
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
            strangers: strangers::Strangers::new(),
            hints: LruCache::new(lanes::MAX_HINTS),
            galaxies: lanes::SoughtGalaxies::default(),
            sponsorship: sponsors::Sponsorship::load(database)?,
            signature_budget: Budget::default(),
            exchange_budget: Budget::default(),
        })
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
}

impl Node {
    pub(crate) fn snub(&mut self, asker: Asker, list: SnubList, ships: Vec<Ship>) {
        self.keys.snubs =
            Snubs { allow: list == SnubList::Allow, ships: ships.into_iter().collect() };
        self.records.put(&(), &self.keys.snubs);
        self.withdraw_cached();
        self.okay_when_durable(asker);
    }

    /// Who may read what has changed, so nothing may be served on the strength of an old answer.
    fn withdraw_cached(&mut self) {
        self.store.invalidate();
        self.order(Order::Forget { topic: None });
    }
}
