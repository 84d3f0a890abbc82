//! Getting the keys of a ship that we do not know: from a host, or from a comet itself.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::host::{Notice, Source, Space};
use mesa_serf_proto::pipe::{Head, Topic};
use mesa_wire::{Noun, Rank, Ship};

use super::envelope::signature_holds;
use crate::crypto::{Pass, attestation};
use crate::node::Node;
use crate::read::{Plan, ReadKey};

/// Comets that are being asked for their keys at once.
const MAX_ATTESTATIONS: usize = 256;
const MAX_ATTESTATION_LANES: usize = 8;
/// An attestation that nothing of ours waits for is given up after this long.
const ATTESTATION_PATIENCE: Duration = Duration::from_secs(10);

const STALLED_AFTER: Duration = Duration::from_secs(1);
/// Hosts hear of one stranger at most this often.
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);
const REMEMBERED_NOTICES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(super) struct Strangers {
    attesting: BTreeMap<Ship, (ReadKey, Vec<SocketAddr>, Instant)>,
    /// Whether a comet has found no room among those.
    has_turned_away: bool,
    noticed_at: LruCache<Ship, Instant>,
}

impl Strangers {
    pub(super) fn new() -> Self {
        Self {
            attesting: BTreeMap::new(),
            has_turned_away: false,
            noticed_at: LruCache::new(REMEMBERED_NOTICES),
        }
    }
}

impl Node {
    /// Sets about getting a ship's keys. Its reads and flows restart when they come.
    pub(crate) fn seek_keys(&mut self, ship: Ship, via: &[SocketAddr]) {
        if ship.rank() == Rank::Comet {
            return self.seek_attestation(ship, via);
        }
        let noticed_at = self.keys.strangers.noticed_at.get(&ship);
        if noticed_at.is_none_or(|&at| self.now - at >= NOTICE_INTERVAL) {
            self.keys.strangers.noticed_at.put(ship, self.now);
            self.notify(&Notice::Stranger { ship });
        }
    }

    /// The ships whose keys a read or a flow waits for, and that only a host can supply.
    pub(crate) fn awaited_strangers(&mut self) -> Vec<Ship> {
        let ships: BTreeSet<Ship> = self.reads.ships().chain(self.flows.ships()).collect();
        ships
            .into_iter()
            .filter(|&ship| ship.rank() != Rank::Comet && self.keys.peer(ship).is_none())
            .collect()
    }

    /// Takes a comet's keys from its attestation, and returns whether that held.
    pub(crate) fn check_attestation(&mut self, topic: &Topic, head: &Head) -> bool {
        let Some(pass) = self.attested_pass(topic, head) else { return false };
        let comet = topic.ship;
        // The read that brought this must end first, so that it teaches the route.
        self.defer(Box::new(move |node| {
            node.admit_comet(comet, pass);
            if node.keys.strangers.has_turned_away
                && node.keys.strangers.attesting.len() <= MAX_ATTESTATIONS / 2
            {
                node.seek_awaited_comets();
            }
        }));
        true
    }

    pub(super) fn stop_seeking_keys(&mut self, ship: Ship) {
        if let Some((read, ..)) = self.keys.strangers.attesting.remove(&ship) {
            self.cancel_read(read);
        }
    }

    fn attested_pass(&mut self, topic: &Topic, head: &Head) -> Option<Pass> {
        let root = head.root().filter(|_| head.is_whole())?;
        self.keys.signature_budget.spend().then_some(())?;
        let own = &self.keys.identity;
        let proved =
            attestation::check(&Noun::cue(&head.body).ok()?, topic.ship, own.ship, own.life);
        // A fake comet's keys do not yield its name, but other fake ships know them anyway.
        let pass =
            proved.or_else(|| self.keys.identity.fake.then(|| self.keys.fake_pass(topic.ship)))?;
        signature_holds(&pass, topic, &root, &head.authenticator).then_some(pass)
    }

    fn seek_attestation(&mut self, comet: Ship, via: &[SocketAddr]) {
        let attesting = &self.keys.strangers.attesting;
        let known = attesting.get(&comet).map(|(_, lanes, _)| lanes.as_slice());
        let is_covered = known.is_some_and(|lanes| via.iter().all(|lane| lanes.contains(lane)));
        if is_covered || known.is_some_and(|lanes| lanes.len() >= MAX_ATTESTATION_LANES) {
            return;
        }
        let mut lanes = [known.unwrap_or_default(), via].concat();
        lanes.truncate(MAX_ATTESTATION_LANES);
        self.stop_seeking_keys(comet);
        if self.keys.strangers.attesting.len() >= MAX_ATTESTATIONS {
            self.keys.strangers.has_turned_away = true;
            // A comet with a lane has just spoken or been named, so it displaces one that is silent.
            let attesting = self.keys.strangers.attesting.iter();
            let oldest = attesting.map(|(&ship, &(_, _, since))| (since, ship)).min();
            match oldest.filter(|&(since, _)| !via.is_empty() && self.now - since >= STALLED_AFTER)
            {
                Some((_, stalled)) => self.stop_seeking_keys(stalled),
                None => return,
            }
        }
        let path = attestation::path(self.ship(), self.keys.identity.life);
        let source = Source { ship: comet, path, space: Space::Public, via: lanes.clone() };
        let Ok(read) = self.start_read(Plan::attestation(source), |_, _| {}) else { return };
        self.keys.strangers.attesting.insert(comet, (read, lanes, self.now));
        self.after(ATTESTATION_PATIENCE, move |node| {
            if node
                .keys
                .strangers
                .attesting
                .get(&comet)
                .is_some_and(|(current, ..)| *current == read)
            {
                node.stop_seeking_keys(comet);
                node.seek_awaited_comets();
            }
        });
    }

    /// Whatever waits for a comet's keys that are not being sought asks again.
    fn seek_awaited_comets(&mut self) {
        self.keys.strangers.has_turned_away = false;
        let waiting: BTreeSet<Ship> = self.reads.ships().chain(self.flows.ships()).collect();
        for ship in waiting {
            let is_sought = self.keys.strangers.attesting.contains_key(&ship);
            if ship.rank() == Rank::Comet && !is_sought && self.keys.peer(ship).is_none() {
                self.restart_reads(Some(ship));
                self.restart_flows(Some(ship));
            }
        }
    }
}
