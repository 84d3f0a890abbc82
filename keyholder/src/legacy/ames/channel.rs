//! The cipher of legacy Ames: AES-256-SIV, with every input and output reversed.

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use mesa_wire::legacy::Sealed;
use mesa_wire::{Atom, Ship};
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

use crate::crypto::Key;

/// One direction between two ships, at their present lives.
pub(crate) struct Channel {
    cipher: Aes256Siv,
    associated: [Vec<u8>; 4],
}

impl Channel {
    /// The sender comes first in `ships` and in `lives`.
    pub(crate) fn new(secret: &Key, ships: [Ship; 2], lives: [u32; 2]) -> Self {
        let secret = secret.expose();
        let length = secret.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let mut key = Zeroizing::new(<[u8; 64]>::from(Sha512::digest(&secret[..length])));
        key.reverse();
        let items: [Atom; 4] = [ships[0].into(), ships[1].into(), lives[0].into(), lives[1].into()];
        Self {
            cipher: Aes256Siv::new((&*key).into()),
            associated: items.map(|item| item.bytes().iter().rev().copied().collect()),
        }
    }

    pub(crate) fn seal(&mut self, mut jam: Vec<u8>) -> Sealed {
        jam.reverse();
        let tag = self.cipher.encrypt_inout_detached(&self.associated, jam.as_mut_slice().into());
        let mut siv: [u8; 16] = tag.expect("four associated items are within the limit").into();
        siv.reverse();
        jam.reverse();
        Sealed { siv, ciphertext: jam }
    }

    /// The jam, if it is authentic.
    pub(crate) fn open(&mut self, Sealed { mut siv, mut ciphertext }: Sealed) -> Option<Vec<u8>> {
        siv.reverse();
        ciphertext.reverse();
        let text = ciphertext.as_mut_slice().into();
        self.cipher.decrypt_inout_detached(&self.associated, text, &siv.into()).ok()?;
        ciphertext.reverse();
        Some(ciphertext)
    }
}
