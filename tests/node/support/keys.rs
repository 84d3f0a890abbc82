//! Throwaway identities.

use mesa_wire::{Atom, Noun, Ship, aura};

/// A ship, and its private keys for one life.
#[derive(Clone, Debug)]
pub(crate) struct Keys {
    pub(crate) ship: Ship,
    pub(crate) life: u32,
    pub(crate) rift: u32,
    pub(crate) ring: Vec<u8>,
}

impl Keys {
    /// The same arguments always give the same keys.
    pub(crate) fn new(ship: Ship, life: u32, rift: u32) -> Self {
        let mut ring = vec![b'B'; 65];
        let seed = format!("{ship} {life} {rift}");
        blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut ring[1..]);
        Self { ship, life, rift, ring }
    }

    /// The text of a key file.
    pub(crate) fn file(&self) -> String {
        let keys = Noun::list([Noun::cell(self.life, Atom::from_bytes(&self.ring))]);
        let file = Noun::tuple([Noun::list([2u32]), self.ship.into(), self.rift.into(), keys]);
        aura::base64(&file.jam())
    }
}

impl From<Ship> for Keys {
    fn from(ship: Ship) -> Self {
        Self::new(ship, 1, 0)
    }
}
