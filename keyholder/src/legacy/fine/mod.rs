//! Fine: its names, and what its two kinds of signature cover.

mod encrypted;
mod fragments;
mod reader;
mod server;
mod whole;

use mesa_wire::legacy::Request;
use mesa_wire::{Atom, Noun, Path, Ship, aura};
pub(super) use reader::FineReads;
pub(super) use server::FineServer;

use super::{Unshaped, reshape};
use crate::disk::Bytes;

/// A message is a signature of this length, and then the jam of its value.
pub(crate) const SIGNATURE_BYTES: u64 = 64;

/// A value's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name {
    ship: Ship,
    life: u32,
    /// The whole path, as it is on the wire.
    pub(crate) text: String,
}

impl Name {
    /// `None` if it would be too long.
    pub(crate) fn new(ship: Ship, rift: u32, life: u32, path: &Path) -> Option<Self> {
        let mut text = Self::prefix(ship, rift, life);
        text.extend(path.segments().flat_map(|segment| ["/", segment]));
        (text.len() <= Request::MAX_PATH_BYTES).then_some(Self { ship, life, text })
    }

    /// The user's path in `text`, if that is a name of this ship, rift and life.
    pub(crate) fn parse(ship: Ship, rift: u32, life: u32, text: &str) -> Option<(Self, Path)> {
        let rest = text.strip_prefix(&Self::prefix(ship, rift, life))?;
        let path = if rest.is_empty() { "/" } else { rest }.parse().ok()?;
        Some((Self::new(ship, rift, life, &path).filter(|name| name.text == text)?, path))
    }

    /// What a fragment's signature covers.
    pub(super) fn fragment_statement(&self, number: u32, data: &[u8]) -> Vec<u8> {
        Noun::tuple([self.to_noun(), number.into(), Atom::from_bytes(data).into()]).jam()
    }

    /// What a message's signature covers, given the jam of its value.
    pub(super) fn message_statement(&self, jam: Bytes) -> Result<Bytes, Unshaped> {
        reshape(jam, |value| {
            Some(Noun::tuple([self.ship.into(), self.life.into(), self.to_noun(), value.clone()]))
        })
    }

    fn prefix(ship: Ship, rift: u32, life: u32) -> String {
        format!("/{ship}/{}/{}", aura::decimal(rift.into()), aura::decimal(life.into()))
    }

    fn to_noun(&self) -> Noun {
        Noun::list(self.text[1..].split('/'))
    }
}
