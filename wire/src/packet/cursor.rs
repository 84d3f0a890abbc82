//! Little-endian fields of varying width, read from and written to a datagram.

use super::PacketError;

pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn bytes(&mut self, count: usize) -> Result<&'a [u8], PacketError> {
        self.0.split_off(..count).ok_or(PacketError::Truncated)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], PacketError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(PacketError::Truncated)?;
        self.0 = rest;
        Ok(array)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Result<u8, PacketError> {
        Ok(self.array::<1>()?[0])
    }

    /// Reads a number of at most 16 bytes.
    #[inline]
    pub(crate) fn number(&mut self, width: usize) -> Result<u128, PacketError> {
        Ok(self.bytes(width)?.iter().rfold(0, |number, &byte| number << 8 | u128::from(byte)))
    }
}

/// Writes into a buffer that the caller has sized for the whole packet.
pub(crate) struct Writer<'a>(pub(crate) &'a mut [u8]);

impl Writer<'_> {
    #[inline]
    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        let (field, rest) = std::mem::take(&mut self.0).split_at_mut(bytes.len());
        field.copy_from_slice(bytes);
        self.0 = rest;
    }

    #[inline]
    pub(crate) fn number(&mut self, number: u128, width: usize) {
        let (field, rest) = std::mem::take(&mut self.0).split_at_mut(width);
        // Fixed sizes compile to one store, where a copy of any size is a call.
        match width {
            1 => field[0] = number as u8,
            2 => field.copy_from_slice(&(number as u16).to_le_bytes()),
            4 => field.copy_from_slice(&(number as u32).to_le_bytes()),
            _ => field.copy_from_slice(&number.to_le_bytes()[..width]),
        }
        self.0 = rest;
    }
}

/// The two flag bits that pick the shortest of `widths` that holds `number`.
#[inline]
pub(crate) fn width_code(number: u128, widths: [usize; 4]) -> usize {
    let needed = 16 - number.leading_zeros() as usize / 8;
    widths[..3].iter().filter(|&&width| width < needed).count()
}
