//! Where a file's bytes lie in its jam.

use std::fmt::Display;

use mesa_wire::stream::{self, Last, Opening, Outline};
use serde::{Deserialize, Serialize};

use crate::error::Result;

/// Everything before a file's own bytes must lie within this much of the jam.
const MAX_OPENING_BYTES: usize = 64 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Layout {
    /// The jam up to the first bit of the file, and how many bits that is.
    opening: Vec<u8>,
    opening_bits: u64,
    /// The bits of the file that the jam holds. The rest are zeros.
    data_bits: u64,
    pub(super) file_bytes: u64,
}

impl Layout {
    /// The layout of a file that is the jam itself.
    pub(super) fn whole(jam_bytes: u64) -> Self {
        Self {
            opening: Vec::new(),
            opening_bits: 0,
            data_bits: jam_bytes * 8,
            file_bytes: jam_bytes,
        }
    }

    /// Reads the start of a jam. If that holds all of the file's bytes, they come back too, and
    /// the layout has none left to find.
    pub(super) fn parse(start: &[u8]) -> Result<(Self, Vec<u8>)> {
        let not_a_file = |cause: &dyn Display| failure!(NotAFile, "{cause}; read it with --jam");
        // The total is not yet proved, so it must not decide whether the value is well formed.
        let outline = Outline::parse(&start[..start.len().min(MAX_OPENING_BYTES)], u64::MAX / 8)
            .map_err(|error| not_a_file(&format!("the value is not a file ({error})")))?;
        let declared_bytes =
            stream::file_length(&outline.shape).map_err(|error| not_a_file(&error))?;
        let (mut layout, known) = match outline.last {
            Last::Known(atom) => (Self::whole(0), atom.into_bytes()),
            Last::At { bit_offset, bits } => {
                let mut opening = start[..bit_offset.div_ceil(8) as usize].to_vec();
                if let Some(last) = opening.last_mut() {
                    *last &= low_bits(bit_offset);
                }
                (
                    Self { opening, opening_bits: bit_offset, data_bits: bits, file_bytes: 0 },
                    Vec::new(),
                )
            }
        };
        let data_bytes = layout.data_bytes() + known.len() as u64;
        layout.file_bytes = declared_bytes.unwrap_or(data_bytes);
        if layout.file_bytes < data_bytes {
            return Err(not_a_file(&"the value holds more bytes than the length that it declares"));
        }
        Ok((layout, known))
    }

    pub(super) fn opening(&self) -> Opening {
        Opening { bytes: self.opening.clone(), bits: self.opening_bits }
    }

    /// How far the file's bytes are shifted from the jam's.
    pub(super) fn shift(&self) -> u32 {
        (self.opening_bits % 8) as u32
    }

    /// The byte of the jam in which the file's byte at `offset` starts.
    pub(super) fn jam_offset(&self, offset: u64) -> u64 {
        self.opening_bits / 8 + offset
    }

    pub(super) fn data_bytes(&self) -> u64 {
        self.data_bits.div_ceil(8)
    }

    /// The bits of the last of those bytes that belong to the file.
    pub(super) fn last_byte_mask(&self) -> u8 {
        low_bits(self.data_bits)
    }

    /// How many of the file's bytes lie wholly within the first `jam_bytes` of the jam.
    pub(super) fn bytes_within(&self, jam_bytes: u64) -> u64 {
        match (jam_bytes * 8).saturating_sub(self.opening_bits) {
            bits if bits >= self.data_bits => self.data_bytes(),
            bits => bits / 8,
        }
    }
}

/// The mask of the last byte of `bits` bits.
fn low_bits(bits: u64) -> u8 {
    u8::MAX >> (bits.wrapping_neg() % 8)
}
