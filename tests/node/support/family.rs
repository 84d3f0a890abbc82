//! Ships that sponsor one another.

use std::net::{SocketAddr, UdpSocket};

use mesa_wire::Ship;

use super::ports::fresh_port;
use super::{Launch, NEC, Node, ZOD, wait_until};

/// ~zod's first star, and that star's first planet.
pub(crate) const STAR: Ship = Ship::new(0x100);
pub(crate) const PLANET: Ship = Ship::new(0x1_0100);

/// ~zod, and a star that can be reached only through it: the star has only IPv6, and every
/// reader only IPv4.
pub(crate) struct Hidden {
    pub(crate) galaxy: Node,
    pub(crate) star: Node,
}

impl Launch {
    /// Tells it where ~zod is.
    pub(crate) fn under(self, zod: SocketAddr) -> Self {
        self.flags(&["--galaxy", &format!("zod={zod}")])
    }
}

impl Node {
    /// Waits until it has the lanes of this many ships that it sponsors.
    #[track_caller]
    pub(crate) fn await_sponsees(&self, count: u64) {
        wait_until("a sponsor ping", || self.count("tables", "sponsees") == count);
    }
}

impl Hidden {
    /// Gives nothing on a machine without IPv6. The flags are the galaxy's.
    pub(crate) fn start(flags: &[&str]) -> Option<Self> {
        UdpSocket::bind("[::1]:0").ok()?;
        let galaxy =
            Launch::new(ZOD).listen(&format!("[::]:{}", fresh_port())).flags(flags).start();
        let lane = (std::net::Ipv6Addr::LOCALHOST, galaxy.address.port()).into();
        let star = Launch::new(STAR).listen(&format!("[::1]:{}", fresh_port())).under(lane).start();
        galaxy.introduce(&star);
        galaxy.await_sponsees(1);
        Some(Self { galaxy, star })
    }

    /// The galaxy's IPv4 lane.
    pub(crate) fn lane(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.galaxy.address.port()).into()
    }

    pub(crate) fn reader(&self, flags: &[&str]) -> Node {
        let reader = Launch::new(NEC).under(self.lane()).flags(flags).start();
        reader.meet(self.star.identity());
        reader
    }
}
