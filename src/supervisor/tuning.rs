//! The flags of `mesa run` that it passes on to its children.

use mesa_io_driver::{Backend, Congestion, LargeLink};
use serde::{Deserialize, Serialize};

use crate::terminal::args;

const MAX_THREADS: i64 = 64;
const MIN_CACHE_BYTES: usize = 4 << 20;
const MIN_FRAME_BYTES: usize = 64 << 10;
const MAX_FRAME_BYTES: usize = 128 << 20;
const MIN_SOCKET_BUFFER_BYTES: usize = 4 << 10;
/// The kernel doubles it, into a signed 32-bit number.
const MAX_SOCKET_BUFFER_BYTES: usize = 512 << 20;

#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub(crate) struct Tuning {
    /// How the driver does its I/O
    #[arg(long, env = "MESA_BACKEND", default_value = "auto")]
    backend: BackendName,
    /// How reads find their rate
    #[arg(long, default_value = "bbr")]
    congestion: CongestionName,
    /// Memory for frames that are being served
    #[arg(long = "cache-size", value_name = "SIZE", default_value = "64MiB", value_parser = cache_size)]
    cache_bytes: usize,
    /// The unit of caching and of handing data between the two processes
    #[arg(long = "frame-size", value_name = "SIZE", default_value = "1MiB", value_parser = frame_size)]
    pub(super) frame_bytes: usize,
    /// The size to ask for, for each of the UDP socket's buffers
    #[arg(long = "socket-buffer", value_name = "SIZE", default_value = "4MiB", value_parser = buffer_size)]
    socket_buffer_bytes: usize,
    /// Threads that send pages from the cache; each reader is served by one
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=MAX_THREADS))]
    threads: u8,
    /// Ask these addresses for larger fragments, as in 10.0.0.0/8=8K; may be given for several
    #[arg(long = "fragment-size", value_name = "NETWORK=SIZE")]
    large_links: Vec<LargeLink>,
    /// Spend one peek on each page, as with a stock ship, whatever the peer can do
    #[arg(long)]
    no_runs: bool,
    /// Do not use UDP segmentation offload
    #[arg(long)]
    no_offload: bool,
    /// Speak Mesa alone, and neither speak nor relay legacy Ames and Fine
    #[arg(long)]
    pub(super) no_legacy: bool,
    /// Run both processes unconfined, for debugging
    #[arg(long)]
    pub(super) no_sandbox: bool,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize)]
enum BackendName {
    /// io_uring, or plain sockets where that is forbidden
    Auto,
    /// io_uring, or fail
    Uring,
    /// Plain sockets
    Plain,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize)]
enum CongestionName {
    /// From the measured rate and round trip
    Bbr,
    /// From loss
    Newreno,
    /// As Vere does, for comparison
    Vere,
}

impl Tuning {
    pub(super) fn driver_config(&self) -> mesa_io_driver::Config {
        mesa_io_driver::Config {
            backend: match self.backend {
                BackendName::Auto => Backend::Auto,
                BackendName::Uring => Backend::Uring,
                BackendName::Plain => Backend::Plain,
            },
            congestion: match self.congestion {
                CongestionName::Bbr => Congestion::Bbr,
                CongestionName::Newreno => Congestion::NewReno,
                CongestionName::Vere => Congestion::Vere,
            },
            cache_bytes: self.cache_bytes,
            frame_bytes: self.frame_bytes,
            socket_buffer_bytes: self.socket_buffer_bytes,
            threads: self.threads.into(),
            offload: !self.no_offload,
            large_links: self.large_links.clone(),
            runs: !self.no_runs,
        }
    }
}

fn cache_size(text: &str) -> Result<usize, String> {
    size_where(text, "at least 4MiB", |bytes| bytes >= MIN_CACHE_BYTES)
}

fn frame_size(text: &str) -> Result<usize, String> {
    size_where(text, "a power of two from 64KiB to 128MiB", |bytes| {
        bytes.is_power_of_two() && (MIN_FRAME_BYTES..=MAX_FRAME_BYTES).contains(&bytes)
    })
}

fn buffer_size(text: &str) -> Result<usize, String> {
    size_where(text, "from 4KiB to 512MiB", |bytes| {
        (MIN_SOCKET_BUFFER_BYTES..=MAX_SOCKET_BUFFER_BYTES).contains(&bytes)
    })
}

fn size_where(text: &str, rule: &str, is_allowed: fn(usize) -> bool) -> Result<usize, String> {
    let bytes = args::size(text)?;
    if is_allowed(bytes) { Ok(bytes) } else { Err(format!("it must be {rule}")) }
}
