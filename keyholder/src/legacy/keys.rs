//! The keys that the legacy protocols need.

use mesa_wire::{Noun, Ship};

use super::LegacyCx;
use super::ames::Channel;
use crate::crypto::attestation;

impl LegacyCx<'_> {
    /// The channel to `peer` or from it, if we have its keys.
    pub(crate) fn channel(&mut self, peer: Ship, is_outward: bool) -> Option<Channel> {
        let known = self.keys.peer(peer)?;
        let mut ships = [self.keys.ship(), peer];
        let mut lives = [self.keys.identity().life, known.life];
        if !is_outward {
            ships.reverse();
            lives.reverse();
        }
        Some(Channel::new(&self.keys.secret(peer, &known.pass), ships, lives))
    }

    /// Our attestation as a comet. It is the same proof as Mesa's, without the wrapping.
    pub(super) fn bare_attestation(&mut self, reader: Ship, reader_life: u32) -> Option<Vec<u8>> {
        self.keys.spend_signature().then_some(())?;
        let value =
            attestation::make(&self.keys.identity().ring, self.keys.ship(), reader, reader_life);
        Some(value.as_tuple::<3>()?[2].as_atom()?.bytes().to_vec())
    }

    /// Takes a comet's keys from its proof, and returns whether that held.
    pub(super) fn take_bare_attestation(&mut self, comet: Ship, proof: &[u8]) -> bool {
        if !self.keys.spend_signature() {
            return false;
        }
        let value = Noun::tuple(["message".into(), "proof".into(), proof.to_vec().into()]);
        let pass = attestation::check(&value, comet, self.keys.ship(), self.keys.identity().life);
        pass.map(|pass| self.keys.admit_comet(self.runtime, comet, pass)).is_some()
    }
}
