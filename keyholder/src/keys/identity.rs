//! Our own ship and keys: where they come from, and how they change.

use mesa_serf_proto::host::Peer;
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
    /// The ship in a key file, at the life that Azimuth gives it. Without its `point`, a pier stays
    /// at the life that it has.
    #[allow(missing_docs, reason = "the variant's comment explains its fields")]
    OnAzimuth { key_file: Zeroizing<Vec<u8>>, point: Option<Peer> },
    /// As `Stored`, with a comet that is under one of these stars, if any are given.
    #[allow(missing_docs, reason = "the variant's comment explains its field")]
    Comet { stars: Vec<Ship> },
}

/// A claim whose key file has been read.
pub(crate) enum CheckedClaim {
    Fake(Ship),
    Keys(KeyFile),
    /// A key file that must fit the pier, and does not move it on.
    Spares(KeyFile),
    Stored {
        stars: Vec<Ship>,
    },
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
            CheckedClaim::Spares(file) => Some(file.ship),
            CheckedClaim::Stored { .. } => None,
        })
    }

    pub(crate) fn check(self) -> Result<CheckedClaim, Error> {
        let parse =
            |text: &[u8]| KeyFile::parse(text).map_err(|it| Error::Identity(it.to_string()));
        Ok(match self {
            Self::Fake(ship) => CheckedClaim::Fake(ship),
            Self::KeyFile(text) => CheckedClaim::Keys(parse(&text)?),
            Self::OnAzimuth { key_file, point: Some(point) } => {
                CheckedClaim::Keys(parse(&key_file)?.at(&point).map_err(Error::Identity)?)
            }
            Self::OnAzimuth { key_file, point: None } => {
                CheckedClaim::Spares(KeyFile { rift: None, ..parse(&key_file)? })
            }
            Self::Stored => CheckedClaim::Stored { stars: Vec::new() },
            Self::Comet { stars } => CheckedClaim::Stored { stars },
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
            Self::Keys(file) | Self::Spares(file) if file.ship != ship || fake => {
                return refuse(file.ship, "the key file's ");
            }
            // The flags of the first start must still work after the keys have moved on.
            Self::Keys(file) | Self::Spares(file) if file.life < life => {
                tracing::warn!(
                    "the key file is of life {}; keeping the pier's keys of life {life}",
                    file.life
                );
                None
            }
            Self::Keys(file) => stored.successor(file).map_err(Error::Identity)?,
            Self::Spares(file) => stored.successor(file).map_err(Error::Identity).map(|_| None)?,
            Self::Fake(_) | Self::Stored { .. } => None,
        };
        Ok((stored, change))
    }

    fn into_new_identity(self, entropy: &mut Entropy) -> OwnShip {
        let first = |ship, ring, fake| OwnShip { ship, life: 1, rift: 0, fake, ring };
        match self {
            Self::Fake(ship) => first(ship, Ring::fake(ship), true),
            Self::Keys(KeyFile { ship, rift, life, ring, .. }) => {
                OwnShip { life, rift: rift.unwrap_or(0), ..first(ship, ring, false) }
            }
            // A life can rise later, and can never fall.
            Self::Spares(file) => {
                let (life, ring) = file.rings().next().unwrap_or((file.life, &file.ring));
                OwnShip { life, ..first(file.ship, ring.clone(), false) }
            }
            Self::Stored { stars } => loop {
                let (ship, ring) = Ring::mine_comet(|out| entropy.fill(out));
                if stars.is_empty() || stars.contains(&ship.default_sponsor()) {
                    return first(ship, ring, false);
                }
            },
        }
    }
}

impl OwnShip {
    /// What a key file would change this to, or `None` if it says nothing new.
    pub(super) fn successor(&self, file: KeyFile) -> Result<Option<Self>, String> {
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
        self.drop_spent_spares(runtime);
    }
}
