//! The process of a Mesa node that owns its keys and its disk.
//!
//! The `node` does no I/O: it takes events and the time, and gives actions, among them jobs for
//! other threads. It joins parts that each own their state and call only those below them, in the
//! layers that `docs/architecture.md` shows. The `process` joins the node to real sockets and
//! threads.
//!
//! This crate serves the `mesa` binary. Its items are hidden, and may change in any release.

#[macro_use]
mod error;

mod crypto;
mod discovery;
mod disk;

mod extension;
mod flow;
mod follow;
mod keys;
mod legacy;
mod moons;
mod node;
mod pier;
mod process;
mod read;
mod records;
mod routes;
mod runtime;
mod serve;
mod stopped;
mod store;

#[doc(hidden)]
pub use {
    crypto::NewKeys,
    disk::{Disk, DiskFile},
    error::Error,
    keys::Claim,
    node::{Event, Node, Setup},
    pier::{check_pier, pier_disk},
    process::{Config, Identity, run},
    runtime::{Action, Completion, Job},
    stopped::StoppedPier,
};
