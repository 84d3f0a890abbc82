//! Encrypting legacy Ames, whose cipher also covers the two ships and their lives.

use mesa_wire::legacy::Sealed;
use mesa_wire::{Atom, Ship};

use crate::crypto::Key;
use crate::legacy::siv::Siv;

/// One direction between two ships, at their present lives.
pub(crate) struct Channel {
    cipher: Siv,
    associated: [Vec<u8>; 4],
}

impl Channel {
    /// The sender comes first in `ships` and in `lives`.
    pub(crate) fn new(secret: &Key, ships: [Ship; 2], lives: [u32; 2]) -> Self {
        let items: [Atom; 4] = [ships[0].into(), ships[1].into(), lives[0].into(), lives[1].into()];
        Self {
            cipher: Siv::new(secret.expose()),
            associated: items.map(|item| item.bytes().iter().rev().copied().collect()),
        }
    }

    pub(crate) fn seal(&mut self, jam: Vec<u8>) -> Sealed {
        self.cipher.seal(&self.associated, jam)
    }

    /// The jam, if it is authentic.
    pub(crate) fn open(&mut self, sealed: Sealed) -> Option<Vec<u8>> {
        self.cipher.open(&self.associated, sealed)
    }
}
