//! The content of a page.

use super::PacketError;
use super::cursor::{Reader, Writer, width_code};

const TOTAL_WIDTHS: [usize; 4] = [1, 2, 4, 8];
/// The length code that puts the length's width in a byte of its own.
const WIDE_LENGTH: usize = 3;

/// A piece of a message, and what vouches for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data<'a> {
    /// The length of the whole message. Nothing signs this.
    pub total_bytes: u64,
    /// What vouches for the body, or for later ones.
    pub auth: Auth<'a>,
    /// A fragment or a proof. It may lack its trailing zero bytes.
    pub body: &'a [u8],
}

/// A page's authenticator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Auth<'a> {
    /// The publisher's signature of the message.
    Signature(&'a [u8; 64]),
    /// A fragment that has no pair to carry.
    None,
    /// The MAC of a message for one reader.
    Mac(&'a [u8; 16]),
    /// Two hashes that verify later fragments.
    Pair(&'a [u8; 64]),
}

impl<'a> Auth<'a> {
    #[inline]
    fn code_and_bytes(self) -> (u8, &'a [u8]) {
        match self {
            Self::Signature(bytes) => (0, bytes),
            Self::None => (1, &[]),
            Self::Mac(bytes) => (2, bytes),
            Self::Pair(bytes) => (3, bytes),
        }
    }
}

impl<'a> Data<'a> {
    #[inline]
    pub(super) fn encoded_len(&self) -> usize {
        let length_width = self.length_width();
        1 + TOTAL_WIDTHS[width_code(self.total_bytes.into(), TOTAL_WIDTHS)]
            + self.auth.code_and_bytes().1.len()
            + usize::from(length_width >= WIDE_LENGTH)
            + length_width
            + self.body.len()
    }

    #[inline]
    pub(super) fn read(reader: &mut Reader<'a>) -> Result<Self, PacketError> {
        let flags = reader.byte()?;
        if flags >> 4 & 3 != 0 {
            return Err(PacketError::Reserved);
        }
        let total_bytes = reader.number(TOTAL_WIDTHS[usize::from(flags & 3)])? as u64;
        let auth = match flags >> 2 & 3 {
            0 => Auth::Signature(reader.array()?),
            1 => Auth::None,
            2 => Auth::Mac(reader.array()?),
            _ => Auth::Pair(reader.array()?),
        };
        let length_width = match usize::from(flags >> 6) {
            WIDE_LENGTH => reader.byte()?.into(),
            width => width,
        };
        if length_width > size_of::<u32>() {
            return Err(PacketError::Reserved);
        }
        let length = reader.number(length_width)? as usize;
        Ok(Self { total_bytes, auth, body: reader.bytes(length)? })
    }

    #[inline]
    pub(super) fn write(&self, writer: &mut Writer<'_>) {
        let total_code = width_code(self.total_bytes.into(), TOTAL_WIDTHS);
        let (auth_code, auth) = self.auth.code_and_bytes();
        let length_width = self.length_width();
        let length_code = length_width.min(WIDE_LENGTH) as u8;
        writer.bytes(&[total_code as u8 | auth_code << 2 | length_code << 6]);
        writer.number(self.total_bytes.into(), TOTAL_WIDTHS[total_code]);
        writer.bytes(auth);
        if length_width >= WIDE_LENGTH {
            writer.bytes(&[length_width as u8]);
        }
        writer.number(self.body.len() as u128, length_width);
        writer.bytes(self.body);
    }

    #[inline]
    fn length_width(&self) -> usize {
        (usize::BITS - self.body.len().leading_zeros()).div_ceil(8) as usize
    }
}
