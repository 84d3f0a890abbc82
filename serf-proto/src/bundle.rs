//! The header of a bundle: a file that holds one message, as it is on the wire, with what vouches
//! for it. `docs/reference/bundles.md` gives the layout.

use mesa_wire::lockstep::{Hash, MAX_MESSAGE_BYTES};
use mesa_wire::packet::{Name, Part};
use mesa_wire::{Path, Ship};

use crate::host::WireName;
use crate::pipe::{Authenticator, Topic};

/// The message starts here.
pub const HEADER_BYTES: usize = 512;
/// What a bundle's file name ends in.
pub const EXTENSION: &str = "mesa";

const MAGIC: &[u8; 12] = b"mesa-bundle\0";
const VERSION: u32 = 1;
const SIGNATURE: u8 = 0;
const MAC: u8 = 2;

/// A publisher's claim that a name is bound to a message. Parsing does not check it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Header {
    /// The message's name.
    pub topic: Topic,
    /// Its length.
    pub total_bytes: u64,
    /// Its BLAKE3 hash.
    pub root: Hash,
    /// What vouches for the name and the root.
    pub authenticator: Authenticator,
}

/// Why some bytes do not start a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    /// They start with something else.
    #[error("the file is not a bundle; make one with `mesa export`")]
    NotABundle,
    /// The format is a later one.
    #[error("the bundle is of version {0}, and this mesa reads version {VERSION}; upgrade mesa")]
    Version(u32),
    /// There are too few of them.
    #[error("the bundle is cut short within its header; copy it again")]
    Cut,
    /// A field is impossible.
    #[error("the bundle's header has been altered; copy it again")]
    Altered,
}

impl Header {
    /// Reads the start of a file. Only what [`Self::to_bytes`] writes is accepted.
    pub fn parse(start: &[u8]) -> Result<Self, HeaderError> {
        if start.is_empty() || start.iter().zip(MAGIC).any(|(found, magic)| found != magic) {
            return Err(HeaderError::NotABundle);
        }
        let mut rest = start.get(MAGIC.len()..).ok_or(HeaderError::Cut)?;
        let version = u32::from_le_bytes(take(&mut rest)?);
        if version != VERSION {
            return Err(HeaderError::Version(version));
        }
        let whole = start.get(..HEADER_BYTES).ok_or(HeaderError::Cut)?;
        let ship = Ship::new(u128::from_le_bytes(take(&mut rest)?));
        let rift = u32::from_le_bytes(take(&mut rest)?);
        let (total_bytes, root) = (u64::from_le_bytes(take(&mut rest)?), take(&mut rest)?);
        let ([kind], voucher) = (take(&mut rest)?, take(&mut rest)?);
        let authenticator = match kind {
            MAC => Authenticator::Mac(std::array::from_fn(|index| voucher[index])),
            _ => Authenticator::signature(voucher),
        };
        let path_bytes = u16::from_le_bytes(take(&mut rest)?);
        let path = rest.get(..path_bytes.into()).ok_or(HeaderError::Altered)?.to_vec();
        let header = Self { topic: Topic { ship, rift, path }, total_bytes, root, authenticator };
        let is_sound = header.topic.name(Part::First).encoded_len() <= Name::MAX_BYTES
            && (1..=MAX_MESSAGE_BYTES).contains(&total_bytes)
            && wire_name(&header.topic).is_some()
            && header.to_bytes() == whole;
        if is_sound { Ok(header) } else { Err(HeaderError::Altered) }
    }

    /// Its [`HEADER_BYTES`] bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Topic { ship, rift, path } = &self.topic;
        let (kind, voucher) = match &self.authenticator {
            Authenticator::Signature(halves) => (SIGNATURE, halves.as_flattened()),
            Authenticator::Mac(mac) => (MAC, &mac[..]),
        };
        let mut bytes = [
            &MAGIC[..],
            &VERSION.to_le_bytes(),
            &ship.number().to_le_bytes(),
            &rift.to_le_bytes(),
            &self.total_bytes.to_le_bytes(),
            &self.root,
            &[kind],
            voucher,
            &[0; 64][voucher.len()..],
            &(path.len() as u16).to_le_bytes(),
            path,
        ]
        .concat();
        bytes.resize(HEADER_BYTES, 0);
        bytes
    }
}

/// A message's name as hosts know it, unless its path is not text.
pub fn wire_name(topic: &Topic) -> Option<WireName> {
    let path: Path = format!("/{}", str::from_utf8(&topic.path).ok()?).parse().ok()?;
    Some(WireName { ship: topic.ship, rift: topic.rift, path })
}

/// What to call a bundle, less its extension, so that it is found without a search.
pub fn file_stem(name: &WireName) -> String {
    let text = format!("{}/{}{}", name.ship, name.rift, name.path);
    blake3::hash(text.as_bytes()).to_hex()[..32].to_owned()
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], HeaderError> {
    let (first, after) = rest.split_first_chunk().ok_or(HeaderError::Cut)?;
    *rest = after;
    Ok(*first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cut_or_change_of_a_header_reads_as_the_same_header() {
        for authenticator in [Authenticator::Mac([7; 16]), Authenticator::signature([9; 64])] {
            let topic = Topic { ship: Ship::new(256), rift: 3, path: b"publ/1/notes".to_vec() };
            let header = Header { topic, total_bytes: 5000, root: [1; 32], authenticator };
            let bytes = header.to_bytes();
            assert_eq!(Header::parse(&bytes).as_ref(), Ok(&header));
            for index in 1..HEADER_BYTES {
                assert_eq!(Header::parse(&bytes[..index]), Err(HeaderError::Cut));
                let mut changed = bytes.clone();
                changed[index] ^= 1;
                assert_ne!(Header::parse(&changed).as_ref(), Ok(&header), "byte {index}");
            }
        }
    }
}
