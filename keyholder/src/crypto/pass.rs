//! A ship's public keys.

use std::fmt;
use std::sync::Arc;

use ed25519_dalek::{Signature, VerifyingKey};
use mesa_wire::{Atom, Ship};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};

use super::KeyError;
use super::suite::{Appendix, KeyParts, Secrecy};

/// A ship's public keys for one life. Neither is of small order. It is cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Pass(Arc<PublicHalves>);

#[derive(PartialEq, Eq)]
struct PublicHalves {
    signing: VerifyingKey,
    encryption: VerifyingKey,
    /// In suite C: the signing key before its tweak, and the appendix that gives the tweak.
    untweaked: Option<Box<(VerifyingKey, Appendix)>>,
}

impl Pass {
    pub(super) fn new(
        given: VerifyingKey,
        encryption: VerifyingKey,
        appendix: Option<Appendix>,
    ) -> Self {
        let signing = appendix.as_ref().map_or(given, |it| it.tweak(&given).add_to_public(&given));
        let untweaked = appendix.map(|appendix| Box::new((given, appendix)));
        Self(Arc::new(PublicHalves { signing, encryption, untweaked }))
    }

    pub(crate) fn from_atom_bytes(atom: &[u8]) -> Result<Self, KeyError> {
        // With a key of small order, anyone could sign, and the shared secret would be zero.
        let strong = |bytes| {
            VerifyingKey::from_bytes(bytes)
                .ok()
                .filter(|key| !key.is_weak())
                .ok_or(KeyError::WeakPass)
        };
        let KeyParts { halves, appendix } = KeyParts::parse(atom, Secrecy::Pass)?;
        Ok(Self::new(strong(&halves[0])?, strong(&halves[1])?, appendix))
    }

    pub(crate) fn to_atom(&self) -> Atom {
        let PublicHalves { signing, encryption, untweaked } = &*self.0;
        let (given, appendix) = untweaked.as_deref().cloned().unzip();
        let halves = [given.unwrap_or(*signing).to_bytes(), encryption.to_bytes()].into();
        KeyParts { halves, appendix }.to_bytes(Secrecy::Pass).into()
    }

    /// The one comet that can have these keys. In suite C, only the signing key counts.
    pub(crate) fn comet(&self) -> Ship {
        let (salt, named) = match self.0.untweaked {
            None => (b"bfig", self.to_atom()),
            Some(_) => (b"cfig", Atom::from_bytes(self.0.signing.as_bytes())),
        };
        let mut salted = Sha256::digest(named.bytes());
        salted.iter_mut().zip(salt).for_each(|(byte, salt)| *byte ^= salt);
        let hash = Sha256::digest(salted);
        Ship::new(u128::from_le_bytes(std::array::from_fn(|index| hash[index] ^ hash[index + 16])))
    }

    pub(crate) fn verify(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        self.0.signing.verify_strict(message, &Signature::from_bytes(signature)).is_ok()
    }

    /// Checks the signature of a message that is too long to hold.
    pub(crate) fn verify_pieces(
        &self,
        pieces: impl Iterator<Item = std::io::Result<Vec<u8>>>,
        signature: &[u8; 64],
    ) -> std::io::Result<bool> {
        let Ok(mut verifier) = self.0.signing.verify_stream(&Signature::from_bytes(signature))
        else {
            return Ok(false);
        };
        for piece in pieces {
            verifier.update(piece?);
        }
        Ok(verifier.finalize_and_verify().is_ok())
    }

    pub(super) fn signing_key(&self) -> &VerifyingKey {
        &self.0.signing
    }

    pub(super) fn exchange_key(&self) -> x25519_dalek::PublicKey {
        self.0.encryption.to_montgomery().to_bytes().into()
    }
}

impl fmt::Debug for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pass").field(&self.to_atom()).finish()
    }
}

impl Serialize for Pass {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_atom().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Pass {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_atom_bytes(Atom::deserialize(deserializer)?.bytes()).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Ring;

    #[test]
    fn weak_and_invalid_points_are_refused_in_either_half() {
        let good = Ring::fake(Ship::new(0)).pass().to_atom();
        // As `y`, 0 is a point of order four, 1 is the identity, and 2 is not on the curve.
        for y in [0, 1, 2] {
            for start in [1, 33] {
                let mut bytes = good.bytes().to_vec();
                bytes[start..start + 32].fill(0);
                bytes[start] = y;
                assert_eq!(Pass::from_atom_bytes(&bytes), Err(KeyError::WeakPass));
            }
        }
        assert_eq!(Pass::from_atom_bytes(&[b'C'; 97]), Err(KeyError::NotPublic));
        assert_eq!(Pass::from_atom_bytes(&[b'B'; 65]), Err(KeyError::NotPublic));
    }

    #[test]
    fn a_pass_short_of_its_last_byte_is_read_and_stored() {
        let mut passes = (0..).map(|number| Ring::fake(Ship::new(number)).pass());
        let pass = passes.find(|pass| pass.to_atom().bytes().len() < 65).unwrap();
        assert_eq!(Pass::from_atom_bytes(pass.to_atom().bytes()).unwrap(), pass);
        let stored = postcard::to_stdvec(&pass).unwrap();
        assert_eq!(postcard::from_bytes::<Pass>(&stored).unwrap(), pass);
    }
}
