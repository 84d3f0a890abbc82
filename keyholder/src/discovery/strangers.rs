//! Getting the keys of a ship that we do not know: from a host, or from a comet itself.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Notice, Source, Space};
use mesa_wire::{Rank, Ship};

use super::DiscoveryCx;
use crate::crypto::{Pass, attestation};
use crate::read::{Fetched, Plan, ReadKey};
use crate::runtime::{Context, Signal, Timer};

/// Comets that are being asked for their keys at once.
const MAX_ATTESTATIONS: usize = 256;
const MAX_ATTESTATION_LANES: usize = 8;
/// An attestation that nothing of ours waits for is given up after this long.
const ATTESTATION_PATIENCE: Duration = Duration::from_secs(10);

const STALLED_AFTER: Duration = Duration::from_secs(1);
/// Hosts hear of one stranger at most this often.
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);
pub(super) const REMEMBERED_NOTICES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A comet that is being asked for its keys.
pub(super) struct Attesting {
    read: ReadKey,
    lanes: Vec<SocketAddr>,
    since: Instant,
    _patience: Timer,
}

impl DiscoveryCx<'_> {
    /// Sets about getting a ship's keys. Its reads and flows restart when they come.
    pub(crate) fn seek_keys(&mut self, ship: Ship, via: &[SocketAddr]) {
        if ship.rank() == Rank::Comet {
            return self.seek_attestation(ship, via);
        }
        self.pursue(ship);
        self.suspect(ship);
        let noticed_at = self.discovery.noticed_at.get(&ship);
        if noticed_at.is_none_or(|&at| self.now - at >= NOTICE_INTERVAL) {
            self.discovery.noticed_at.put(ship, self.now);
            self.runtime.notify(&Notice::Stranger { ship });
        }
    }

    /// The ships whose keys a read or a flow waits for, and that a host can supply. A moon's
    /// wait is also one for its parent.
    pub(crate) fn awaited_strangers(&mut self) -> Vec<Ship> {
        let mut ships = self.awaited();
        let moons = ships.iter().filter(|ship| ship.rank() == Rank::Moon);
        let parents = Vec::from_iter(moons.map(|moon| moon.default_sponsor()));
        ships.extend(parents.into_iter().filter(|&parent| self.keys.peer(parent).is_none()));
        ships.into_iter().filter(|ship| ship.rank() != Rank::Comet).collect()
    }

    pub(crate) fn stop_seeking_keys(&mut self, ship: Ship) {
        if let Some(Attesting { read, .. }) = self.discovery.attesting.remove(&ship) {
            self.reads().cancel_read(read);
        }
    }

    fn admit(&mut self, comet: Ship, pass: Pass) {
        self.keys.admit_comet(self.runtime, comet, pass);
        self.stop_seeking_keys(comet);
        if self.discovery.has_turned_away && self.discovery.attesting.len() <= MAX_ATTESTATIONS / 2
        {
            self.seek_awaited_comets();
        }
    }

    fn seek_attestation(&mut self, comet: Ship, via: &[SocketAddr]) {
        let attesting = &self.discovery.attesting;
        let known = attesting.get(&comet).map(|it| it.lanes.as_slice());
        let is_covered = known.is_some_and(|lanes| via.iter().all(|lane| lanes.contains(lane)));
        if is_covered || known.is_some_and(|lanes| lanes.len() >= MAX_ATTESTATION_LANES) {
            return;
        }
        let mut lanes = [known.unwrap_or_default(), via].concat();
        lanes.truncate(MAX_ATTESTATION_LANES);
        self.stop_seeking_keys(comet);
        if self.discovery.attesting.len() >= MAX_ATTESTATIONS {
            self.discovery.has_turned_away = true;
            // A comet with a lane has just spoken or been named, so it displaces one that is silent.
            let attesting = self.discovery.attesting.iter();
            let oldest = attesting.map(|(&ship, it)| (it.since, ship)).min();
            match oldest.filter(|&(since, _)| !via.is_empty() && self.now - since >= STALLED_AFTER)
            {
                Some((_, stalled)) => self.stop_seeking_keys(stalled),
                None => return,
            }
        }
        let path = attestation::path(self.keys.ship(), self.keys.identity().life);
        let source = Source { ship: comet, path, space: Space::Public, via: lanes.clone() };
        let admit = Self::then(move |cx, fetched: Result<Fetched, _>| {
            fetched.into_iter().flat_map(|it| it.attested).for_each(|pass| cx.admit(comet, *pass));
        });
        let Ok(read) = self.reads().start_read(Plan::attestation(source), admit) else { return };
        let _patience = self.after(ATTESTATION_PATIENCE, move |cx| {
            cx.stop_seeking_keys(comet);
            cx.seek_awaited_comets();
        });
        self.discovery
            .attesting
            .insert(comet, Attesting { read, lanes, since: self.now, _patience });
    }

    /// Whatever waits for a comet's keys that are not being sought asks again.
    fn seek_awaited_comets(&mut self) {
        self.discovery.has_turned_away = false;
        for ship in self.awaited().into_iter().filter(|ship| ship.rank() == Rank::Comet) {
            if !self.discovery.attesting.contains_key(&ship) {
                self.runtime.raise(Signal::KeysUnsought(ship));
            }
        }
    }

    fn awaited(&mut self) -> BTreeSet<Ship> {
        self.reads
            .ships()
            .chain(self.flows.ships())
            .filter(|&it| self.keys.peer(it).is_none())
            .collect()
    }
}
