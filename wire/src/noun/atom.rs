//! Unsigned integers of any size.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Noun, Ship};

/// The most bytes that fit beside the tag and length in two words, and so need no allocation.
pub(super) const INLINE_BYTES: usize = 14;

/// An unsigned integer of any size, which also stands for text and bytes. It is cheap to clone.
///
/// Its bytes are little-endian, and never end in zero. Atoms are ordered as numbers.
#[derive(Clone, PartialEq, Eq)]
pub struct Atom(Storage);

/// An atom that fits is always inline and padded with zeros, so each number has one form.
#[derive(Clone, PartialEq, Eq)]
enum Storage {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Shared(Arc<Vec<u8>>),
}

impl Atom {
    pub(super) const ZERO: Self = Self(Storage::Inline { len: 0, bytes: [0; INLINE_BYTES] });

    /// The atom with these little-endian bytes. Trailing zeros are dropped.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let bytes = trim_zeros(bytes);
        if bytes.len() > INLINE_BYTES {
            return Self(Storage::Shared(Arc::new(bytes.to_vec())));
        }
        let mut inline = [0; INLINE_BYTES];
        inline[..bytes.len()].copy_from_slice(bytes);
        Self(Storage::Inline { len: bytes.len() as u8, bytes: inline })
    }

    /// The little-endian bytes. Zero has none.
    pub fn bytes(&self) -> &[u8] {
        match &self.0 {
            Storage::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Storage::Shared(bytes) => bytes,
        }
    }

    /// The little-endian bytes, without a copy if no clone of the atom is left.
    pub fn into_bytes(self) -> Vec<u8> {
        match self.0 {
            Storage::Inline { .. } => self.bytes().to_vec(),
            Storage::Shared(bytes) => Arc::unwrap_or_clone(bytes),
        }
    }

    /// The number, if it fits.
    pub fn to_u32(&self) -> Option<u32> {
        self.padded().map(u32::from_le_bytes)
    }

    /// The number, if it fits.
    pub fn to_u64(&self) -> Option<u64> {
        self.padded().map(u64::from_le_bytes)
    }

    /// The number, if it fits.
    pub fn to_u128(&self) -> Option<u128> {
        self.padded().map(u128::from_le_bytes)
    }

    /// The text, if the bytes are UTF-8. It may hold control characters.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.bytes()).ok()
    }

    /// The address of the bytes, if another atom may have the very same ones.
    pub(super) fn shared_address(&self) -> Option<usize> {
        match &self.0 {
            Storage::Shared(bytes) => super::shared_address(bytes),
            Storage::Inline { .. } => None,
        }
    }

    fn padded<const N: usize>(&self) -> Option<[u8; N]> {
        let (mut padded, bytes) = ([0; N], self.bytes());
        padded.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(padded)
    }
}

impl From<Vec<u8>> for Atom {
    fn from(mut bytes: Vec<u8>) -> Self {
        bytes.truncate(trim_zeros(&bytes).len());
        if bytes.len() > INLINE_BYTES {
            Self(Storage::Shared(Arc::new(bytes)))
        } else {
            Self::from_bytes(&bytes)
        }
    }
}

impl From<u32> for Atom {
    fn from(number: u32) -> Self {
        Self::from_bytes(&number.to_le_bytes())
    }
}

impl From<u64> for Atom {
    fn from(number: u64) -> Self {
        Self::from_bytes(&number.to_le_bytes())
    }
}

impl From<u128> for Atom {
    fn from(number: u128) -> Self {
        Self::from_bytes(&number.to_le_bytes())
    }
}

impl From<&str> for Atom {
    fn from(text: &str) -> Self {
        Self::from_bytes(text.as_bytes())
    }
}

impl From<Ship> for Atom {
    fn from(ship: Ship) -> Self {
        ship.number().into()
    }
}

impl Ord for Atom {
    fn cmp(&self, other: &Self) -> Ordering {
        let (ours, theirs) = (self.bytes(), other.bytes());
        ours.len().cmp(&theirs.len()).then_with(|| ours.iter().rev().cmp(theirs.iter().rev()))
    }
}

impl PartialOrd for Atom {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Atom {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

impl fmt::Debug for Atom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Noun::from(self.clone()).fmt(f)
    }
}

impl Serialize for Atom {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Atom {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::<u8>::deserialize(deserializer).map(Self::from)
    }
}

pub(crate) fn trim_zeros(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// The size in bits of an atom's bytes, which must not end in zero.
pub(crate) fn bit_length(bytes: &[u8]) -> u64 {
    bytes.last().map_or(0, |last| bytes.len() as u64 * 8 - u64::from(last.leading_zeros()))
}
