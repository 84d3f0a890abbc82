//! Legacy packets, which only the keyholder can open or make, and so cross the pipe whole.

use std::net::SocketAddr;

use mesa_wire::Ship;
use serde::{Deserialize, Serialize};

use super::{Lane, Origin};

/// The most packets in one report or one order.
pub const LEGACY_BATCH_PACKETS: usize = 32;

/// What the keyholder orders of the legacy protocols.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum LegacyOrder {
    /// Take legacy packets from now on.
    Enable,
    /// One batch has been dealt with, so another may come.
    Taken,
    /// Send these packets to `ship`.
    Send { ship: Ship, way: Way, packets: Vec<Vec<u8>> },
    /// An authentic packet of `ship` came through a relay.
    Relayed { ship: Ship, origin: Origin },
}

/// Where legacy packets go. No address gets two copies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Way {
    /// Lanes that always get a copy.
    pub lanes: Vec<Lane>,
    /// What else does.
    pub reach: Reach,
    /// The lane of the ship's galaxy.
    pub relay: Option<SocketAddr>,
}

/// How widely to send, besides to the lanes that are named.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reach {
    /// Nowhere else.
    #[default]
    Named,
    /// Nowhere else, and within the lanes' allowances, since anyone may have asked.
    Metered,
    /// By the ship's direct route if that is live, and otherwise everywhere.
    Route,
    /// To every lane that the ship may be on, and to its relay.
    Everywhere,
}
