//! Mesa's three packets: peek, page and poke.
//!
//! A [`Packet`] borrows from its datagram, and is written into the caller's buffer.
//!
//! ```
//! use mesa_wire::Ship;
//! use mesa_wire::packet::{Body, Name, Packet, Part};
//!
//! let name = Name { ship: Ship::new(0), rift: 0, bloq: 13, part: Part::First, path: b"publ/1/a" };
//! let peek = Packet::new(Body::Peek(name));
//! assert_eq!(Packet::decode(&peek.encode()), Ok(peek));
//! ```

mod checksum;
pub(crate) mod cursor;
mod data;
pub(crate) mod name;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};

pub use checksum::{check_checksums, set_checksums};
use cursor::{Reader, Writer};
pub use data::{Auth, Data};
pub use name::{Name, Part};

/// The longest packet that every ship takes: an Ethernet frame less its IPv4 and UDP headers.
pub const MAX_PACKET_BYTES: usize = 1472;

/// The hop count stops here.
pub const MAX_HOPS: u8 = 7;

pub(crate) const COOKIE: [u8; 4] = [0x00, 0x02, 0xe0, 0x67];
const PREAMBLE_BYTES: usize = 8;
const VERSION: u32 = 1;
const PAGE: u32 = 1;
const PEEK: u32 = 2;
const POKE: u32 = 3;

/// One Mesa datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// How many relays it has passed, up to 7. Real ships put noise here in fragment peeks.
    pub hops: u8,
    /// What it says.
    pub body: Body<'a>,
}

/// The kinds of packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// A request for a page.
    Peek(Name<'a>),
    /// An answer.
    Page {
        /// What it answers.
        name: Name<'a>,
        /// The answer.
        data: Data<'a>,
        /// Where the last relay heard it from. An IPv6 address is our extension: real ships drop
        /// a page that has one.
        next_hop: Option<SocketAddr>,
    },
    /// A request for a command's ack, carrying the command's first page.
    Poke {
        /// The name of the ack.
        ack: Name<'a>,
        /// The name of the command.
        payload: Name<'a>,
        /// The command's first page.
        data: Data<'a>,
    },
}

/// Why a datagram is not a Mesa packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// It lacks Mesa's four marker bytes, so it may be STUN or legacy Ames.
    #[error("not a Mesa packet")]
    Foreign,
    /// It is of another version of the protocol.
    #[error("unknown protocol version")]
    Version,
    /// It ends inside a field.
    #[error("the packet is cut short")]
    Truncated,
    /// Bytes follow its body.
    #[error("bytes follow the packet's body")]
    Trailing,
    /// A field has a value that the protocol reserves.
    #[error("a field has a reserved value")]
    Reserved,
    /// Its checksum does not hold.
    #[error("the checksum is wrong")]
    Checksum,
}

impl<'a> Packet<'a> {
    /// A packet that has passed no relay.
    pub fn new(body: Body<'a>) -> Self {
        Self { hops: 0, body }
    }

    /// Reads a datagram and checks its checksum.
    pub fn decode(datagram: &'a [u8]) -> Result<Self, PacketError> {
        let packet = Self::parse(datagram)?;
        let intact = check_checksums(datagram, datagram.len()).all(|(_, holds)| holds);
        if intact { Ok(packet) } else { Err(PacketError::Checksum) }
    }

    /// Reads a datagram whose checksum the caller leaves to [`check_checksums`].
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Result<Self, PacketError> {
        let mut reader = Reader(datagram);
        let header = u32::from_le_bytes(*reader.array()?);
        if *reader.array()? != COOKIE {
            return Err(PacketError::Foreign);
        }
        if header >> 4 & 7 != VERSION {
            return Err(PacketError::Version);
        }
        let name = Name::read(&mut reader)?;
        // Only a page has a next hop. Real ships leave noise in those bits on other packets.
        let body = match header >> 7 & 3 {
            PEEK => Body::Peek(name),
            PAGE => {
                let data = Data::read(&mut reader)?;
                let next_hop = match header >> 2 & 3 {
                    0 => None,
                    1 => Some(read_lane(&mut reader)?.into()),
                    2 => {
                        let address = Ipv6Addr::from_bits(reader.number(16)?);
                        Some((address, reader.number(2)? as u16).into())
                    }
                    _ => return Err(PacketError::Reserved),
                };
                Body::Page { name, data, next_hop }
            }
            POKE => {
                let payload = Name::read(&mut reader)?;
                Body::Poke { ack: name, payload, data: Data::read(&mut reader)? }
            }
            _ => return Err(PacketError::Reserved),
        };
        if !reader.0.is_empty() {
            return Err(PacketError::Trailing);
        }
        Ok(Self { hops: (header >> 9 & 7) as u8, body })
    }

    /// The finished datagram.
    pub fn encode(&self) -> Vec<u8> {
        let length = self.encoded_len();
        let mut datagram = vec![0; length];
        self.write(&mut datagram);
        set_checksums(&mut datagram, length);
        datagram
    }

    /// The length of the datagram.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        PREAMBLE_BYTES
            + match &self.body {
                Body::Peek(name) => name.encoded_len(),
                Body::Page { name, data, next_hop } => {
                    let lane_bytes = next_hop.map_or(0, |lane| if lane.is_ipv4() { 6 } else { 18 });
                    name.encoded_len() + data.encoded_len() + lane_bytes
                }
                Body::Poke { ack, payload, data } => {
                    ack.encoded_len() + payload.encoded_len() + data.encoded_len()
                }
            }
    }

    /// Writes the datagram but for its checksum, which the caller leaves to [`set_checksums`].
    ///
    /// # Panics
    ///
    /// If `out` is shorter than [`encoded_len`](Self::encoded_len).
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        let (kind, next_hop_kind) = match self.body {
            Body::Peek(_) => (PEEK, 0),
            Body::Page { next_hop, .. } => {
                (PAGE, next_hop.map_or(0, |lane| 1 + u32::from(lane.is_ipv6())))
            }
            Body::Poke { .. } => (POKE, 0),
        };
        let hops = u32::from(self.hops.min(MAX_HOPS));
        let header = next_hop_kind << 2 | VERSION << 4 | kind << 7 | hops << 9;
        let mut writer = Writer(out);
        writer.bytes(&header.to_le_bytes());
        writer.bytes(&COOKIE);
        match &self.body {
            Body::Peek(name) => name.write(&mut writer),
            Body::Page { name, data, next_hop } => {
                name.write(&mut writer);
                data.write(&mut writer);
                match next_hop {
                    None => {}
                    Some(SocketAddr::V4(lane)) => write_lane(&mut writer, *lane),
                    Some(SocketAddr::V6(lane)) => {
                        writer.number(lane.ip().to_bits(), 16);
                        writer.number(lane.port().into(), 2);
                    }
                }
            }
            Body::Poke { ack, payload, data } => {
                ack.write(&mut writer);
                payload.write(&mut writer);
                data.write(&mut writer);
            }
        }
    }
}

pub(crate) fn read_lane(reader: &mut Reader<'_>) -> Result<SocketAddrV4, PacketError> {
    let address = Ipv4Addr::from_bits(u32::from_le_bytes(*reader.array()?));
    Ok(SocketAddrV4::new(address, u16::from_le_bytes(*reader.array()?)))
}

pub(crate) fn write_lane(writer: &mut Writer<'_>, lane: SocketAddrV4) {
    writer.bytes(&lane.ip().to_bits().to_le_bytes());
    writer.bytes(&lane.port().to_le_bytes());
}
