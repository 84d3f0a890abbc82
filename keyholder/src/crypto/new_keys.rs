//! Making keys for another ship, as a parent does for its moon.

use mesa_wire::{Atom, Noun, Ship, aura};
use zeroize::Zeroizing;

use super::Ring;

/// A ship's keys for a new life.
pub struct NewKeys {
    /// The text of its key file, in the one form that Vere boots a moon from.
    pub key_file: Zeroizing<String>,
    /// Its public keys.
    pub pass: Atom,
}

impl NewKeys {
    /// `seeds` must be random and secret.
    pub fn new(ship: Ship, life: u32, rift: u32, seeds: &[[u8; 32]; 2]) -> Self {
        let ring = Ring::from_seeds(seeds);
        let keys = Noun::list([Noun::cell(life, Atom::from_bytes(&ring.to_bytes()))]);
        let file = Noun::tuple([Noun::list([2u32]), ship.into(), rift.into(), keys]);
        let key_file = Zeroizing::new(aura::base64(&Zeroizing::new(file.jam())));
        Self { key_file, pass: ring.pass().to_atom() }
    }
}
