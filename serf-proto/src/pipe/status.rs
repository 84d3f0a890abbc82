//! What the driver says of itself. The field names are those of `mesa status --json`.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use mesa_wire::Ship;
use serde::{Deserialize, Serialize};

use crate::control::SandboxLayer;

/// The driver's state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DriverStatus {
    /// How it reaches the network.
    pub platform: Platform,
    /// Its congestion controller.
    pub congestion: String,
    /// Our address as a sponsor sees it.
    pub public_address: Option<SocketAddr>,
    /// Running totals since it started.
    pub counters: BTreeMap<String, u64>,
    /// Packets that it dropped, by reason.
    pub drops: BTreeMap<String, u64>,
    /// What its bounded tables and pools hold now.
    pub tables: BTreeMap<String, u64>,
    /// Some of the ships that it has dealt with, from the last to answer a read.
    pub peers: Vec<PeerStatus>,
}

/// What the kernel gave the driver.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Platform {
    /// The socket's address.
    pub listen: Option<SocketAddr>,
    /// The back end in use.
    pub backend: String,
    /// Why that one.
    pub backend_reason: String,
    /// Whether sends are segmented by the kernel.
    pub send_offload: bool,
    /// Whether received packets are joined by the kernel.
    pub receive_offload: bool,
    /// The smaller of the socket's two buffers.
    pub socket_buffer_bytes: u64,
    /// The size that was asked for.
    pub socket_buffer_wanted_bytes: u64,
    /// The driver's sandbox.
    pub sandbox: Vec<SandboxLayer>,
}

/// The way to one ship.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    /// The ship.
    pub ship: Ship,
    /// Its direct lane, if one is known.
    pub lane: Option<SocketAddr>,
    /// Whether it was heard there in the last few seconds.
    pub live: bool,
    /// The relay that its latest first page came by, if one did.
    pub relay: Option<SocketAddr>,
    /// How long a first page last took, from the first peek for it.
    pub round_trip_micros: Option<u64>,
    /// The lanes that downloads have used.
    pub links: Vec<LinkStatus>,
}

/// The congestion state of one lane to a ship.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The lane.
    pub lane: SocketAddr,
    /// The smoothed round trip.
    pub round_trip_micros: u64,
    /// The window, in fragments.
    pub window: u32,
    /// Fragments asked for and not yet answered.
    pub in_flight: u32,
}
