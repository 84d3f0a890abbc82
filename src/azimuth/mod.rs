//! Following Azimuth, the registry of ships' keys, through a roller.
//!
//! The `follower` is a host. It keeps an `agenda` of the ships to look up, and asks a `roller`.
//! Whatever the roller sends is read by the `client`, a confined process of its own.

mod agenda;
pub(crate) mod client;
mod follower;
mod proxy;
mod roller;
mod rpc;

pub(crate) use follower::{Follower, Pace};
use mesa_wire::{Rank, Ship};
pub(crate) use roller::{Endpoint, Roller, url};
pub(crate) use rpc::Trouble;

pub(crate) fn has_point(ship: Ship) -> bool {
    ship.rank() <= Rank::Planet
}
