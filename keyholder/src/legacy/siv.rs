//! The cipher of both legacy protocols: AES-256-SIV, with every input and output reversed.

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use mesa_wire::legacy::Sealed;
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

pub(crate) struct Siv(Aes256Siv);

impl Siv {
    /// The secret is hashed as an atom, and so without its trailing zeros.
    pub(crate) fn new(secret: &[u8]) -> Self {
        let length = secret.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let mut key = Zeroizing::new(<[u8; 64]>::from(Sha512::digest(&secret[..length])));
        key.reverse();
        Self(Aes256Siv::new((&*key).into()))
    }

    /// The few `associated` items are reversed already.
    pub(crate) fn seal(&mut self, associated: &[Vec<u8>], mut text: Vec<u8>) -> Sealed {
        text.reverse();
        let tag = self.0.encrypt_inout_detached(associated, text.as_mut_slice().into());
        let mut siv: [u8; 16] = tag.expect("a few associated items are within the limit").into();
        siv.reverse();
        text.reverse();
        Sealed { siv, ciphertext: text }
    }

    /// The plaintext, if it is authentic.
    pub(crate) fn open(&mut self, associated: &[Vec<u8>], sealed: Sealed) -> Option<Vec<u8>> {
        let Sealed { mut siv, ciphertext: mut text } = sealed;
        siv.reverse();
        text.reverse();
        self.0.decrypt_inout_detached(associated, text.as_mut_slice().into(), &siv.into()).ok()?;
        text.reverse();
        Some(text)
    }
}
