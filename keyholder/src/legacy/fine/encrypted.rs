//! Private and group values over Fine. Each travels as a public value, `[%atom ciphertext]`, at a
//! public path that holds its own path's ciphertext.

use std::io;

use mesa_serf_proto::host::{Audience, Space};
use mesa_wire::legacy::{EncryptedPath, Lock, Sealed};
use mesa_wire::{Noun, Path, Ship};
use zeroize::Zeroizing;

use crate::disk::Bytes;
use crate::legacy::siv::Siv;
use crate::legacy::{LegacyCx, Unshaped};
use crate::runtime::Signal;

/// The cipher needs all of a value at once.
pub(super) const MAX_ENCRYPTED_BYTES: u64 = 8 << 20;
/// Encryption adds less than this to a jam.
pub(super) const OVERHEAD_BYTES: u64 = 64;
const MARK: &str = "atom";

/// A shared secret, or all of a group key.
#[derive(Clone)]
pub(super) struct Secret(Zeroizing<Vec<u8>>);

impl LegacyCx<'_> {
    /// The path to ask a ship for, and what opens its answer unless that is public.
    pub(super) fn path_to_ask(
        &mut self,
        ship: Ship,
        space: Space,
        path: &Path,
    ) -> Option<(Path, Option<Secret>)> {
        let (lock, secret) = match space {
            Space::Public => return Some((path.clone(), None)),
            Space::Private => {
                let pass = self.keys.peer(ship)?.pass;
                let secret = Secret(self.keys.secret(ship, &pass).expose().to_vec().into());
                (Lock::Reader(self.keys.ship(), self.keys.identity().life), secret)
            }
            Space::Group(group) => {
                (Lock::Group(group), Secret(self.keys.whole_group(ship, group)?))
            }
        };
        Some((secret.hide(lock, path)?, Some(secret)))
    }

    /// Whom a path of ours is for and which path it hides, if it is made with current keys.
    pub(super) fn unlock(&mut self, path: &Path) -> Option<(Audience, Path, Secret)> {
        let EncryptedPath { lock, hidden } = EncryptedPath::parse(path)?;
        let open = |secret: Secret| Some((secret.reveal(hidden)?, secret));
        let (audience, (path, secret)) = match lock {
            Lock::Reader(reader, _) if self.keys.is_snubbed(reader) => return None,
            Lock::Reader(reader, life) => {
                let opened = self
                    .keys
                    .open_private(reader, life, |key| open(Secret(key.expose().to_vec().into())));
                if opened.is_err() {
                    self.runtime.raise(Signal::KeysWanted(reader, Vec::new()));
                }
                (Audience::Ship(reader), opened.ok()??)
            }
            Lock::Group(group) => {
                let key = self.keys.whole_group(self.keys.ship(), group)?;
                (Audience::Group(group), open(Secret(key))?)
            }
        };
        Some((audience, path, secret))
    }
}

impl Secret {
    /// The jam of the public value that stands for this one.
    pub(super) fn encrypt(&self, jam: &Bytes) -> io::Result<Bytes> {
        let sealed = Siv::new(&self.0).seal(&[], jam.get(0, jam.length)?);
        Ok(Bytes::held(Noun::cell(MARK, sealed.jam()).jam()))
    }

    /// The jam that a public value stands for. It is empty if the path has no value.
    pub(super) fn decrypt(&self, public: &Bytes) -> Result<Bytes, Unshaped> {
        let open = |value: Noun| {
            let (_, atom) = value.as_cell().filter(|(mark, _)| mark.is(MARK))?;
            match atom.as_atom()?.bytes() {
                [] => Some(Vec::new()),
                jam => Siv::new(&self.0).open(&[], Sealed::cue(jam)?),
            }
        };
        let value = Noun::cue(&public.get(0, public.length)?).ok();
        value.and_then(open).map(Bytes::held).ok_or(Unshaped::Malformed)
    }

    fn hide(&self, lock: Lock, path: &Path) -> Option<Path> {
        EncryptedPath { lock, hidden: Siv::new(&self.0).seal(&[], path.as_str().into()) }.to_path()
    }

    fn reveal(&self, hidden: Sealed) -> Option<Path> {
        String::from_utf8(Siv::new(&self.0).open(&[], hidden)?).ok()?.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(byte: u8) -> Secret {
        Secret(vec![byte; 64].into())
    }

    /// The ciphertext is from another implementation of AES-SIV, put together as Arvo's source says.
    #[test]
    fn a_path_is_hidden_as_arvo_would() {
        let ciphertext =
            "0v139k2.9t70g.i6et6.54ios.idj0d.ei908.v014o.7k58r.n0afi.73ie6.l1n80.2t29c.8g201";
        let path = "/g/x/1/app//1/note".parse().unwrap();
        let public = secret(7).hide(Lock::Group(1000), &path).unwrap();
        assert_eq!(public.as_str(), format!("/a/x/1//fine/shut/1.000/{ciphertext}"));
        let hidden = EncryptedPath::parse(&public).unwrap().hidden;
        assert_eq!([7, 8].map(|byte| secret(byte).reveal(hidden.clone())), [Some(path), None]);
    }

    #[test]
    fn a_value_opens_only_with_its_key_and_either_form_of_absence_is_empty() {
        for jam in [Vec::new(), vec![1; 100_000]] {
            let public = secret(7).encrypt(&Bytes::held(jam.clone())).unwrap();
            assert!(public.length < jam.len() as u64 + OVERHEAD_BYTES);
            assert_eq!(secret(7).decrypt(&public).unwrap().get(0, u64::MAX).unwrap(), jam);
            assert!(matches!(secret(8).decrypt(&public), Err(Unshaped::Malformed)));
        }
        let absent = Bytes::held(Noun::cell(MARK, Noun::NULL).jam());
        assert_eq!(secret(7).decrypt(&absent).unwrap().length, 0);
    }
}
