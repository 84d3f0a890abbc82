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
pub(crate) use wire_path::{WirePath, binding};
use zeroize::Zeroizing;

/// Why a key or a key file cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("the key is of suite C, and only suite B is supported; use a suite B key")]
    SuiteC,
    #[error("this is a public key (a pass) where a private key (a ring) is needed")]
    NotPrivate,
    #[error("this is a private key (a ring) where a public key (a pass) is needed")]
    NotPublic,
    #[error("the key is of no known suite; a ring starts with the byte B, and a pass with b")]
    UnknownSuite,
    #[error("the key is longer than the {KEY_PAIR_BYTES} bytes of suite B")]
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

/// A ring or a pass: the suite's letter, a signing half and an encryption half.
const KEY_PAIR_BYTES: usize = 65;

/// The two halves of a ring or pass that starts with `letter`. Being an atom, it may lack its
/// trailing zeros.
fn split_key_pair(atom: &[u8], letter: u8) -> Result<Zeroizing<[[u8; 32]; 2]>, KeyError> {
    let body = match atom {
        [first, body @ ..] if *first == letter => body,
        [b'C' | b'c', ..] => return Err(KeyError::SuiteC),
        [b'b', ..] => return Err(KeyError::NotPrivate),
        [b'B', ..] => return Err(KeyError::NotPublic),
        _ => return Err(KeyError::UnknownSuite),
    };
    let mut halves = Zeroizing::new([[0; 32]; 2]);
    halves.as_flattened_mut().get_mut(..body.len()).ok_or(KeyError::TooLong)?.copy_from_slice(body);
    Ok(halves)
}

/// Fills `out` with BLAKE3's key derivation, at any length.
fn derive(context: &str, material: &[u8], out: &mut [u8]) {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
    Zeroizing::new(hasher.update(material).finalize_xof()).fill(out);
}
