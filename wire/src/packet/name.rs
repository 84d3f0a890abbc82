//! The name of one page of one message.

use super::PacketError;
use super::cursor::{Reader, Writer, width_code};
use crate::Ship;

pub(crate) const SHIP_WIDTHS: [usize; 4] = [2, 4, 8, 16];
const RIFT_WIDTHS: [usize; 4] = [1, 2, 3, 4];
const FRAGMENT_WIDTHS: [usize; 4] = [1, 2, 4, 8];
const FIRST_FLAG: u8 = 1 << 4;
const PROOF_FLAG: u8 = 1 << 5;

/// What a peek asks for and a page answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// The publisher.
    pub ship: Ship,
    /// The publisher's rift.
    pub rift: u32,
    /// A fragment is `2^bloq` bits.
    pub bloq: u8,
    /// Which page of the message.
    pub part: Part,
    /// The wire path, without its leading slash.
    pub path: &'a [u8],
}

/// One page of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    /// The authenticator, with the proof or with a message of one fragment.
    First,
    /// The proof alone. The protocol defines this, but no ship uses it.
    Proof,
    /// The fragment with this number.
    Fragment(u64),
}

impl<'a> Name<'a> {
    /// The longest name of a first page that a ship sends, so that every page fits a packet.
    pub const MAX_BYTES: usize = 301;

    /// The bloq of 1 KiB fragments, the only one that every ship understands.
    pub const LEAF_BLOQ: u8 = 13;

    /// The bytes that this name takes in a packet.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        let fragment = self.fragment().map_or(0, |(_, code)| FRAGMENT_WIDTHS[code]);
        let (ship, rift) = self.width_codes();
        1 + SHIP_WIDTHS[ship] + RIFT_WIDTHS[rift] + 1 + fragment + 2 + self.path.len()
    }

    /// The same name, for fragments of `2^scale` KiB.
    #[inline]
    #[must_use]
    pub fn scaled(self, scale: u32) -> Self {
        Self { bloq: Self::LEAF_BLOQ + scale as u8, ..self }
    }

    /// Whether the two name pages of one message, cut to one size.
    #[inline]
    pub fn same_message(&self, other: &Name<'_>) -> bool {
        (self.ship, self.rift, self.bloq, self.path)
            == (other.ship, other.rift, other.bloq, other.path)
    }

    #[inline]
    pub(crate) fn read(reader: &mut Reader<'a>) -> Result<Self, PacketError> {
        let flags = reader.byte()?;
        let ship = Ship::new(reader.number(SHIP_WIDTHS[usize::from(flags & 3)])?);
        let rift = reader.number(RIFT_WIDTHS[usize::from(flags >> 2 & 3)])? as u32;
        let bloq = reader.byte()?;
        let part = if flags & FIRST_FLAG != 0 {
            if flags >> 5 != 0 {
                return Err(PacketError::Reserved);
            }
            Part::First
        } else {
            let fragment = reader.number(FRAGMENT_WIDTHS[usize::from(flags >> 6)])? as u64;
            match (flags & PROOF_FLAG, fragment) {
                (0, _) => Part::Fragment(fragment),
                (_, 0) => Part::Proof,
                _ => return Err(PacketError::Reserved),
            }
        };
        let path_bytes = u16::from_le_bytes(*reader.array()?);
        Ok(Self { ship, rift, bloq, part, path: reader.bytes(path_bytes.into())? })
    }

    #[inline]
    pub(crate) fn write(&self, writer: &mut Writer<'_>) {
        let (ship, rift) = self.width_codes();
        let fragment = self.fragment();
        let part_flags = match self.part {
            Part::First => FIRST_FLAG,
            Part::Proof => PROOF_FLAG,
            Part::Fragment(_) => fragment.map_or(0, |(_, code)| (code as u8) << 6),
        };
        writer.bytes(&[ship as u8 | (rift as u8) << 2 | part_flags]);
        writer.number(self.ship.number(), SHIP_WIDTHS[ship]);
        writer.number(self.rift.into(), RIFT_WIDTHS[rift]);
        writer.bytes(&[self.bloq]);
        if let Some((number, code)) = fragment {
            writer.number(number.into(), FRAGMENT_WIDTHS[code]);
        }
        writer.bytes(&(self.path.len() as u16).to_le_bytes());
        writer.bytes(self.path);
    }

    #[inline]
    fn width_codes(&self) -> (usize, usize) {
        (width_code(self.ship.number(), SHIP_WIDTHS), width_code(self.rift.into(), RIFT_WIDTHS))
    }

    /// The fragment number that follows the bloq, if one does, and its width code.
    #[inline]
    fn fragment(&self) -> Option<(u64, usize)> {
        match self.part {
            Part::First => None,
            Part::Proof => Some((0, 0)),
            Part::Fragment(number) => Some((number, width_code(number.into(), FRAGMENT_WIDTHS))),
        }
    }
}
