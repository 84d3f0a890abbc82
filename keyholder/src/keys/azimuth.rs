//! Keeping our own life and rift at Azimuth's, with the keys of later lives held in reserve.

use mesa_serf_proto::host::Peer;
use mesa_wire::Rank;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Keys, OwnShip};
use crate::crypto::{KeyFile, Pass, Ring};
use crate::error::{Cause, Result};
use crate::records::{Kind, Record};
use crate::runtime::Runtime;

/// The most later lives whose keys are held. The nearest are kept.
const MAX_SPARE_KEYS: usize = 64;

/// The ring of a life that Azimuth has yet to reach.
#[derive(Serialize, Deserialize)]
pub(super) struct SpareKey(Zeroizing<Vec<u8>>);

impl Record for SpareKey {
    const KIND: Kind = Kind::SpareKey;
    type Key = u32;
}

impl KeyFile {
    /// The file as it would be if it held only the keys that Azimuth has now.
    pub(super) fn at(self, point: &Peer) -> Result<Self, String> {
        let (ship, life, newest, rift) = (self.ship, point.life, self.life, self.rift.unwrap_or(0));
        let both = format!(
            "Azimuth has {ship} at life {life}, and the key file's newest life is {newest}"
        );
        match self.rings().find(|&(found, _)| found == life).map(|(_, ring)| ring.clone()) {
            Some(_) if life == newest && rift > point.rift => Err(format!(
                "Azimuth has {ship} at rift {}, and the key file is of rift {rift}; wait until the change has reached the roller",
                point.rift
            )),
            Some(ring) if is_pass_of(point, &ring) => {
                Ok(Self { ship, rift: Some(point.rift), life, ring, older: Vec::new() })
            }
            Some(_) => Err(format!(
                "the key file has other keys than Azimuth for life {life} of {ship}; get a new key file, or check --roller"
            )),
            None if life > newest => Err(format!("{both}; get the key file of life {life}")),
            None => Err(format!("{both}; wait until the change has reached the roller")),
        }
    }
}

impl Keys {
    /// Whether it is Azimuth that says when our life and rift move on.
    pub(crate) fn is_led_by_azimuth(&self) -> bool {
        self.follows_azimuth && !self.identity.fake && self.ship().rank() <= Rank::Planet
    }

    pub(crate) fn follow_azimuth(&mut self) {
        self.follows_azimuth = true;
    }

    pub(crate) fn spare_lives(&self) -> Vec<u32> {
        self.spares.keys().copied().collect()
    }

    pub(crate) fn keep_spares(&mut self, runtime: &mut Runtime, key_file: &[u8]) -> Result<()> {
        let file = KeyFile::parse(key_file).map_err(|error| Cause::Key.says(error))?;
        let checked = self.identity.successor(KeyFile { rift: None, ..file.clone() });
        checked.map_err(|text| Cause::Key.says(text))?;
        for (life, ring) in file.rings().filter(|&(life, _)| life > self.identity.life) {
            let spare = SpareKey(ring.to_bytes());
            runtime.put(&life, &spare);
            self.spares.insert(life, spare);
        }
        while self.spares.len() > MAX_SPARE_KEYS
            && let Some((life, _)) = self.spares.pop_last()
        {
            runtime.remove::<SpareKey>(&life);
        }
        Ok(())
    }

    /// What a point would change our identity to, if it is our own and says something new.
    pub(crate) fn identity_at(&self, point: &Peer) -> Result<Option<OwnShip>> {
        let (own, &Peer { ship, life, rift, .. }) = (&self.identity, point);
        if ship != own.ship || !self.is_led_by_azimuth() {
            return Ok(None);
        }
        let both = format!(
            "Azimuth has {ship} at life {life} and rift {rift}, and this node is at life {} and rift {}",
            own.life, own.rift
        );
        if life < own.life || rift < own.rift {
            bail!(Key, "{both}; the roller may be behind, so nothing changes");
        }
        let spare = self.spares.get(&life).and_then(|spare| Ring::from_atom_bytes(&spare.0).ok());
        match if life == own.life { Some(own.ring.clone()) } else { spare } {
            Some(ring) if is_pass_of(point, &ring) => {
                let is_news = (life, rift) != (own.life, own.rift);
                Ok(is_news.then(|| OwnShip { life, rift, ring, ..own.clone() }))
            }
            _ => bail!(
                Key,
                "{both}, without those keys; other ships will not hear it until `mesa rekey` is given the newest key file"
            ),
        }
    }

    pub(super) fn drop_spent_spares(&mut self, runtime: &mut Runtime) {
        for (life, _) in self.spares.extract_if(..=self.identity.life, |_, _| true) {
            runtime.remove::<SpareKey>(&life);
        }
    }
}

fn is_pass_of(point: &Peer, ring: &Ring) -> bool {
    Pass::from_atom_bytes(point.pass.bytes()).is_ok_and(|pass| pass == ring.pass())
}
