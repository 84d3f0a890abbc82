//! The paths of encrypted Fine, and the atoms that hide a path or a value.

use super::Sealed;
use crate::{Atom, Noun, Path, Ship, aura};

const PRIVATE_PREFIX: &str = "/a/x/1//chum/";
const GROUP_PREFIX: &str = "/a/x/1//fine/shut/";
/// A ciphertext is an atom, and loses its trailing zeros. By chance it never has this many.
const MAX_LOST_BYTES: usize = 32;

/// A public path that stands for a private or a group one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EncryptedPath {
    /// Whose key hides it.
    pub lock: Lock,
    /// The text of the path that it stands for.
    pub hidden: Sealed,
}

/// A key of the publisher's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    /// The secret that it shares with this ship, at this life.
    Reader(Ship, u32),
    /// Its group key with this number.
    Group(u64),
}

impl EncryptedPath {
    /// Takes only the one spelling that [`Self::to_path`] gives.
    pub fn parse(path: &Path) -> Option<Self> {
        let (front, hidden) = path.as_str().rsplit_once('/')?;
        let lock = match front.strip_prefix(PRIVATE_PREFIX) {
            Some(rest) => {
                let (ship, life) = rest.split_once('/')?;
                Lock::Reader(ship.parse().ok()?, aura::parse_decimal(life)?.try_into().ok()?)
            }
            None => Lock::Group(
                aura::parse_decimal(front.strip_prefix(GROUP_PREFIX)?)?.try_into().ok()?,
            ),
        };
        let parsed = Self { lock, hidden: Sealed::cue(&aura::parse_base32(hidden)?)? };
        (parsed.clone().to_path()? == *path).then_some(parsed)
    }

    /// `None` if it would be too long.
    pub fn to_path(self) -> Option<Path> {
        let front = match self.lock {
            Lock::Reader(ship, life) => {
                format!("{PRIVATE_PREFIX}{ship}/{}", aura::decimal(life.into()))
            }
            Lock::Group(group) => format!("{GROUP_PREFIX}{}", aura::decimal(group.into())),
        };
        format!("{front}/{}", aura::base32(&self.hidden.jam())).try_into().ok()
    }
}

impl Sealed {
    /// The jam of `[siv length ciphertext]`.
    pub fn jam(self) -> Vec<u8> {
        let (siv, length) = (Atom::from_bytes(&self.siv), self.ciphertext.len() as u64);
        Noun::tuple([siv.into(), length.into(), self.ciphertext.into()]).jam()
    }

    /// Reads what [`Self::jam`] gives.
    pub fn cue(jam: &[u8]) -> Option<Self> {
        let noun = Noun::cue(jam).ok()?;
        let [siv, length, ciphertext] = noun.as_tuple::<3>()?.map(Noun::as_atom);
        let (length, ciphertext) = (length?.to_u32()? as usize, ciphertext?.bytes());
        let lost = length.checked_sub(ciphertext.len()).filter(|&lost| lost <= MAX_LOST_BYTES)?;
        let ciphertext = [ciphertext, &[0; MAX_LOST_BYTES][..lost]].concat();
        Some(Self { siv: siv?.to_u128()?.to_le_bytes(), ciphertext })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_zeros_come_back_but_a_false_length_is_refused() {
        let sealed = Sealed { siv: [0; 16], ciphertext: vec![7, 0, 0] };
        assert_eq!(Sealed::cue(&sealed.clone().jam()), Some(sealed));
        for text in ["[1 1 0x707]", "[1 4.000.000.000 7]", "[1 1 7 7]"] {
            assert_eq!(Sealed::cue(&text.parse::<Noun>().unwrap().jam()), None, "{text}");
        }
    }

    #[test]
    fn a_path_has_one_spelling() {
        let hidden = Sealed { siv: [1; 16], ciphertext: vec![7] };
        let encrypted = EncryptedPath { lock: Lock::Reader(Ship::new(1), 1000), hidden };
        let path = encrypted.clone().to_path().unwrap();
        assert!(path.as_str().starts_with("/a/x/1//chum/~nec/1.000/0v"));
        assert_eq!(EncryptedPath::parse(&path), Some(encrypted));
        assert_eq!(EncryptedPath::parse(&path.as_str().replace('~', "").parse().unwrap()), None);
    }
}
