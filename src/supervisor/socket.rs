//! The node's UDP socket.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mesa_wire::Ship;

use crate::node::RETRY_PAUSE;

const FAKE_GALAXY_BASE_PORT: u16 = 31337;
const LIVE_GALAXY_BASE_PORT: u16 = 13337;
/// The kernel tears down a dead driver's ring in the background, and frees its port only then.
const PORT_PATIENCE: Duration = Duration::from_secs(1);

/// Only galaxies have well-known ports.
pub(super) fn default_address(ship: Ship, is_fake: bool) -> SocketAddr {
    let (address, base_port) = match is_fake {
        true => (Ipv4Addr::LOCALHOST, FAKE_GALAXY_BASE_PORT),
        false => (Ipv4Addr::UNSPECIFIED, LIVE_GALAXY_BASE_PORT),
    };
    let port = u8::try_from(ship.number()).map_or(0, |galaxy| base_port + u16::from(galaxy));
    (address, port).into()
}

pub(super) fn bind(address: SocketAddr) -> Result<UdpSocket> {
    let start = Instant::now();
    loop {
        match UdpSocket::bind(address) {
            Ok(socket) => return Ok(socket),
            Err(error) if error.kind() != ErrorKind::AddrInUse => {
                bail!("cannot listen on {address}: {error}; choose another address with --listen");
            }
            Err(_) if start.elapsed() < PORT_PATIENCE => thread::sleep(RETRY_PAUSE),
            Err(_) => bail!(
                "the port {address} is in use; stop what has it, or choose another with --listen"
            ),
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
