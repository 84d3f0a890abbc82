//! The layout that rings and passes share, and what suite C adds to it.
//!
//! Both start with their suite's letter, a signing half and an encryption half. In suite C, some
//! *data* follows, and then any extra bits. The key that signs is the one given, plus a *tweak*: a
//! hash of that key and the data. So the key, and a comet's name, commit to the data.

use curve25519_dalek::{EdwardsPoint, Scalar};
use ed25519_dalek::VerifyingKey;
use ed25519_dalek::hazmat::ExpandedSecretKey;
use mesa_wire::Atom;
use sha2::{Digest, Sha256, Sha512};
use zeroize::Zeroizing;

use super::KeyError;

/// The letter and the two halves, which are all of a key of suite B.
pub(super) const SUITE_B_BYTES: usize = 65;
/// A comet's attestation holds its pass, and must fit in one leaf.
pub(super) const MAX_SUITE_C_BYTES: usize = 768;

#[derive(Clone, Copy)]
pub(super) enum Secrecy {
    Ring,
    Pass,
}

pub(super) struct KeyParts {
    /// For signing, and for encryption.
    pub(super) halves: Zeroizing<[[u8; 32]; 2]>,
    /// Only suite C has one.
    pub(super) appendix: Option<Appendix>,
}

/// All that follows the two halves. A ring and its pass have the same.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Appendix {
    bytes: Vec<u8>,
    data: Atom,
}

pub(super) struct Tweak([u8; 32]);

impl KeyParts {
    /// Being an atom, a key may lack its trailing zeros.
    pub(super) fn parse(atom: &[u8], wanted: Secrecy) -> Result<Self, KeyError> {
        let (is_suite_c, body) = match (wanted, atom) {
            (Secrecy::Ring, [b'B', body @ ..]) | (Secrecy::Pass, [b'b', body @ ..]) => {
                (false, body)
            }
            (Secrecy::Ring, [b'C', body @ ..]) | (Secrecy::Pass, [b'c', body @ ..]) => (true, body),
            (_, [b'b' | b'c', ..]) => return Err(KeyError::NotPrivate),
            (_, [b'B' | b'C', ..]) => return Err(KeyError::NotPublic),
            _ => return Err(KeyError::UnknownSuite),
        };
        if atom.len() > if is_suite_c { MAX_SUITE_C_BYTES } else { SUITE_B_BYTES } {
            return Err(KeyError::TooLong);
        }
        let mut halves = Zeroizing::new([[0; 32]; 2]);
        let (front, rest) = body.split_at(body.len().min(SUITE_B_BYTES - 1));
        halves.as_flattened_mut()[..front.len()].copy_from_slice(front);
        let appendix =
            is_suite_c.then(|| Appendix::parse(rest).ok_or(KeyError::BadData)).transpose()?;
        Ok(Self { halves, appendix })
    }

    /// With the halves' trailing zeros.
    pub(super) fn to_bytes(&self, secrecy: Secrecy) -> Vec<u8> {
        let letter = match (secrecy, &self.appendix) {
            (Secrecy::Ring, None) => b"B",
            (Secrecy::Ring, Some(_)) => b"C",
            (Secrecy::Pass, None) => b"b",
            (Secrecy::Pass, Some(_)) => b"c",
        };
        let appendix = self.appendix.as_ref().map_or(&[][..], |appendix| &appendix.bytes);
        [letter, self.halves.as_flattened(), appendix].concat()
    }
}

impl Appendix {
    /// The data is written as a jam writes a number, and must be at its shortest.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let bit = |at: usize| bytes.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1);
        let byte = |from: usize, end: usize| {
            (from..end.min(from + 8)).rev().fold(0, |byte, at| byte << 1 | u8::from(bit(at)))
        };
        let width = (0..u16::BITS as usize).find(|&at| bit(at))?;
        let (start, length) = match width {
            0 => (1, 0),
            _ => {
                (2 * width, (width + 1..2 * width).rev().fold(1, |n, at| n << 1 | bit(at) as usize))
            }
        };
        let end = start + length;
        let data = || Vec::from_iter((start..end).step_by(8).map(|from| byte(from, end)));
        bit(end - 1).then(|| Self { bytes: bytes.to_vec(), data: data().into() })
    }

    pub(super) fn tweak(&self, key: &VerifyingKey) -> Tweak {
        let committed = Atom::from([key.as_bytes(), self.data.bytes()].concat());
        Tweak(Sha256::digest(committed.bytes()).into())
    }
}

impl Tweak {
    pub(super) fn add_to_public(&self, key: &VerifyingKey) -> VerifyingKey {
        (key.to_edwards() + EdwardsPoint::mul_base(&self.scalar())).into()
    }

    /// The prefix changes too, or the two keys would sign with the same nonces.
    pub(super) fn add_to_secret(&self, key: &mut ExpandedSecretKey) {
        key.scalar += self.scalar();
        let hash = Sha512::new().chain_update(key.hash_prefix).chain_update(self.0).finalize();
        key.hash_prefix.copy_from_slice(&Zeroizing::new(<[u8; 64]>::from(hash))[..32]);
    }

    fn scalar(&self) -> Scalar {
        let mut bytes = self.0;
        bytes[31] &= 0x7f;
        Scalar::from_bytes_mod_order(bytes)
    }
}
