//! A bare UDP socket on loopback, for tests that write their own packets.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use mesa_wire::Ship;
use mesa_wire::packet::{Body, Name, Packet, Part};
use mesa_wire::run::Datagram;
use nix::sys::socket::{setsockopt, sockopt};

use super::{PATIENCE, ports};

const BUFFER_BYTES: usize = 4 << 20;
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Socket(pub(super) UdpSocket);

impl Socket {
    /// The next poke, past the peeks by which its sender checks that the number is free.
    pub(crate) fn receive_poke(&self) -> Vec<u8> {
        let is_poke = |datagram: &Vec<u8>| {
            matches!(Packet::decode(datagram), Ok(Packet { body: Body::Poke { .. }, .. }))
        };
        std::iter::repeat_with(|| self.receive().0).find(is_poke).unwrap()
    }

    pub(crate) fn new() -> Self {
        Self::with_buffer(ports::bind_fresh())
    }

    pub(crate) fn at(address: SocketAddr) -> Self {
        Self::with_buffer(UdpSocket::bind(address).unwrap())
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub(crate) fn send(&self, to: SocketAddr, datagram: &[u8]) {
        self.0.send_to(datagram, to).unwrap();
    }

    /// Sends `bytes` in one call, for the kernel to cut into datagrams.
    pub(crate) fn send_segmented(&self, to: SocketAddr, bytes: &[u8], segment_bytes: usize) {
        setsockopt(&self.0, sockopt::UdpGsoSegment, &(segment_bytes as i32)).unwrap();
        self.send(to, bytes);
        setsockopt(&self.0, sockopt::UdpGsoSegment, &0).unwrap();
    }

    pub(crate) fn peek(&self, to: SocketAddr, name: Name<'_>) {
        self.send(to, &Packet::new(Body::Peek(name)).encode());
    }

    #[track_caller]
    pub(crate) fn receive(&self) -> (Vec<u8>, SocketAddr) {
        self.receive_within(PATIENCE).expect("timed out waiting for a datagram")
    }

    pub(crate) fn receive_within(&self, timeout: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        self.0.set_read_timeout(Some(timeout)).unwrap();
        let mut buffer = [0; 2048];
        loop {
            match self.0.recv_from(&mut buffer) {
                Ok((length, from)) => return Some((buffer[..length].to_vec(), from)),
                // With a timeout set, even another thread's `SIGCHLD` can cut the call short.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(_) => return None,
            }
        }
    }

    /// Repeats a peek or a poke until its page comes, and gives that with its sender.
    #[track_caller]
    pub(crate) fn ask(&self, to: SocketAddr, request: &[u8]) -> (Vec<u8>, SocketAddr) {
        let (Body::Peek(wanted) | Body::Poke { ack: wanted, .. }) =
            Packet::decode(request).unwrap().body
        else {
            panic!("a page asks for nothing")
        };
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            self.send(to, request);
            while let Some((datagram, from)) = self.receive_within(RETRY_INTERVAL) {
                // A socket that has asked for much is also sent STUN challenges.
                let body = Packet::decode(&datagram).map(|packet| packet.body);
                if matches!(body, Ok(Body::Page { name, .. }) if name == wanted) {
                    return (datagram, from);
                }
            }
        }
        panic!("timed out waiting for the page {wanted:?}");
    }

    #[track_caller]
    pub(crate) fn page(&self, to: SocketAddr, name: Name<'_>) -> Vec<u8> {
        self.ask(to, &Packet::new(Body::Peek(name)).encode()).0
    }

    fn with_buffer(socket: UdpSocket) -> Self {
        setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES).unwrap();
        Self(socket)
    }
}

/// The name of a page at rift 0. `wire_path` is like `publ/1/file`.
pub(crate) fn public_name(ship: Ship, wire_path: &str, part: Part) -> Name<'_> {
    Name { ship, rift: 0, bloq: Name::LEAF_BLOQ, part, path: wire_path.as_bytes() }
}

/// The number of the fragment that a peek or a page names.
pub(crate) fn fragment_of(datagram: &[u8]) -> Option<u64> {
    let body = match Datagram::decode(datagram) {
        Ok(Datagram::Slice(slice)) => return Some(slice.place.leaf),
        Ok(Datagram::Run(run)) => Body::Peek(run.name),
        _ => Packet::parse(datagram).ok()?.body,
    };
    match body {
        Body::Peek(Name { part: Part::Fragment(number), .. })
        | Body::Page { name: Name { part: Part::Fragment(number), .. }, .. } => Some(number),
        _ => None,
    }
}
