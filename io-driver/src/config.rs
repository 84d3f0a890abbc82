//! The driver's settings.

use crate::LargeLink;

/// How a driver is set up.
#[derive(Clone, Debug)]
pub struct Config {
    /// How to reach the socket.
    pub backend: Backend,
    /// How fast to ask.
    pub congestion: Congestion,
    /// The budget for cached blocks.
    pub cache_bytes: usize,
    /// The size of the frames that a download hands to the keyholder: a power of two.
    pub frame_bytes: usize,
    /// The size to ask for each of the socket's buffers.
    pub socket_buffer_bytes: usize,
    /// How many threads cut and send the pages of cached blocks, counting the engine's.
    pub threads: usize,
    /// Whether to let the kernel segment and join datagrams.
    pub offload: bool,
    /// Where to ask for fragments larger than 1 KiB.
    pub large_links: Vec<LargeLink>,
    /// Whether one request may stand for a run of fragments, where both ends can do that.
    pub runs: bool,
}

/// A way to reach the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// The ring if the kernel allows it, or else plain calls.
    Auto,
    /// `io_uring`, or an error.
    Uring,
    /// Plain socket calls.
    Plain,
}

/// A congestion controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Congestion {
    /// Paces to a model of the path's rate and delay.
    Bbr,
    /// Halves its window on loss.
    NewReno,
    /// What real ships do.
    Vere,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            backend: Backend::Auto,
            congestion: Congestion::Bbr,
            cache_bytes: 64 << 20,
            frame_bytes: 1 << 20,
            socket_buffer_bytes: 4 << 20,
            threads: 1,
            offload: true,
            large_links: Vec::new(),
            runs: true,
        }
    }
}
