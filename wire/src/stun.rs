//! STUN binding requests and their answers (RFC 5389), as ships send them on their Mesa port.
//!
//! ```
//! use mesa_wire::stun::Stun;
//!
//! let request = Stun::Request { id: [7; 12] };
//! assert_eq!(Stun::decode(&request.encode()), Some(request));
//! ```

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;

use arrayvec::ArrayVec;

const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const HEADER_BYTES: usize = 20;
const REQUEST: u16 = 0x0001;
const RESPONSE: u16 = 0x0101;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;
const FINGERPRINT: u16 = 0x8028;
const FINGERPRINT_BYTES: usize = 8;
const IPV4: u8 = 1;
const IPV6: u8 = 2;

/// The length of an answer to an IPv6 address.
const MAX_ENCODED_BYTES: usize = 52;

/// What ties an answer to its request.
pub type TransactionId = [u8; 12];

/// One STUN datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stun {
    /// "Where do you see me?"
    Request {
        /// The asker's choice.
        id: TransactionId,
    },
    /// The answer.
    Response {
        /// The request's.
        id: TransactionId,
        /// Where the request came from.
        address: SocketAddr,
    },
}

impl Stun {
    /// Reads a datagram. Like real ships, this insists on a FINGERPRINT, which tells STUN from
    /// the other protocols on the port.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let (message, trailer) = datagram.split_last_chunk::<FINGERPRINT_BYTES>()?;
        let (header, mut attributes) = message.split_first_chunk::<HEADER_BYTES>()?;
        if header[4..8] != COOKIE
            || usize::from(word(&header[2..])?) != datagram.len() - HEADER_BYTES
            || *trailer != fingerprint(message)
        {
            return None;
        }
        let id = *header.last_chunk()?;
        match word(header)? {
            REQUEST => Some(Self::Request { id }),
            RESPONSE => loop {
                let (kind, length) = (word(attributes)?, word(attributes.get(2..)?)?);
                let value = attributes.get(4..4 + usize::from(length))?;
                if kind == XOR_MAPPED_ADDRESS {
                    break Some(Self::Response { id, address: read_address(value, &id)? });
                }
                attributes = attributes.get(4 + value.len().next_multiple_of(4)..)?;
            },
            _ => None,
        }
    }

    /// The datagram. An answer to an IPv4 address is the 40 bytes that real ships require.
    pub fn encode(&self) -> impl Deref<Target = [u8]> + use<> {
        let (kind, id, address) = match *self {
            Self::Request { id } => (REQUEST, id, None),
            Self::Response { id, address } => (RESPONSE, id, Some(address)),
        };
        let mut out = ArrayVec::<u8, MAX_ENCODED_BYTES>::new();
        out.extend(kind.to_be_bytes().into_iter().chain([0, 0]).chain(COOKIE).chain(id));
        if let Some(address) = address {
            let (family, ip) = match address.ip() {
                IpAddr::V4(ip) => (IPV4, masked(&ip.octets(), &id)),
                IpAddr::V6(ip) => (IPV6, masked(&ip.octets(), &id)),
            };
            out.extend(XOR_MAPPED_ADDRESS.to_be_bytes());
            out.extend([0, 4 + ip.len() as u8, 0, family]);
            out.extend(masked(&address.port().to_be_bytes(), &id).into_iter().chain(ip));
        }
        out[3] = (out.len() + FINGERPRINT_BYTES - HEADER_BYTES) as u8;
        out.extend(fingerprint(&out));
        out
    }
}

fn word(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().map(|&word| u16::from_be_bytes(word))
}

/// The attribute that ends `message`.
fn fingerprint(message: &[u8]) -> [u8; FINGERPRINT_BYTES] {
    let sum = crc32fast::hash(message) ^ u32::from_be_bytes(*b"STUN");
    (u64::from(FINGERPRINT) << 48 | 4 << 32 | u64::from(sum)).to_be_bytes()
}

/// An address travels masked, so that no NAT rewrites it.
fn masked(bytes: &[u8], id: &TransactionId) -> ArrayVec<u8, 16> {
    bytes.iter().zip(COOKIE.iter().chain(id)).map(|(byte, mask)| byte ^ mask).collect()
}

fn read_address(value: &[u8], id: &TransactionId) -> Option<SocketAddr> {
    let (&[_, family, ref port @ ..], ip) = value.split_first_chunk::<4>()?;
    let ip = match (family, ip.len()) {
        (IPV4, 4) => IpAddr::from(*masked(ip, id).first_chunk::<4>()?),
        (IPV6, 16) => IpAddr::from(*masked(ip, id).first_chunk::<16>()?),
        _ => return None,
    };
    Some(SocketAddr::new(ip, word(&masked(port, id))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first exchange of the capture `sponsor-ping-stun`.
    const CAPTURED: [&str; 2] = [
        "000100082112a44292c76cfb8d45836df8536b7980280004c0d7af35",
        "010100142112a44292c76cfb8d45836df8536b79002000080001803a5e12a4438028000419639eda",
    ];

    #[test]
    fn matches_real_ships() {
        let [request, response] = CAPTURED.map(|text| hex::decode(text).unwrap());
        let id = request[8..20].try_into().unwrap();
        let address = "127.0.0.1:41256".parse().unwrap();
        for (stun, bytes) in
            [(Stun::Request { id }, request), (Stun::Response { id, address }, response)]
        {
            assert_eq!(*stun.encode(), bytes);
            assert_eq!(Stun::decode(&bytes), Some(stun));
        }
    }

    #[test]
    fn carries_an_ipv6_address() {
        let stun = Stun::Response { id: [9; 12], address: "[2001:db8::7]:4242".parse().unwrap() };
        assert_eq!(Stun::decode(&stun.encode()), Some(stun));
    }

    #[test]
    fn refuses_every_cut_and_every_changed_bit() {
        for bytes in CAPTURED.map(|text| hex::decode(text).unwrap()) {
            for index in 0..bytes.len() {
                assert_eq!(Stun::decode(&bytes[..index]), None);
                for bit in 0..8 {
                    let mut changed = bytes.clone();
                    changed[index] ^= 1 << bit;
                    assert_eq!(Stun::decode(&changed), None);
                }
            }
        }
    }
}
