//! Our own ship and keys: where they come from, and how they change.

use mesa_wire::{Rank, Ship};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Keys;
use crate::crypto::{KeyFile, Ring};
use crate::error::{Cause, Error, Result};
use crate::records::{Database, Kind, Record};
use crate::runtime::Runtime;

/// Who the operator says that a node is.
pub enum Claim {
    /// A ship of a local network, whose keys everyone knows.
    Fake(Ship),
    /// The ship in the text of this key file.
    KeyFile(Zeroizing<Vec<u8>>),
    /// Whoever the pier says. A new pier becomes a comet.
    Stored,
}

/// A claim whose key file has been read.
pub(crate) enum CheckedClaim {
    Fake(Ship),
    Keys(KeyFile),
    Stored,
}

#[derive(Clone)]
pub(crate) struct OwnShip {
    pub(crate) ship: Ship,
    pub(crate) life: u32,
    pub(crate) rift: u32,
    pub(crate) fake: bool,
    pub(crate) ring: Ring,
}

#[derive(Serialize, Deserialize)]
struct IdentityRecord {
    ship: Ship,
    life: u32,
    rift: u32,
    fake: bool,
    ring: Zeroizing<Vec<u8>>,
}

impl Record for IdentityRecord {
    const KIND: Kind = Kind::Identity;
    type Key = ();
}

/// The source of new keys. Its state moves on with each use, so it cannot give old ones away.
pub(crate) struct Entropy(Zeroizing<[u8; 32]>);

impl Entropy {
    pub(crate) fn new(seed: [u8; 32]) -> Self {
        Self(Zeroizing::new(seed))
    }

    pub(crate) fn fill(&mut self, out: &mut [u8]) {
        let mut stream =
            Zeroizing::new(Zeroizing::new(blake3::Hasher::new_keyed(&self.0)).finalize_xof());
        stream.fill(&mut *self.0);
        stream.fill(out);
    }
}

impl Claim {
    /// The ship that it names, if it names one. This is how a key file is fuzzed.
    pub fn ship(self) -> Result<Option<Ship>, Error> {
        Ok(match self.check()? {
            CheckedClaim::Fake(ship) | CheckedClaim::Keys(KeyFile { ship, .. }) => Some(ship),
            CheckedClaim::Stored => None,
        })
    }

    pub(crate) fn check(self) -> Result<CheckedClaim, Error> {
        Ok(match self {
            Self::Fake(ship) => CheckedClaim::Fake(ship),
            Self::KeyFile(text) => CheckedClaim::Keys(
                KeyFile::parse(&text).map_err(|error| Error::Identity(error.to_string()))?,
            ),
            Self::Stored => CheckedClaim::Stored,
        })
    }
}

impl CheckedClaim {
    /// The pier's identity, and the one that it must change to, if it is new or has new keys.
    pub(crate) fn settle(
        self,
        database: &Database,
        entropy: &mut Entropy,
    ) -> Result<(OwnShip, Option<OwnShip>), Error> {
        let Some(IdentityRecord { ship, life, rift, fake, ring }) = database.get(&())? else {
            let identity = self.into_new_identity(entropy);
            return Ok((identity.clone(), Some(identity)));
        };
        let ring = Ring::from_atom_bytes(&ring).map_err(|error| Error::Pier(error.to_string()))?;
        let stored = OwnShip { ship, life, rift, fake, ring };
        let refuse = |named: Ship, named_kind: &str| {
            let kind = if fake { "the fake ship " } else { "" };
            let text = format!(
                "this pier belongs to {kind}{ship}, not {named_kind}{named}; give another --pier, or drop the flag"
            );
            Err(Error::Identity(text))
        };
        let change = match self {
            Self::Fake(named) if named != ship || !fake => return refuse(named, "the fake ship "),
            Self::Keys(file) if file.ship != ship || fake => {
                return refuse(file.ship, "the key file's ");
            }
            // The flags of the first start must still work after the keys have moved on.
            Self::Keys(file) if file.life < life => {
                tracing::warn!(
                    "the key file is of life {}; keeping the pier's keys of life {life}",
                    file.life
                );
                None
            }
            Self::Keys(file) => stored.successor(file).map_err(Error::Identity)?,
            Self::Fake(_) | Self::Stored => None,
        };
        Ok((stored, change))
    }

    fn into_new_identity(self, entropy: &mut Entropy) -> OwnShip {
        let first = |ship, ring, fake| OwnShip { ship, life: 1, rift: 0, fake, ring };
        match self {
            Self::Fake(ship) => first(ship, Ring::fake(ship), true),
            Self::Keys(KeyFile { ship, rift, life, ring }) => {
                OwnShip { life, rift: rift.unwrap_or(0), ..first(ship, ring, false) }
            }
            Self::Stored => {
                let (ship, ring) = Ring::mine_comet(|out| entropy.fill(out));
                first(ship, ring, false)
            }
        }
    }
}

impl OwnShip {
    /// What a key file would change this to, or `None` if it says nothing new.
    fn successor(&self, file: KeyFile) -> Result<Option<Self>, String> {
        let Self { ship, life, rift, fake, .. } = *self;
        let new_rift = file.rift.unwrap_or(rift);
        let cause = if file.ship != ship {
            format!("the key file is for {}, and this node is {ship}", file.ship)
        } else if file.life < life || new_rift < rift {
            format!("the key file is older than the pier, which is at life {life} and rift {rift}")
        } else if file.life == life && file.ring.pass() != self.ring.pass() {
            format!("the key file has other keys than the pier for life {life}")
        } else if (file.life, new_rift) == (life, rift) {
            return Ok(None);
        } else if ship.rank() == Rank::Comet {
            "a comet's life and rift never change".to_owned()
        } else {
            return Ok(Some(Self { ship, life: file.life, rift: new_rift, fake, ring: file.ring }));
        };
        Err(format!("{cause}; use the newest key file of {ship}"))
    }
}

impl Keys {
    /// What a key file would change our identity to, or `None` if it says nothing new.
    pub(crate) fn successor(&self, key_file: &[u8]) -> Result<Option<OwnShip>> {
        let file = KeyFile::parse(key_file).map_err(|error| Cause::Key.says(error))?;
        self.identity.successor(file).map_err(|text| Cause::Key.says(text))
    }

    pub(crate) fn take_identity(&mut self, runtime: &mut Runtime, identity: OwnShip) {
        let OwnShip { ship, life, rift, fake, ref ring } = identity;
        runtime.put(&(), &IdentityRecord { ship, life, rift, fake, ring: ring.to_bytes() });
        self.identity = identity;
        self.secrets.clear();
    }
}
