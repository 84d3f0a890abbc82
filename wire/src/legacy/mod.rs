//! The packets of legacy Ames and Fine, which share a port with Mesa. See
//! `docs/reference/legacy.md`.

mod ames;
mod encrypted;
mod fine;

use std::net::SocketAddrV4;

pub use ames::{Meaning, Plaintext, Sealed};
pub use encrypted::{EncryptedPath, Lock};
pub use fine::{Request, Response};

use crate::Ship;
use crate::mug::mug;
use crate::noun::trim_zeros;
use crate::packet::cursor::{Reader, width_code};
use crate::packet::name::SHIP_WIDTHS;
use crate::packet::{MAX_PACKET_BYTES, PacketError, read_lane};

/// The size of a fragment, in both protocols.
pub const FRAGMENT_BYTES: usize = 1024;

const CHECKSUM_MASK: u32 = (1 << 20) - 1;
/// Two bits that are always zero, and the version, which is zero too.
const ZERO_BITS: u32 = 0b111_0011;

/// One legacy datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// What the content is.
    pub kind: Kind,
    /// Who it says that it is from.
    pub sender: Ship,
    /// Who it is for.
    pub receiver: Ship,
    /// The low four bits of the sender's life, and of the receiver's.
    pub lives: [u8; 2],
    /// Where the first relay heard it from.
    pub origin: Option<SocketAddrV4>,
    /// The rest. A packet is an atom, so this loses its trailing zeros on the way.
    pub content: &'a [u8],
}

/// The kinds of packet, numbered as in the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An Ames fragment, a comet's attestation, or a request for one.
    Fragment = 0,
    /// An Ames ack.
    Ack = 1,
    /// A Fine [`Request`].
    Request = 2,
    /// A Fine [`Response`].
    Response = 3,
}

/// What a packet says of a life.
pub fn life_tick(life: u32) -> u8 {
    (life % 16) as u8
}

impl<'a> Packet<'a> {
    /// Reads a datagram and checks its checksum.
    pub fn decode(datagram: &'a [u8]) -> Result<Self, PacketError> {
        let mut reader = Reader(datagram);
        let header = u32::from_le_bytes(*reader.array()?);
        if header & ZERO_BITS != 0 || datagram.len() > MAX_PACKET_BYTES {
            return Err(PacketError::Version);
        }
        let origin = match header >> 31 {
            0 => Some(read_lane(&mut reader)?),
            _ => None,
        };
        let body = reader.0;
        let lives = reader.byte()?;
        let sender = Ship::new(reader.number(SHIP_WIDTHS[header as usize >> 7 & 3])?);
        let receiver = Ship::new(reader.number(SHIP_WIDTHS[header as usize >> 9 & 3])?);
        if mug(trim_zeros(body)) & CHECKSUM_MASK != header >> 11 & CHECKSUM_MASK {
            return Err(PacketError::Checksum);
        }
        let kinds = [Kind::Fragment, Kind::Ack, Kind::Request, Kind::Response];
        let (kind, lives) = (kinds[header as usize >> 2 & 3], [lives & 15, lives >> 4]);
        Ok(Self { kind, sender, receiver, lives, origin, content: reader.0 })
    }

    /// The finished datagram.
    pub fn encode(&self) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(48 + self.content.len());
        datagram.extend([0; 4]);
        if let Some(origin) = self.origin {
            datagram.extend(origin.ip().to_bits().to_le_bytes());
            datagram.extend(origin.port().to_le_bytes());
        }
        let body_start = datagram.len();
        datagram.push(self.lives[0] & 15 | self.lives[1] << 4);
        let [sender_code, receiver_code] = [self.sender, self.receiver].map(|ship| {
            let code = width_code(ship.number(), SHIP_WIDTHS);
            datagram.extend(&ship.number().to_le_bytes()[..SHIP_WIDTHS[code]]);
            code as u32
        });
        datagram.extend(trim_zeros(self.content));
        let header = (self.kind as u32) << 2
            | sender_code << 7
            | receiver_code << 9
            | (mug(trim_zeros(&datagram[body_start..])) & CHECKSUM_MASK) << 11
            | u32::from(self.origin.is_none()) << 31;
        datagram[..4].copy_from_slice(&header.to_le_bytes());
        datagram
    }
}

/// Takes the next `N` bytes, of which any that are missing were trailing zeros.
fn take_padded<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    let (mut field, present) = ([0; N], bytes.len().min(N));
    field[..present].copy_from_slice(&bytes[..present]);
    *bytes = &bytes[present..];
    field
}
