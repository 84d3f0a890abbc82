//! Legacy Ames and Fine, as `docs/reference/legacy.md` describes them.
//!
//! This module sorts and sends their packets, and holds what both protocols share. `ames` carries
//! flows, through `flow::carrier`. `fine` serves values, and reads them through `read::fallback`.
//! Only the node names this folder.

mod ames;
mod contact;
mod fine;
mod hear;
mod keys;
mod pump;
mod reshape;
mod send;
mod siv;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use contact::Contact;
use lru::LruCache;
use mesa_serf_proto::host::Protocol;
use mesa_serf_proto::pipe::{LegacyOrder, Order};
use mesa_wire::Ship;
use pump::Pump;
use reshape::{RESHAPING, Unshaped, reshape};
use send::way_back;
use serde::Serialize;
use smart_default::SmartDefault;

use crate::flow::carrier::Below;
use crate::flow::{FlowCx, Flows};
use crate::keys::Keys;
use crate::read::{ReadCx, Reads};
use crate::records::Database;
use crate::routes::{RouteCx, Routes};
use crate::runtime::{context, lend};
use crate::store::{Store, StoreCx};

/// How long a peer may be silent in one protocol before the other is tried beside it.
const FALLBACK_AFTER: Duration = Duration::from_secs(8);

#[derive(SmartDefault)]
pub(crate) struct Legacy {
    #[default(true)]
    is_on: bool,
    drops: BTreeMap<Refused, u64>,
    ames: ames::Ames,
    reads: fine::FineReads,
    server: fine::FineServer,
    #[default(LruCache::unbounded())]
    contacts: LruCache<Ship, Contact>,
    /// Packets that go to the driver together, once the present event has been handled.
    outgoing: Vec<LegacyOrder>,
}

context!(LegacyCx of Legacy {
    legacy: Legacy, flows: Flows, reads: Reads, store: Store, routes: Routes, keys: Keys
});

/// Why the keyholder dropped a legacy packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Refused {
    /// Its content cannot be read.
    #[serde(rename = "legacy_malformed")]
    Malformed,
    /// It names another life or rift than the current one, of either ship.
    #[serde(rename = "legacy_wrong_life")]
    WrongLife,
    /// Its SIV or its signature is wrong.
    #[serde(rename = "legacy_forged")]
    Forged,
    #[serde(rename = "legacy_from_stranger")]
    FromStranger,
    #[serde(rename = "legacy_snubbed")]
    Snubbed,
    /// It is of a message that is too far ahead, or of no flow.
    #[serde(rename = "legacy_out_of_order")]
    OutOfOrder,
    /// It would pass a limit.
    #[serde(rename = "legacy_over_limit")]
    OverLimit,
    /// It answers nothing that is being asked.
    #[serde(rename = "legacy_unasked")]
    Unasked,
}

impl Legacy {
    pub(crate) fn load(database: &Database, now: Instant, reads: &mut Reads) -> io::Result<Self> {
        let legacy = Self { ames: ames::Ames::load(database, now)?, ..Self::default() };
        legacy
            .list_protocols()
            .for_each(|it| reads.divert(it.ship, it.pin == Some(Protocol::Legacy)));
        Ok(legacy)
    }

    pub(crate) fn drops(&self) -> &BTreeMap<Refused, u64> {
        &self.drops
    }

    pub(crate) fn status(&self) -> serde_json::Value {
        let peers = self.list_protocols().filter(|it| self.protocol(it.ship) == Protocol::Legacy);
        serde_json::json!({ "on": self.is_on, "peers": peers.count() })
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = (&'static str, usize)> {
        self.ames.tables().into_iter().chain([("fine_reads", self.reads.len())])
    }

    fn above<'a>(&'a mut self, below: Below<'a>) -> LegacyCx<'a> {
        let Below { flows, reads, store, routes, keys, runtime } = below;
        LegacyCx { now: runtime.now(), legacy: self, flows, reads, store, routes, keys, runtime }
    }
}

impl LegacyCx<'_> {
    lend! {
        fn flows() -> FlowCx { flows, carrier = legacy, reads, store, routes, keys }
        fn reads() -> ReadCx { reads, store, routes, keys }
        fn store() -> StoreCx { store, keys }
        fn routes() -> RouteCx { routes, keys }
    }

    pub(crate) fn turn_off(&mut self) {
        self.legacy.is_on = false;
        self.flows().restart_flows(None);
    }

    /// Tells a new driver to pass these protocols' packets on.
    pub(crate) fn announce_legacy(&mut self) {
        if self.legacy.is_on {
            self.runtime.order(Order::Legacy(LegacyOrder::Enable));
        }
    }
}
