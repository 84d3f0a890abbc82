//! How far each subscriber on this ship has got, so that it can go on after a restart.

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::host::{Place, Source, Space};
use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};

use super::FollowCx;
use crate::error::Result;
use crate::records::{Database, Kind, Record};
use crate::runtime::Quota;

/// Their [`Quota`]. They outlast their hosts, so only their publishers are told apart.
const MAX_PLACES: usize = 4096;

#[derive(Default)]
pub(super) struct Places(BTreeMap<PlaceKey, SavedPlace>);

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct PlaceKey {
    ship: Ship,
    path: Path,
    space: Space,
    label: String,
}

#[derive(Serialize, Deserialize)]
struct SavedPlace {
    number: u64,
    rift: u32,
}

impl Record for SavedPlace {
    const KIND: Kind = Kind::Place;
    type Key = PlaceKey;
}

impl PlaceKey {
    fn new(&Source { ship, ref path, space, .. }: &Source, label: String) -> Self {
        Self { ship, path: path.clone(), space, label }
    }
}

impl Places {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self(database.all::<SavedPlace>()?))
    }

    pub(super) fn get(&self, source: &Source, label: String) -> Option<Place> {
        let &SavedPlace { number, rift } = self.0.get(&PlaceKey::new(source, label))?;
        Some(Place { number, rift: Some(rift) })
    }
}

impl FollowCx<'_> {
    pub(crate) fn save_place(
        &mut self,

        source: &Source,
        label: String,
        place: Option<Place>,
    ) -> Result<()> {
        let (Places(places), key) = (&mut self.follows.places, PlaceKey::new(source, label));
        let ships = places.keys().map(|key| (0, key.ship));
        let has_room = places.contains_key(&key)
            || Quota::admits_beside(self.now, MAX_PLACES, ships, (0, source.ship));
        match place {
            None => {
                self.runtime.remove::<SavedPlace>(&key);
                places.remove(&key);
            }
            Some(_) if !has_room => {
                bail!(
                    Limit,
                    "{MAX_PLACES} places are saved already; forget some with `mesa follow --forget`"
                );
            }
            Some(Place { number, rift }) => {
                let rift = rift.unwrap_or_else(|| self.keys.rift(source.ship));
                let place = SavedPlace { number, rift };
                self.runtime.put(&key, &place);
                places.insert(key, place);
            }
        }

        Ok(())
    }
}
