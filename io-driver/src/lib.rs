//! The packet-handling process of a Mesa node, which holds no keys.
//!
//! The engine does no I/O: it takes datagrams, the keyholder's orders and the time, and fills
//! an outbox. It has two halves. `serve` answers peeks from a cache, for our ship and for those
//! that it sponsors, and `fetch` runs our own reads under `congestion` control. The `gate` limits
//! what each source may cost. A `backend` joins the engine to a real socket.
//!
//! This crate serves the `mesa` binary. Its items are hidden, and may change in any release.

mod assembly;
mod backend;
mod config;
mod congestion;
mod crew;
mod driver;
mod engine;
mod fetch;
mod gate;
mod grants;
mod halves;
mod keepalive;
mod mirrored;
mod outbox;
mod output;
mod reports;
mod serve;
mod sizes;
mod soundings;
mod sponsees;
mod tally;

#[doc(hidden)]
pub use {
    config::{Backend, Config, Congestion},
    driver::Driver,
    engine::{Change, Datagrams, Engine},
    outbox::{Outbox, Transmit},
    sizes::{LargeLink, ParseLargeLinkError},
};
