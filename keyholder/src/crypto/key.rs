//! Symmetric keys: the secret that two ships share, or a group's key.

use std::fmt;

use mesa_wire::Path;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::{Cipher, derive};

const TAG_BYTES: usize = 16;
/// Ends a sealed path, so that it loses no trailing zeros as an atom.
const END_MARK: u8 = 1;

#[derive(Clone, Serialize, Deserialize, ZeroizeOnDrop)]
pub(crate) struct Key([u8; 32]);

impl Key {
    pub(crate) fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub(crate) fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// Tells keys apart in our own records, without giving them away.
    pub(crate) fn fingerprint(&self) -> [u8; 16] {
        let mut fingerprint = [0; 16];
        derive("mesa keyholder: key fingerprint, version 1", &self.0, &mut fingerprint);
        fingerprint
    }

    pub(crate) fn mac(&self, message: &[u8]) -> [u8; TAG_BYTES] {
        let hash = blake3::keyed_hash(&self.0, message);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    pub(crate) fn verify_mac(&self, message: &[u8], mac: &[u8; TAG_BYTES]) -> bool {
        self.mac(message).ct_eq(mac).into()
    }

    /// Hides a path. One key and path always give the same bytes, so they can be cached by name.
    pub(crate) fn seal(&self, path: &Path) -> Vec<u8> {
        let [hiding, tagging] = self.path_keys();
        let text = path.as_str().as_bytes();
        let tag = tagging.mac(text);
        let mut sealed = [&tag, text, &[END_MARK]].concat();
        hiding.cipher(&tag).apply(0, &mut sealed[TAG_BYTES..][..text.len()]);
        sealed
    }

    /// The path, if it was sealed with this key.
    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Path> {
        let [hiding, tagging] = self.path_keys();
        let (tag, hidden) = sealed.strip_suffix(&[END_MARK])?.split_first_chunk()?;
        let mut text = hidden.to_vec();
        hiding.cipher(tag).apply(0, &mut text);
        if !tagging.verify_mac(&text, tag) {
            return None;
        }
        String::from_utf8(text).ok()?.try_into().ok()
    }

    /// The keystream for the value at a sealed path. It must never encrypt a second value.
    pub(crate) fn cipher(&self, sealed: &[u8]) -> Cipher {
        Cipher::new(self, sealed)
    }

    fn path_keys(&self) -> [Self; 2] {
        let mut keys = Zeroizing::new([[0; 32]; 2]);
        derive("mesa-aead", &self.0, keys.as_flattened_mut());
        keys.map(Self)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_untouched_seal_opens_and_only_with_its_key() {
        let (key, other) = (Key::from_bytes([1; 32]), Key::from_bytes([2; 32]));
        let path: Path = "/a//b".parse().unwrap();
        let sealed = key.seal(&path);
        assert_eq!(key.open(&sealed), Some(path));
        assert_eq!(other.open(&sealed), None);
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 2;
            assert_eq!(key.open(&changed), None);
            assert_eq!(key.open(&sealed[..index]), None);
        }
    }

    #[test]
    fn keys_are_told_apart_but_never_shown() {
        let (key, other) = (Key::from_bytes([1; 32]), Key::from_bytes([2; 32]));
        assert_ne!(key, other);
        assert_ne!(key.fingerprint(), other.fingerprint());
        assert_eq!(format!("{key:?}"), "Key { .. }");
    }
}
