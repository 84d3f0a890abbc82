//! Ports that belong to one test alone.
//!
//! The kernel gives a freed port to whoever binds next. A parallel test could then take the port of
//! a node that is restarting, or hear the retries that were meant for a socket that has gone.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

/// Between the ports of real and of fake galaxies, and below those that the kernel picks from.
const PORTS: Range<u32> = 14_000..31_000;
/// Keeps two runs of the tests apart, though their process ids are close.
const RUN_SPACING: u32 = 6_007;

/// A socket on loopback, at a port that this run has not used before.
pub(super) fn bind_fresh() -> UdpSocket {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let count = PORTS.len() as u32;
    let first = std::process::id() % count * RUN_SPACING;
    let bind_next = |_| {
        let port = PORTS.start + (first + TAKEN.fetch_add(1, Ordering::Relaxed)) % count;
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port as u16)).ok()
    };
    PORTS.into_iter().find_map(bind_next).expect("no port is free")
}

pub(super) fn fresh_port() -> u16 {
    bind_fresh().local_addr().unwrap().port()
}
