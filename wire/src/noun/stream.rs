//! Jamming and cueing a noun whose last leaf is a huge atom, without holding that atom.
//!
//! A file is such a noun. Its jam is a short opening and then the file's own bits, which start
//! at any bit of a byte. A *shape* is the noun with 0 in place of its last leaf.

pub use super::bits::{shift_in, shift_out};

use super::bits::Reader;
use super::cue::decode;
use super::distinct::Distinct;
use super::jam::Encoder;
use super::{Atom, CueError, Noun};

/// The longest mark that an error quotes.
const MAX_QUOTED_MARK_BYTES: usize = 64;

/// The part of a jam that comes before its last atom's own bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opening {
    /// The bits, with zeros to fill the last byte.
    pub bytes: Vec<u8>,
    /// How many bits there are.
    pub bits: u64,
}

impl Opening {
    /// The opening for `shape` with a last atom of `atom_bits` bits.
    ///
    /// That atom must differ from every other in `shape`, or a real ship would write a
    /// back-reference. Use [`Noun::jam`] for one small enough that it might not.
    pub fn new(shape: &Noun, atom_bits: u64) -> Self {
        // The cells that lead to the last atom are as unique as it is, so they stay out of the
        // table of parts that can be referred to.
        let mut distinct = Distinct::new();
        let heads: Vec<_> = shape.split_last().0.iter().map(|head| distinct.add(head)).collect();
        let mut encoder = Encoder::new(distinct);
        for head in heads {
            encoder.start_cell();
            encoder.write_noun(head);
        }
        encoder.start_atom(atom_bits);
        Self { bits: encoder.out.position(), bytes: encoder.out.finish() }
    }
}

/// What the start of a jam says about the whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    /// The noun, with 0 as its last leaf.
    pub shape: Noun,
    /// The true last leaf.
    pub last: Last,
}

/// The last leaf of a jam.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Last {
    /// It was a back-reference, or lay wholly inside the prefix.
    Known(Atom),
    /// It runs past the prefix.
    At {
        /// Where its own bits start in the jam.
        bit_offset: u64,
        /// How many there are.
        bits: u64,
    },
}

impl Outline {
    /// Reads `prefix`, the start of a jam of at most `jam_bytes`.
    ///
    /// Fails with [`CueError::Truncated`] if anything but the last atom runs past `prefix`, or
    /// that atom runs past `jam_bytes`. What follows the noun is not looked at.
    pub fn parse(prefix: &[u8], jam_bytes: u64) -> Result<Self, CueError> {
        let prefix = &prefix[..jam_bytes.min(prefix.len() as u64) as usize];
        let mut unread = None;
        let noun = decode(&mut Reader::new(prefix), |reader, bits| {
            if bits <= reader.remaining_bits() {
                return reader.read_atom(bits).map(Noun::from);
            }
            let bit_offset = reader.position();
            if bit_offset.checked_add(bits).is_none_or(|end| end.div_ceil(8) > jam_bytes) {
                return Err(CueError::Truncated);
            }
            unread = Some(Last::At { bit_offset, bits });
            Ok(Noun::NULL)
        })?;
        let (heads, last) = noun.split_last();
        Ok(Self {
            shape: Noun::list(heads.into_iter().cloned()),
            last: unread.unwrap_or_else(|| Last::Known(last.clone())),
        })
    }
}

/// A value is not `%mime`, `%octs` or an atom.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the value is not a file or an atom: {reason}")]
pub struct NotAFile {
    reason: String,
}

/// The length in bytes that a file's shape declares, which counts its trailing zeros.
///
/// A file is `[%mime type length data]` or `[%octs length data]`. A plain atom under any mark is
/// accepted too, and declares no length.
pub fn file_length(shape: &Noun) -> Result<Option<u64>, NotAFile> {
    let Some((mark, value)) = shape.as_cell() else {
        return Err(NotAFile { reason: "it has no mark".to_owned() });
    };
    if value.as_atom().is_some() {
        return Ok(None);
    }
    let octets = match value.as_cell() {
        Some((_type, octets)) if mark.is("mime") => Some(octets),
        _ => mark.is("octs").then_some(value),
    };
    let length = octets
        .and_then(Noun::as_cell)
        .filter(|(_, data)| data.as_atom().is_some())
        .and_then(|(length, _)| length.as_atom()?.to_u64());
    length.map(Some).ok_or_else(|| {
        let reason = match mark.to_text(MAX_QUOTED_MARK_BYTES) {
            Some(mark) if octets.is_some() => format!("it is a malformed {mark}"),
            Some(mark) => format!("its mark is {mark}"),
            None => "its mark is too long to show".to_owned(),
        };
        NotAFile { reason }
    })
}
