//! Bit strings, lowest bit of each byte first, and jam's encoding of numbers.

use super::atom::INLINE_BYTES;
use super::{Atom, CueError, bit_length};

/// Writes `input`, moved up by `shift` bits, to `out`, and returns the bits pushed off the end.
/// The first `shift` bits of `out` are the low bits of `carry`.
///
/// # Panics
///
/// If `shift` is over 7, or the slices differ in length.
pub fn shift_in(carry: u8, shift: u32, input: &[u8], out: &mut [u8]) -> u8 {
    assert!(shift < 8 && input.len() == out.len());
    let carry = carry & ((1 << shift) - 1);
    let (Some(first), Some(last)) = (input.first(), input.last()) else { return carry };
    if shift == 0 {
        out.copy_from_slice(input);
        return 0;
    }
    out[0] = first << shift | carry;
    shift_out(input, 8 - shift, &mut out[1..]);
    last >> (8 - shift)
}

/// Fills `out` with the bytes that start `shift` bits into `input`.
///
/// # Panics
///
/// If `shift` is over 7, or `input` is not one byte longer than `out`.
pub fn shift_out(input: &[u8], shift: u32, out: &mut [u8]) {
    assert!(shift < 8 && input.len() == out.len() + 1);
    // Each word comes from two loads one byte apart, whose overlap agrees. Nothing passes from
    // one step to the next, so the loop vectorises.
    let (lows, low_rest) = input[..out.len()].as_chunks::<8>();
    let (highs, high_rest) = input[1..].as_chunks::<8>();
    let (words, rest) = out.as_chunks_mut::<8>();
    for ((word, low), high) in words.iter_mut().zip(lows).zip(highs) {
        let (low, high) = (u64::from_le_bytes(*low), u64::from_le_bytes(*high));
        *word = (low >> shift | high << (8 - shift)).to_le_bytes();
    }
    for ((byte, &low), &high) in rest.iter_mut().zip(low_rest).zip(high_rest) {
        *byte = (u16::from_le_bytes([low, high]) >> shift) as u8;
    }
}

/// The size of a number in bits.
pub(super) fn width(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

pub(super) struct Writer {
    bytes: Vec<u8>,
    /// The bits after `bytes`: fewer than 64.
    pending: u64,
    pending_bits: u32,
}

impl Writer {
    pub(super) fn new() -> Self {
        Self { bytes: Vec::with_capacity(128), pending: 0, pending_bits: 0 }
    }

    pub(super) fn position(&self) -> u64 {
        self.bytes.len() as u64 * 8 + u64::from(self.pending_bits)
    }

    /// Writes `value`, which must fit in `bits`, at most 64.
    pub(super) fn write(&mut self, value: u64, bits: u32) {
        let joined = u128::from(self.pending) | u128::from(value) << self.pending_bits;
        self.pending = joined as u64;
        self.pending_bits += bits;
        if self.pending_bits >= 64 {
            self.bytes.extend_from_slice(&self.pending.to_le_bytes());
            self.pending = (joined >> 64) as u64;
            self.pending_bits -= 64;
        }
    }

    /// Writes what comes before a number of `bits` bits.
    pub(super) fn write_length(&mut self, bits: u64) {
        let zeros = width(bits);
        self.write(0, zeros);
        self.write(1, 1);
        if let Some(top) = zeros.checked_sub(1) {
            self.write(bits ^ 1 << top, top);
        }
    }

    /// Writes an atom's own bits.
    pub(super) fn write_atom(&mut self, bytes: &[u8]) {
        // The last word is written apart, as its top zeros are left out.
        let (words, last) = bytes.split_at(bytes.len().saturating_sub(1) / 8 * 8);
        self.bytes.reserve(bytes.len() + 16);
        for word in words.as_chunks::<8>().0 {
            self.write(u64::from_le_bytes(*word), 64);
        }
        let word = last.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        self.write(word, bit_length(last) as u32);
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.bytes.extend(&self.pending.to_le_bytes()[..self.pending_bits.div_ceil(8) as usize]);
        self.bytes
    }
}

pub(super) struct Reader<'a> {
    bytes: &'a [u8],
    position: u64,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn remaining_bits(&self) -> u64 {
        self.bytes.len() as u64 * 8 - self.position
    }

    /// Reads a number of `bits` bits, at most 64.
    pub(super) fn read(&mut self, bits: u32) -> Result<u64, CueError> {
        let window = self.window();
        self.skip(bits.into())?;
        Ok((window & ((1 << bits) - 1)) as u64)
    }

    /// Reads what comes before a number, and gives that number's size in bits.
    pub(super) fn read_length(&mut self) -> Result<u64, CueError> {
        let zeros = self.window().trailing_zeros();
        if zeros > u64::BITS {
            // No input is long enough for a number of 2^64 bits.
            return Err(CueError::Truncated);
        }
        self.skip(u64::from(zeros) + 1)?;
        match zeros.checked_sub(1) {
            Some(top) => Ok(1 << top | self.read(top)?),
            None => Ok(0),
        }
    }

    /// Reads an atom's own bits. It allocates only once they are known to be there.
    pub(super) fn read_atom(&mut self, bits: u64) -> Result<Atom, CueError> {
        let (input, shift) = self.rest();
        if bits <= 8 * INLINE_BYTES as u64 {
            let number = self.window() & ((1 << bits) - 1);
            return self.skip(bits).map(|()| number.into());
        }
        self.skip(bits)?;
        let last = ((bits - 1) / 8) as usize;
        let mut bytes = vec![0; last + 1];
        shift_out(&input[..=last], shift, &mut bytes[..last]);
        self.position -= bits - 8 * last as u64;
        bytes[last] = self.read((bits - 8 * last as u64) as u32)? as u8;
        Ok(bytes.into())
    }

    /// Whether every bit that is left is zero.
    pub(super) fn is_spent(&self) -> bool {
        self.window() == 0 && self.rest().0.iter().skip(1).all(|&byte| byte == 0)
    }

    fn skip(&mut self, bits: u64) -> Result<(), CueError> {
        if bits > self.remaining_bits() {
            return Err(CueError::Truncated);
        }
        self.position += bits;
        Ok(())
    }

    /// The next 121 bits or more, with zeros past the end.
    fn window(&self) -> u128 {
        let (rest, shift) = self.rest();
        let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        u128::from_le_bytes(bytes) >> shift
    }

    /// The bytes from the current one, and how many of its bits are already read.
    fn rest(&self) -> (&'a [u8], u32) {
        (&self.bytes[(self.position / 8) as usize..], (self.position % 8) as u32)
    }
}
