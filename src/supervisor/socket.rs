//! The node's UDP socket.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use mesa_wire::Ship;
use tracing::warn;

use super::port;
use crate::host::node::RETRY_PAUSE;

const FAKE_GALAXY_BASE_PORT: u16 = 31337;
const LIVE_GALAXY_BASE_PORT: u16 = 13337;
/// The kernel tears down a dead driver's ring in the background, and frees its port only then.
const PORT_PATIENCE: Duration = Duration::from_secs(1);
/// Longer, as giving up on this one loses our peers, and no one is told to try again.
const OWN_PORT_PATIENCE: Duration = Duration::from_secs(3);

/// Only galaxies have well-known ports.
pub(crate) fn default_address(ship: Ship, is_fake: bool) -> SocketAddr {
    let (address, base_port) = match is_fake {
        true => (Ipv4Addr::LOCALHOST, FAKE_GALAXY_BASE_PORT),
        false => (Ipv4Addr::UNSPECIFIED, LIVE_GALAXY_BASE_PORT),
    };
    let port = u8::try_from(ship.number()).map_or(0, |galaxy| base_port + u16::from(galaxy));
    (address, port).into()
}

/// For port 0, takes the one that the node on `pier` chose last time, if that is free.
pub(super) fn bind(address: SocketAddr, pier: &Path) -> Result<UdpSocket> {
    if address.port() == 0
        && let Some(port) = port::recall(pier)
    {
        let mut earlier = address;
        earlier.set_port(port);
        match bind_within(earlier, OWN_PORT_PATIENCE) {
            Ok(socket) => return Ok(socket),
            // The fault is the address's, and is reported below.
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
            Err(error) => warn!("cannot take port {port} again: {error}; choosing another"),
        }
    }
    bind_within(address, PORT_PATIENCE).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!(
            "the port {address} is in use; stop what has it, or choose another with --listen"
        ),
        _ => anyhow!("cannot listen on {address}: {error}; choose another address with --listen"),
    })
}

fn bind_within(address: SocketAddr, patience: Duration) -> io::Result<UdpSocket> {
    let start = Instant::now();
    loop {
        match UdpSocket::bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && start.elapsed() < patience => {
                thread::sleep(RETRY_PAUSE);
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fake_ships_stay_on_loopback_and_galaxies_have_their_ports() {
        for (ship, is_fake, address) in [
            (1, true, "127.0.0.1:31338"),
            (256, true, "127.0.0.1:0"),
            (255, false, "0.0.0.0:13592"),
            (256, false, "0.0.0.0:0"),
        ] {
            assert_eq!(default_address(Ship::new(ship), is_fake).to_string(), address);
        }
    }
}
