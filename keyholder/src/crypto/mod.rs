//! All of Mesa's cryptography, with no I/O.
//!
//! Each secret is wiped when it is dropped, is compared in constant time, and is left out of
//! `Debug` output and of errors.

pub(crate) mod attestation;
mod cipher;
mod key;
mod key_file;
mod new_keys;
mod pass;
mod ring;
mod suite;
#[cfg(test)]
mod tests;
mod wire_path;

pub(crate) use cipher::Cipher;
pub(crate) use key::Key;
pub(crate) use key_file::KeyFile;
use mesa_wire::NotText;
use mesa_wire::aura::AuraError;
pub use new_keys::NewKeys;
pub(crate) use pass::Pass;
pub(crate) use ring::Ring;
use suite::{MAX_SUITE_C_BYTES, SUITE_B_BYTES};
pub(crate) use wire_path::{WirePath, binding};
use zeroize::Zeroizing;

/// Why a key or a key file cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("the key is of suite C, and its data is missing or cut short; copy the whole key")]
    BadData,
    #[error("this is a public key (a pass) where a private key (a ring) is needed")]
    NotPrivate,
    #[error("this is a private key (a ring) where a public key (a pass) is needed")]
    NotPublic,
    #[error("the key is of no known suite; a ring starts with B or C, and a pass with b or c")]
    UnknownSuite,
    #[error(
        "the key is longer than the {SUITE_B_BYTES} bytes of suite B, or the {MAX_SUITE_C_BYTES} allowed in suite C"
    )]
    TooLong,
    #[error("the public key is weak or is not on the curve; check where it came from")]
    WeakPass,
    #[error("the key file is empty; save the key, which starts with 0w, in it")]
    EmptyFile,
    #[error("the key file is over {} KiB, so it is some other file", KeyFile::MAX_BYTES / 1024)]
    FileTooLarge,
    #[error("the key file cannot be read, as {0}; save the key as plain text")]
    NotText(#[from] NotText),
    #[error("the key file does not hold a key, as {0}; copy the whole key and nothing else")]
    NotBase64(#[from] AuraError),
    /// A cut key sometimes still reads as a noun, so these causes cannot be told apart.
    #[error(
        "the key file's key is cut short, damaged or of no known form; copy the whole key again"
    )]
    Damaged,
    #[error("the key file names a ship but holds no key; export the key again")]
    NoKeys,
    #[error("the key file names a comet that its key does not yield; copy the key again")]
    WrongComet,
}

/// Fills `out` with BLAKE3's key derivation, at any length.
fn derive(context: &str, material: &[u8], out: &mut [u8]) {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
    Zeroizing::new(hasher.update(material).finalize_xof()).fill(out);
}
