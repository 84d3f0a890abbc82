//! Other ships' public keys, and their sponsors.

use mesa_serf_proto::host::{self};
use mesa_serf_proto::pipe::MAX_SPONSORS;
use mesa_wire::{Rank, Ship};
use serde::{Deserialize, Serialize};

use super::Keys;
use crate::crypto::{Key, Pass, Ring};
use crate::error::{Cause, Result};
use crate::records::{Kind, Record};
use crate::runtime::{PeerChange, Runtime, Signal};

/// The most peers that hosts may supply.
const MAX_PEERS: usize = 65_536;

/// Anyone can make comets. Past this many, the one known longest must attest again.
const MAX_ATTESTED_COMETS: usize = 4096;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct PeerRecord {
    life: u32,
    rift: u32,
    /// `None` once it is removed. The rest stays, so that its life and rift cannot go back.
    pass: Option<Pass>,
    sponsor: Option<Ship>,
    pub(super) attested: bool,
}

impl Record for PeerRecord {
    const KIND: Kind = Kind::Peer;
    type Key = Ship;
}

/// A ship's current public identity.
#[derive(Clone)]
pub(crate) struct Known {
    pub(crate) life: u32,
    pub(crate) rift: u32,
    pub(crate) pass: Pass,
}

impl Keys {
    pub(crate) fn peer(&mut self, ship: Ship) -> Option<Known> {
        let own = &self.identity;
        if ship == own.ship {
            return Some(Known { life: own.life, rift: own.rift, pass: own.ring.pass() });
        }
        match self.peers.get(&ship) {
            Some(peer) => {
                Some(Known { life: peer.life, rift: peer.rift, pass: peer.pass.clone()? })
            }
            // Even among fake ships, a comet has real keys.
            None if own.fake && ship.rank() != Rank::Comet => {
                Some(Known { life: 1, rift: 0, pass: self.fake_pass(ship) })
            }
            None => None,
        }
    }

    /// A ship's rift, whether or not we have its keys.
    pub(crate) fn rift(&self, ship: Ship) -> u32 {
        if ship == self.identity.ship {
            return self.identity.rift;
        }
        self.peers.get(&ship).map_or(0, |peer| peer.rift)
    }

    pub(crate) fn sponsor(&self, ship: Ship) -> Ship {
        self.peers.get(&ship).and_then(|peer| peer.sponsor).unwrap_or(ship.default_sponsor())
    }

    /// A ship's sponsors, lowest first.
    pub(crate) fn sponsors(&self, ship: Ship) -> impl Iterator<Item = Ship> {
        let above = |&ship: &Ship| Some(self.sponsor(ship)).filter(|&sponsor| sponsor != ship);
        std::iter::successors(above(&ship), above).take(MAX_SPONSORS)
    }

    pub(crate) fn is_our_sponsor(&self, ship: Ship) -> bool {
        self.sponsors(self.ship()).any(|sponsor| sponsor == ship)
    }

    pub(crate) fn is_our_moon(&self, ship: Ship) -> bool {
        ship.rank() == Rank::Moon && ship.default_sponsor() == self.ship()
    }

    /// Each ship that has left the sponsor that its name gives it, and its sponsor now.
    pub(crate) fn escapes(&self) -> impl Iterator<Item = (Ship, Ship)> {
        let sponsors = self.peers.keys().map(|&ship| (ship, self.sponsor(ship)));
        sponsors.filter(|(ship, sponsor)| *sponsor != ship.default_sponsor())
    }

    pub(crate) fn list_peers(&self) -> Vec<host::Peer> {
        let peers = self.peers.iter().filter_map(|(&ship, peer)| {
            let PeerRecord { life, rift, sponsor, .. } = *peer;
            Some(host::Peer { ship, life, rift, pass: peer.pass.as_ref()?.to_atom(), sponsor })
        });
        peers.collect()
    }

    pub(crate) fn secret(&mut self, ship: Ship, pass: &Pass) -> Key {
        self.secrets.get_or_insert(ship, || self.identity.ring.shared_secret(pass)).clone()
    }

    pub(super) fn fake_pass(&mut self, ship: Ship) -> Pass {
        self.fake_passes.get_or_insert(ship, || Ring::fake(ship).pass()).clone()
    }

    fn check_meeting(&self, ship: Ship, new: &PeerRecord, pass: &Pass) -> Result<(), String> {
        // All that a host may tell us of ourselves is who our sponsor is.
        let own = &self.identity;
        let is_current = || (new.life, new.rift, pass) == (own.life, own.rift, &own.ring.pass());
        if ship == own.ship && !(new.sponsor.is_some() && is_current()) {
            return Err(format!("{ship} is this node; change its keys with `mesa rekey`"));
        }
        if new.life == 0 {
            return Err("lives count from 1; a ship of life 0 has no keys yet".into());
        }
        if ship.rank() == Rank::Comet && (pass.comet(), new.life, new.rift) != (ship, 1, 0) {
            return Err(format!(
                "those are not the keys of {ship}: a comet's pass yields its name, at life 1 and rift 0"
            ));
        }
        let Some(old) = self.peers.get(&ship) else {
            let has_room = self.peers.len() - self.attested.len() < MAX_PEERS;
            return if has_room {
                Ok(())
            } else {
                Err(format!("the node already knows {MAX_PEERS} peers"))
            };
        };
        if new.life < old.life || new.rift < old.rift {
            Err(format!(
                "{ship} is already at life {} and rift {}, and neither can go back",
                old.life, old.rift
            ))
        } else if new.life == old.life && old.pass.as_ref().is_some_and(|old| old != pass) {
            Err(format!(
                "{ship} has other keys for life {}; raise the life, or remove the peer first",
                old.life
            ))
        } else {
            Ok(())
        }
    }

    pub(crate) fn meet(&mut self, runtime: &mut Runtime, peer: &host::Peer) -> Result<()> {
        let host::Peer { ship, life, rift, sponsor, .. } = *peer;
        let pass =
            Pass::from_atom_bytes(peer.pass.bytes()).map_err(|error| Cause::Key.says(error))?;
        let record = PeerRecord { life, rift, pass: Some(pass.clone()), sponsor, attested: false };
        self.check_meeting(ship, &record, &pass).map_err(|text| Cause::Key.says(text))?;
        self.attested.retain(|&comet| comet != ship);
        self.change_peer(runtime, ship, record);
        Ok(())
    }

    pub(crate) fn remove_peer(&mut self, runtime: &mut Runtime, ship: Ship) -> Result<()> {
        let record = self.peers.get(&ship).filter(|peer| peer.pass.is_some()).cloned();
        let record = record.ok_or_else(|| {
            failure!(UnknownPeer, "{ship} is not among the peers; see `mesa peer list`")
        })?;
        self.change_peer(runtime, ship, PeerRecord { pass: None, ..record });
        Ok(())
    }

    /// A comet has proved its keys.
    pub(crate) fn admit_comet(&mut self, runtime: &mut Runtime, comet: Ship, pass: Pass) {
        if !self.peers.contains_key(&comet) {
            self.attested.push_back(comet);
        }
        let attested = self.peers.get(&comet).is_none_or(|peer| peer.attested);
        self.change_peer(
            runtime,
            comet,
            PeerRecord { life: 1, rift: 0, pass: Some(pass), sponsor: None, attested },
        );
        if self.attested.len() > MAX_ATTESTED_COMETS
            && let Some(oldest) = self.attested.pop_front()
        {
            self.peers.remove(&oldest);
            runtime.remove::<PeerRecord>(&oldest);
            runtime.raise(Signal::PeerForgotten(oldest));
        }
    }

    fn change_peer(&mut self, runtime: &mut Runtime, ship: Ship, record: PeerRecord) {
        if self.peers.get(&ship) == Some(&record) {
            return;
        }
        let (had_keys, old_sponsor) = (self.peer(ship).is_some(), self.sponsor(ship));
        // Keys that we never had cannot have carried a flow, so learning a rift is not a breach.
        let was_known = had_keys || self.peers.contains_key(&ship);
        let breach = Some(record.rift).filter(|&rift| was_known && rift > self.rift(ship));
        runtime.put(&ship, &record);
        self.peers.insert(ship, record);
        self.secrets.pop(&ship);
        if breach.is_some() {
            self.remove_groups_of(runtime, ship);
        }
        let new_sponsor = Some(self.sponsor(ship)).filter(|&sponsor| sponsor != old_sponsor);
        runtime.raise(Signal::PeerChanged(PeerChange { ship, had_keys, new_sponsor, breach }));
    }
}
