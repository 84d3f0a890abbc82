//! The three spaces: a message's name on the wire, its cipher, and what vouches for it.

use mesa_serf_proto::host::{Audience, Space};
use mesa_serf_proto::pipe::{Authenticator, Topic};
use mesa_wire::lockstep::Hash;
use mesa_wire::packet::{Name, Part};
use mesa_wire::{Path, Rank, Ship};

use super::Keys;
use crate::crypto::{Cipher, Key, Pass, Ring, WirePath, binding};
use crate::error::{Failure, Result};
use crate::extension::Word;

/// How to send a message of ours. Only the keyholder builds the bytes that this signs.
#[derive(Clone)]
pub(crate) struct Outbound {
    pub(crate) topic: Topic,
    pub(crate) cipher: Option<Cipher>,
    voucher: Voucher,
}

/// How to check and open a message of another ship's.
#[derive(Clone)]
pub(crate) struct Inbound {
    pub(crate) topic: Topic,
    pub(crate) cipher: Option<Cipher>,
    witness: Witness,
}

#[derive(Clone)]
enum Voucher {
    Signature(Ring),
    Mac(Key),
    /// The message is another ship's, and this came with it.
    Given(Authenticator),
}

#[derive(Clone)]
enum Witness {
    Signature(Pass),
    Mac(Key),
}

/// Why a message cannot be named.
pub(crate) enum Unready {
    /// We lack this ship's keys.
    Stranger(Ship),
    Refused(Failure),
}

impl Outbound {
    pub(crate) fn vouched(topic: Topic, authenticator: Authenticator) -> Self {
        Self { topic, cipher: None, voucher: Voucher::Given(authenticator) }
    }

    pub(crate) fn vouch(&self, root: &Hash) -> Authenticator {
        let binding = binding(self.topic.ship, &self.topic.path, root);
        match &self.voucher {
            Voucher::Signature(ring) => Authenticator::signature(ring.sign(&binding)),
            Voucher::Mac(key) => Authenticator::Mac(key.mac(&binding)),
            Voucher::Given(authenticator) => *authenticator,
        }
    }
}

impl Inbound {
    pub(crate) fn holds(&self, root: &Hash, authenticator: &Authenticator) -> bool {
        match (&self.witness, authenticator) {
            (Witness::Signature(pass), _) => {
                signature_holds(pass, &self.topic, root, authenticator)
            }
            (Witness::Mac(key), Authenticator::Mac(mac)) => {
                key.verify_mac(&binding(self.topic.ship, &self.topic.path, root), mac)
            }
            (Witness::Mac(_), Authenticator::Signature(_)) => false,
        }
    }
}

pub(super) fn signature_holds(
    pass: &Pass,
    topic: &Topic,
    root: &Hash,
    authenticator: &Authenticator,
) -> bool {
    let mesa_wire::packet::Auth::Signature(signature) = authenticator.auth() else { return false };
    pass.verify(&binding(topic.ship, &topic.path, root), signature)
}

impl Keys {
    pub(crate) fn outbound(
        &mut self,
        audience: Audience,
        path: &Path,
    ) -> Result<Outbound, Unready> {
        let (ship, life, rift) = (self.identity.ship, self.identity.life, self.identity.rift);
        let mut voucher = Voucher::Signature(self.identity.ring.clone());
        let (wire_path, cipher) = match audience {
            Audience::Public => (WirePath::Public { life, path: path.clone() }, None),
            Audience::Ship(reader) => {
                let peer = self.peer(reader).ok_or(Unready::Stranger(reader))?;
                let key = self.secret(reader, &peer.pass);
                let (sealed, cipher) = seal(&key, path)?;
                voucher = Voucher::Mac(key);
                (WirePath::Private { life, reader, reader_life: peer.life, sealed }, cipher)
            }
            Audience::Group(group) => {
                let (sealed, cipher) = seal(self.group(ship, group)?, path)?;
                (WirePath::Group { group, sealed }, cipher)
            }
        };
        Ok(Outbound { topic: topic(ship, rift, &wire_path)?, cipher, voucher })
    }

    pub(crate) fn inbound(
        &mut self,
        ship: Ship,
        space: Space,
        path: &Path,
    ) -> Result<Inbound, Unready> {
        let Some(peer) = self.peer(ship) else {
            self.check_nameable(ship, space, path)?;
            return Err(Unready::Stranger(ship));
        };
        let secret = (space == Space::Private).then(|| self.secret(ship, &peer.pass));
        let (wire_path, cipher) = self.wire_path(ship, peer.life, space, secret.as_ref(), path)?;
        let witness = secret.map_or(Witness::Signature(peer.pass), Witness::Mac);
        Ok(Inbound { topic: topic(ship, peer.rift, &wire_path)?, cipher, witness })
    }

    /// Whom a name of ours is for and which path it hides, if it is made with current keys.
    pub(crate) fn open_own(&mut self, topic: &Topic) -> Result<(Audience, Path), Option<Ship>> {
        let own = &self.identity;
        let (ship, own_life) = (own.ship, own.life);
        if (topic.ship, topic.rift) != (ship, own.rift) {
            return Err(None);
        }
        let opened = match WirePath::parse(&topic.path).ok_or(None)? {
            WirePath::Public { life, path } if life == own_life => Some((Audience::Public, path)),
            WirePath::Private { life, reader, reader_life, sealed } if life == own_life => {
                let is_snubbed = self.is_snubbed(reader);
                let path = self.open_private(reader, reader_life, |key| key.open(&sealed));
                // A snubbed ship may learn that it is, and nothing else.
                path.map_err(|stranger| stranger.filter(|_| !is_snubbed))?
                    .filter(|path| !is_snubbed || Word::of(path) == Some(Word::Deny))
                    .map(|path| (Audience::Ship(reader), path))
            }
            WirePath::Group { group, sealed } => {
                let path = self.groups.get(&(ship, group)).and_then(|key| key.open(&sealed));
                path.map(|path| (Audience::Group(group), path))
            }
            _ => None,
        };
        opened.ok_or(None)
    }

    /// Anyone can write any reader into a name. So a new secret comes out of a budget, and
    /// displaces no other unless the name proves to be that reader's.
    pub(crate) fn open_private<T>(
        &mut self,
        reader: Ship,
        life: u32,
        open: impl FnOnce(&Key) -> Option<T>,
    ) -> Result<Option<T>, Option<Ship>> {
        let known = self.secrets.get(&reader).cloned();
        if known.is_none() && !self.exchanges.spend() {
            return Ok(None);
        }
        let peer = self.peer(reader).filter(|peer| peer.life >= life).ok_or(Some(reader))?;
        let secret = known.unwrap_or_else(|| self.identity.ring.shared_secret(&peer.pass));
        let path = open(&secret).filter(|_| peer.life == life);
        if path.is_some() {
            self.secrets.put(reader, secret);
        }
        Ok(path)
    }

    fn wire_path(
        &self,
        ship: Ship,
        life: u32,
        space: Space,
        secret: Option<&Key>,
        path: &Path,
    ) -> Result<(WirePath, Option<Cipher>)> {
        Ok(match (space, secret) {
            (Space::Group(group), _) => {
                let (sealed, cipher) = seal(self.group(ship, group)?, path)?;
                (WirePath::Group { group, sealed }, cipher)
            }
            (Space::Private, Some(secret)) => {
                let (sealed, cipher) = seal(secret, path)?;
                let (reader, reader_life) = (self.identity.ship, self.identity.life);
                (WirePath::Private { life, reader, reader_life, sealed }, cipher)
            }
            _ => (WirePath::Public { life, path: path.clone() }, None),
        })
    }

    /// Refuses now, with a stand-in key, a read that would be refused once the keys came.
    fn check_nameable(&self, ship: Ship, space: Space, path: &Path) -> Result<()> {
        let (wire_path, _) =
            self.wire_path(ship, 1, space, Some(&Key::from_bytes([0; 32])), path)?;
        topic(ship, 0, &wire_path).map(drop)
    }
}

impl From<Failure> for Unready {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure)
    }
}

impl From<Unready> for Failure {
    fn from(unready: Unready) -> Self {
        match unready {
            Unready::Refused(failure) => failure,
            Unready::Stranger(ship) if ship.rank() == Rank::Comet => failure!(
                UnknownPeer,
                "the keys of the comet {ship} are unknown; any `mesa get` or `mesa poke` that reaches it fetches them, or supply them with `mesa peer add`"
            ),
            Unready::Stranger(ship) => failure!(
                UnknownPeer,
                "the keys of {ship} are unknown; supply them with `mesa peer add`"
            ),
        }
    }
}

fn seal(key: &Key, path: &Path) -> Result<(Vec<u8>, Option<Cipher>)> {
    if !path.is_sealable() {
        bail!(Path, "a private or group path may hold only a-z 0-9 - . _ ~; rename it");
    }
    let sealed = key.seal(path);
    let cipher = key.cipher(&sealed);
    Ok((sealed, Some(cipher)))
}

fn topic(ship: Ship, rift: u32, wire_path: &WirePath) -> Result<Topic> {
    let topic = Topic { ship, rift, path: wire_path.to_bytes() };
    match topic.name(Part::First).encoded_len() {
        length if length > Name::MAX_BYTES => Err(failure!(
            Path,
            "the path is too long: its name on the wire is {length} bytes, and the limit is {}; shorten it",
            Name::MAX_BYTES
        )),
        _ => Ok(topic),
    }
}
