//! A ship's private keys.

use std::cell::Cell;
use std::sync::Arc;
use std::{fmt, io};

use ed25519_dalek::hazmat::{ExpandedSecretKey, raw_sign, raw_sign_byupdate};
use ed25519_dalek::{SignatureError, SigningKey, VerifyingKey};
use mesa_wire::{Rank, Ship};
use sha2::{Digest, Sha512};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use super::suite::{KeyParts, Secrecy};
use super::{Key, KeyError, Pass};

/// A ship's private keys for one life. Clones share one copy of them.
#[derive(Clone)]
pub(crate) struct Ring(Arc<SecretHalves>);

struct SecretHalves {
    parts: KeyParts,
    signing: ExpandedSecretKey,
    encryption: SigningKey,
    pass: Pass,
}

impl Ring {
    pub(crate) fn from_atom_bytes(atom: &[u8]) -> Result<Self, KeyError> {
        KeyParts::parse(atom, Secrecy::Ring).map(Self::new)
    }

    /// The keys that everyone knows a fake ship to have.
    pub(crate) fn fake(ship: Ship) -> Self {
        let mut number = [0; 64];
        number[..16].copy_from_slice(&ship.number().to_le_bytes());
        let mut seeds = [[0; 32]; 2];
        seeds.as_flattened_mut().copy_from_slice(&Sha512::digest(number));
        Self::from_seeds(&seeds)
    }

    /// A new comet. All but one key in 256 yield one that a star sponsors.
    pub(crate) fn mine_comet(mut fill_random: impl FnMut(&mut [u8])) -> (Ship, Self) {
        let mut seeds = Zeroizing::new([[0; 32]; 2]);
        loop {
            fill_random(seeds.as_flattened_mut());
            let ring = Self::from_seeds(&seeds);
            let comet = ring.pass().comet();
            if comet.rank() == Rank::Comet && comet.default_sponsor().rank() == Rank::Star {
                return (comet, ring);
            }
        }
    }

    /// With any trailing zeros of its seeds.
    pub(crate) fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.0.parts.to_bytes(Secrecy::Ring))
    }

    pub(crate) fn pass(&self) -> Pass {
        self.0.pass.clone()
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        raw_sign::<Sha512>(&self.0.signing, message, self.0.pass.signing_key()).to_bytes()
    }

    /// Signs a message that is too long to hold. `pieces` is called twice, and must give the same
    /// bytes each time or fail: two readings that differed would give the key away.
    pub(crate) fn sign_pieces<P: Iterator<Item = io::Result<Vec<u8>>>>(
        &self,
        pieces: impl Fn() -> P,
    ) -> io::Result<[u8; 64]> {
        let failure = Cell::new(None);
        let hash = |hasher: &mut Sha512| {
            let hashed = pieces().try_for_each(|piece| piece.map(|bytes| hasher.update(bytes)));
            hashed.map_err(|error| {
                failure.set(Some(error));
                SignatureError::new()
            })
        };
        let signature = raw_sign_byupdate(&self.0.signing, hash, self.0.pass.signing_key());
        signature
            .map(|it| it.to_bytes())
            .map_err(|_| failure.take().unwrap_or(io::ErrorKind::Other.into()))
    }

    /// The key that we share with `peer`: raw X25519, which the protocol does not hash.
    pub(crate) fn shared_secret(&self, peer: &Pass) -> Key {
        let ours = StaticSecret::from(self.0.encryption.to_scalar_bytes());
        Key::from_bytes(ours.diffie_hellman(&peer.exchange_key()).to_bytes())
    }

    pub(super) fn from_seeds(seeds: &[[u8; 32]; 2]) -> Self {
        Self::new(KeyParts { halves: Zeroizing::new(*seeds), appendix: None })
    }

    fn new(parts: KeyParts) -> Self {
        let mut signing = ExpandedSecretKey::from(&parts.halves[0]);
        let given = VerifyingKey::from(&signing);
        if let Some(appendix) = &parts.appendix {
            appendix.tweak(&given).add_to_secret(&mut signing);
        }
        let encryption = SigningKey::from_bytes(&parts.halves[1]);
        let pass = Pass::new(given, encryption.verifying_key(), parts.appendix.clone());
        Self(Arc::new(SecretHalves { parts, signing, encryption, pass }))
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_may_lack_its_trailing_zeros() {
        let mut bytes = Ring::fake(Ship::new(7)).to_bytes();
        bytes[63..].fill(0);
        assert_eq!(Ring::from_atom_bytes(&bytes[..63]).unwrap().to_bytes(), bytes);
    }

    #[test]
    fn other_keys_are_refused_by_name() {
        let error = |bytes: &[u8]| Ring::from_atom_bytes(bytes).unwrap_err();
        assert_eq!(error(&[b'C'; 65]), KeyError::BadData);
        // The data claims 64 bits, and has none.
        assert_eq!(error(&[&[b'C'; 65][..], &[0x80]].concat()), KeyError::BadData);
        assert_eq!(error(&[b'C'; 769]), KeyError::TooLong);
        assert_eq!(error(&[b'b'; 65]), KeyError::NotPrivate);
        assert_eq!(error(&[b'B'; 66]), KeyError::TooLong);
        assert_eq!(error(&[]), KeyError::UnknownSuite);
    }

    #[test]
    fn every_mined_comet_has_a_star() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tries, mut mined) = (0, 0);
        // Goes on until some key has had to be thrown away.
        while tries == mined {
            let (comet, ring) = Ring::mine_comet(|seeds| {
                tries += 1;
                random.fill(seeds);
            });
            mined += 1;
            assert_eq!(ring.pass().comet(), comet);
            assert_eq!(comet.default_sponsor().rank(), Rank::Star);
        }
    }
}
