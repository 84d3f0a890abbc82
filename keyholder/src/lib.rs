//! The process of a Mesa node that owns its keys and its disk.
//!
//! The `node` does no I/O: it takes events and the time, and gives actions, among them jobs for
//! other threads. Its work is in four parts. `keys` knows who is who, `store` publishes and serves,
//! `read` downloads, and `flow` carries commands. All keep their state in `records`, on a `disk`.
//! Our own `extension` paths add series, which `follow` subscribes to.
//! The `process` joins the node to real sockets and threads.
//!
//! This crate serves the `mesa` binary. Its items are hidden, and may change in any release.

mod clock;
mod crypto;
mod disk;
mod error;
mod extension;
mod flow;
mod follow;
mod keys;
mod legacy;
mod node;
mod pier;
mod process;
mod read;
mod records;
mod store;

#[doc(hidden)]
pub use {
    disk::{Disk, DiskFile},
    error::Error,
    keys::Claim,
    node::{Action, Completion, Event, Job, Node, Setup},
    pier::{StoppedPier, check_pier, pier_disk},
    process::{Config, Identity, run},
};
