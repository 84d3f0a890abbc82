//! Ships: the network's addresses, and their names.

mod scramble;
mod syllables;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use syllables::{PREFIXES, SUFFIXES};

/// An identity on the network: a number of up to 128 bits, written like `~sampel-palnet`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ship(u128);

/// A ship's class, which follows from the size of its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// One byte.
    Galaxy,
    /// Two bytes.
    Star,
    /// Three or four bytes.
    Planet,
    /// Five to eight bytes.
    Moon,
    /// Nine to sixteen bytes, derived from the ship's key.
    Comet,
}

/// Why some text is not a ship's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ShipError {
    /// The text does not have the shape of a name.
    #[error(
        "a ship's name is lowercase syllables of three letters, such as ~zod or ~sampel-palnet"
    )]
    Malformed,
    /// Three letters are not a syllable, or not one that can stand in their place.
    #[error("a ship's name cannot have `{0}` in that place; check the spelling")]
    UnknownSyllable(String),
    /// The syllables spell a ship, but not in the one way that it is written.
    #[error("that is not how a ship's name is written; did you mean {0}?")]
    NotCanonical(Ship),
}

impl Ship {
    /// The ship with this number.
    pub const fn new(number: u128) -> Self {
        Self(number)
    }

    /// The ship's number.
    pub const fn number(self) -> u128 {
        self.0
    }

    /// The ship's class.
    pub const fn rank(self) -> Rank {
        match u128::BITS - self.0.leading_zeros() {
            0..=8 => Rank::Galaxy,
            9..=16 => Rank::Star,
            17..=32 => Rank::Planet,
            33..=64 => Rank::Moon,
            _ => Rank::Comet,
        }
    }

    /// The sponsor that the ship starts with. A galaxy is its own.
    pub const fn default_sponsor(self) -> Self {
        match self.rank() {
            Rank::Galaxy | Rank::Star => self.galaxy(),
            Rank::Planet | Rank::Comet => Self(self.0 & 0xffff),
            Rank::Moon => Self(self.0 & 0xffff_ffff),
        }
    }

    /// The galaxy at the top of the ship's chain of default sponsors.
    pub const fn galaxy(self) -> Self {
        Self(self.0 & 0xff)
    }

    fn name(self) -> String {
        let mut name = String::from("~");
        if self.rank() == Rank::Galaxy {
            return name + SUFFIXES.spell(self.0 as u8);
        }
        let number = scramble::forward(self.0);
        for word in (0..=number.ilog2() / 16).rev() {
            let [low, high] = ((number >> (16 * word)) as u16).to_le_bytes();
            let separator = match word {
                0 => "",
                4 => "--",
                _ => "-",
            };
            name.extend([PREFIXES.spell(high), SUFFIXES.spell(low), separator]);
        }
        name
    }
}

impl fmt::Display for Ship {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name())
    }
}

impl fmt::Debug for Ship {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Ship {
    type Err = ShipError;

    /// Reads a name, with or without its `~`.
    fn from_str(text: &str) -> Result<Self, ShipError> {
        let name = text.strip_prefix('~').unwrap_or(text);
        let letters: Vec<u8> = name.bytes().filter(|&byte| byte != b'-').collect();
        let (syllables, stray) = letters.as_chunks::<3>();
        if !stray.is_empty()
            || !(1..=size_of::<u128>()).contains(&syllables.len())
            || !letters.iter().all(u8::is_ascii_lowercase)
        {
            return Err(ShipError::Malformed);
        }
        let mut number = 0;
        for (place, syllable) in syllables.iter().rev().enumerate() {
            let table = if place % 2 == 0 { SUFFIXES } else { PREFIXES };
            let unknown = || ShipError::UnknownSyllable(syllable.escape_ascii().to_string());
            number |= u128::from(table.read(syllable).ok_or_else(unknown)?) << (8 * place);
        }
        let ship = Self(scramble::backward(number));
        if ship.name()[1..] == *name { Ok(ship) } else { Err(ShipError::NotCanonical(ship)) }
    }
}

impl Serialize for Ship {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u128(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Ship {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
        } else {
            u128::deserialize(deserializer).map(Self)
        }
    }
}
