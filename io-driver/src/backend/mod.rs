//! Two ways to move datagrams between the engine and the kernel.

mod doze;
mod header;
mod joiner;
mod machine;
mod plain;
mod ring;
mod sender;
mod socket;

use std::io;
use std::time::Duration;

pub(crate) use doze::Doze;
pub(crate) use header::SendHeader;
pub(crate) use joiner::Joiner;
pub(crate) use machine::{LOOK_INTERVAL, Machine};
pub(crate) use plain::Plain;
pub(crate) use ring::Ring;
pub(crate) use sender::Sender;
pub(crate) use socket::Socket;

use crate::Datagrams;

/// A way to send.
pub(crate) trait Outlet {
    /// Sends each message without blocking, and records how that went in its header.
    fn send(&mut self, messages: &mut [SendHeader]) -> io::Result<()>;
}

/// A back end.
pub(crate) trait Network: Outlet {
    /// Waits until datagrams have come, the pipe is ready for what `pipe` asks, or `timeout`
    /// passes. Returns whether the pipe may be readable.
    fn wait(&mut self, timeout: Option<Duration>, pipe: Interest) -> io::Result<bool>;

    /// Gives `handle` one batch of datagrams, and returns whether there was one.
    fn receive(&mut self, handle: &mut dyn FnMut(Datagrams<'_>)) -> io::Result<bool>;
}

/// What the pipe is waited on for.
#[derive(Clone, Copy)]
pub(crate) struct Interest {
    pub(crate) read: bool,
    pub(crate) write: bool,
}
