//! Legacy Ames and Fine, as `docs/legacy.md` describes them.
//!
//! This module sorts and sends their packets, and holds what both protocols share. Flows over Ames
//! are in `flow::legacy`, and Fine is in `store::fine` and `read::fine`.

mod bytes;
mod contact;
pub(crate) mod fine;
mod hear;
mod pump;
mod send;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use bytes::{Bytes, Unshaped, scratch_file};
use contact::Contact;
use lru::LruCache;
use mesa_serf_proto::host::{PeerProtocol, Protocol};
use mesa_serf_proto::pipe::{LegacyOrder, Order};
use mesa_wire::Ship;
pub(crate) use pump::Pump;
pub(crate) use send::way_back;
use serde::Serialize;

use crate::node::Node;
use crate::read::FineReads;
use crate::store::FineServer;

/// How long a peer may be silent in one protocol before the other is tried beside it.
pub(crate) const FALLBACK_AFTER: Duration = Duration::from_secs(8);

pub(crate) struct Legacy {
    pub(crate) is_on: bool,
    pub(crate) drops: BTreeMap<Refused, u64>,
    pub(crate) reads: FineReads,
    pub(crate) server: FineServer,
    contacts: LruCache<Ship, Contact>,
    /// Packets that go to the driver together, once the present event has been handled.
    outgoing: Vec<LegacyOrder>,
    last_serial: u64,
}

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
    pub(crate) fn new() -> Self {
        Self {
            is_on: true,
            drops: BTreeMap::new(),
            reads: FineReads::default(),
            server: FineServer::new(),
            contacts: LruCache::unbounded(),
            outgoing: Vec::new(),
            last_serial: 0,
        }
    }

    /// A number by which late work can tell that what it was for has been replaced.
    pub(crate) fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}

impl Node {
    /// Makes the node speak Mesa alone. Call it before any driver is up.
    pub fn turn_legacy_off(&mut self) {
        self.legacy.is_on = false;
        self.restart_flows(None);
    }

    pub(crate) fn legacy_status(&self) -> serde_json::Value {
        let is_legacy = |peer: &PeerProtocol| peer.pin.or(peer.agreed) == Some(Protocol::Legacy);
        let peers = self.list_protocols().filter(is_legacy).count();
        serde_json::json!({ "on": self.legacy.is_on, "peers": peers })
    }

    pub(crate) fn legacy_tables(&self) -> impl Iterator<Item = (&'static str, usize)> + use<> {
        self.flows.legacy_tables().into_iter().chain([("fine_reads", self.legacy.reads.len())])
    }

    pub(crate) fn announce_legacy(&mut self) {
        if self.legacy.is_on {
            self.order(Order::Legacy(LegacyOrder::Enable));
        }
    }
}
