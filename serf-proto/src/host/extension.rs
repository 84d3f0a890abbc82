//! The records and choices in messages about series and bundles, and their noun forms.

use mesa_wire::{Noun, Path, Ship};

use super::fields::Label;
use super::form::{Form, Malformed, Tag, parse};
use super::frame::tagged;

/// What a series holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first wave that is kept, or one more than `latest` if none is.
    pub oldest: u64,
    /// The number of the last wave. They count from 1.
    pub latest: u64,
    /// The wave that the newest rock follows.
    pub rock: Option<u64>,
}

/// One value of a series.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    /// A snapshot, which stands for every wave up to this one.
    Rock(u64),
    /// The update with this number.
    Wave(u64),
}

/// A change to what a series keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// From now on keep this many waves, and any more that follow the newest rock.
    Keep(u64),
    /// Delete every wave and rock so far. Their numbers stay taken.
    Clear,
}

/// The last wave that a subscriber has dealt with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Its number.
    pub number: u64,
    /// The rift that it came with, or `None` for the publisher's present one.
    pub rift: Option<u32>,
}

/// Where to start following a series.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the newest rock, or else the oldest wave.
    Afresh,
    /// After this place, or afresh if the publisher has breached since.
    After(Place),
    /// After the place that is saved under this label, or afresh if there is none.
    Saved(String),
}

/// A value that the node holds as its publisher sent it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    /// Its name on the wire.
    pub name: WireName,
    /// Bytes of its message.
    pub bytes: u64,
    /// Whether other ships may read it from this node.
    pub served: bool,
}

/// What a value is called in packets and bundles.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WireName {
    /// Its publisher.
    pub ship: Ship,
    /// The publisher's rift.
    pub rift: u32,
    /// Its wire path, such as `/publ/1/notes`.
    pub path: Path,
}

/// A folder of bundles, in which to look first for some of a ship's values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Folder {
    /// The publisher.
    pub ship: Ship,
    /// The paths that it is for.
    pub prefix: Path,
    /// Where it is in the file system.
    pub location: String,
}

impl Span {
    /// A series to which nothing has been appended.
    pub const EMPTY: Self = Self { oldest: 1, latest: 0, rock: None };
}

impl Case {
    /// The last wave that it accounts for.
    pub fn number(self) -> u64 {
        let (Self::Rock(number) | Self::Wave(number)) = self;
        number
    }
}

impl Form for Span {
    fn into_noun(self) -> Noun {
        (self.oldest, self.latest, self.rock).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(oldest, latest, rock)| Self { oldest, latest, rock })
    }
}

impl Form for Case {
    fn into_noun(self) -> Noun {
        match self {
            Self::Rock(number) => tagged("rock", number),
            Self::Wave(number) => tagged("wave", number),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), number) = parse(noun)?;
        match tag.as_str() {
            "rock" => Ok(Self::Rock(number)),
            "wave" => Ok(Self::Wave(number)),
            _ => Err(Malformed::Unknown("kind of case")),
        }
    }
}

impl Form for Retention {
    fn into_noun(self) -> Noun {
        match self {
            Self::Keep(waves) => tagged("keep", waves),
            Self::Clear => tagged("clear", ()),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), body) = parse(noun)?;
        match tag.as_str() {
            "keep" => parse(&body).map(Self::Keep),
            "clear" => parse(&body).map(|()| Self::Clear),
            _ => Err(Malformed::Unknown("retention")),
        }
    }
}

impl Form for Place {
    fn into_noun(self) -> Noun {
        (self.number, self.rift).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(number, rift)| Self { number, rift })
    }
}

impl Form for Start {
    fn into_noun(self) -> Noun {
        match self {
            Self::Afresh => tagged("afresh", ()),
            Self::After(place) => tagged("after", place),
            Self::Saved(label) => tagged("saved", label),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), body) = parse(noun)?;
        match tag.as_str() {
            "afresh" => parse(&body).map(|()| Self::Afresh),
            "after" => parse(&body).map(Self::After),
            "saved" => parse(&body).map(|Label(label)| Self::Saved(label)),
            _ => Err(Malformed::Unknown("place to start")),
        }
    }
}

impl Form for Replica {
    fn into_noun(self) -> Noun {
        (self.name, self.bytes, self.served).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(name, bytes, served)| Self { name, bytes, served })
    }
}

impl Form for WireName {
    fn into_noun(self) -> Noun {
        (self.ship, self.rift, self.path).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, rift, path)| Self { ship, rift, path })
    }
}

impl Form for Folder {
    fn into_noun(self) -> Noun {
        (self.ship, self.prefix, self.location).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, prefix, Label(location))| Self { ship, prefix, location })
    }
}
