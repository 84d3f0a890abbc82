//! The host protocol: what a program says to a node over `PIER/host.sock`.
//!
//! Most hosts need only a [`Client`]. One with its own event loop can use [`Request::encode`] and
//! [`Reply::decode`].

mod client;
mod connection;
mod extension;
mod fields;
mod form;
mod frame;
mod message;
mod parts;
mod reply;
mod request;
#[cfg(test)]
mod tests;

pub use client::{Client, Error};
#[doc(hidden)]
pub use connection::{Connection, Received};
pub use extension::{Case, Folder, Place, Replica, Retention, Span, Start, WireName};
pub use frame::Frame;
pub use message::{Reply, Request, RequestId};
pub use parts::*;

/// The newest version of the protocol that this crate speaks.
pub const VERSION: u32 = 1;

/// The largest body of a frame. Larger values go by file.
pub const MAX_FRAME_BYTES: usize = 33 << 20;

/// The name of the socket in a pier.
pub const SOCKET_NAME: &str = "host.sock";
