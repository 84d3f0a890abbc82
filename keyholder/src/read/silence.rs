//! Telling hosts what a read is waiting for, and when a peer goes quiet.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::host::{Notice, Reply, Wait};
use mesa_serf_proto::pipe::ReadId;
use mesa_wire::{Rank, Ship};

use super::ReadKey;
use crate::node::Node;

const REMEMBERED_SHIPS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A ship that was heard this recently is not quiet, though one read gets no answer.
const QUIET_AFTER: Duration = Duration::from_secs(5);

/// A comet usually attests at once, and that is not worth a word.
const ATTESTATION_GRACE: Duration = Duration::from_millis(1500);

pub(super) struct Silences(LruCache<Ship, Heard>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    At(Instant),
    /// Heard then, but a read has had no answer since, and a timer will look again.
    Doubted(Instant),
    Quiet,
}

impl Silences {
    pub(super) fn new() -> Self {
        Self(LruCache::new(REMEMBERED_SHIPS))
    }
}

impl Node {
    pub(crate) fn is_quiet(&self, ship: Ship) -> bool {
        self.reads.silences.0.peek(&ship) == Some(&Heard::Quiet)
    }

    /// Something authentic came from a ship.
    pub(crate) fn note_heard(&mut self, ship: Ship) {
        if self.reads.silences.0.put(ship, Heard::At(self.now)) == Some(Heard::Quiet) {
            self.notify(&Notice::Heard { ship });
        }
    }

    pub(crate) fn handle_silence(&mut self, id: ReadId, silent: bool) -> Result<(), &'static str> {
        let Some(key) = self.read_of(id)? else { return Ok(()) };
        let Some(read) = self.reads.table.get(&key).filter(|read| !read.plan.is_question) else {
            return Ok(());
        };
        let (ship, has_started) = (read.plan.source.ship, read.download.is_some());
        if !silent {
            self.stop_inquiry(key);
            self.note_heard(ship);
            return Ok(());
        }
        let has_lane = !read.plan.source.via.is_empty() || self.keys.galaxy_lane(ship).is_some();
        let text = match (has_started, has_lane) {
            (true, _) => format!("waiting for {ship}, which has stopped answering"),
            (false, true) => format!(
                "waiting for {ship} to answer: it may be down or unreachable, or have nothing at that path yet"
            ),
            (false, false) => {
                format!("waiting for {ship} to answer: no lane to it may be known, so try --via")
            }
        };
        self.tell_of_wait(key, Wait::Silence, text);
        self.reads.note_movement(self.now, key, false);
        self.start_inquiry(key);
        self.fall_back_to_fine(key);
        self.doubt(ship);
        Ok(())
    }

    pub(crate) fn tell_reads_of_disk(&mut self, text: &str) {
        for key in self.reads.labels.values().copied().collect::<Vec<_>>() {
            self.tell_of_wait(key, Wait::Disk, text.to_owned());
        }
    }

    pub(super) fn tell_of_missing_keys(&mut self, key: ReadKey, ship: Ship) {
        if self
            .reads
            .table
            .get(&key)
            .is_none_or(|read| read.is_waiting || read.plan.listener().is_none())
        {
            return;
        }
        if ship.rank() != Rank::Comet {
            let text = format!(
                "waiting for the keys of {ship}, which are unknown; supply them with `mesa peer add`"
            );
            return self.tell_of_wait(key, Wait::Keys, text);
        }
        self.after(ATTESTATION_GRACE, move |node| {
            if node.keys.peer(ship).is_none() {
                node.tell_of_wait(
                    key,
                    Wait::Keys,
                    format!("waiting for the comet {ship} to answer with its keys"),
                );
            }
        });
    }

    pub(super) fn tell_of_wait(&mut self, key: ReadKey, reason: Wait, text: String) {
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.done.is_some()) else {
            return;
        };
        read.is_waiting = true;
        if let Some(asker) = read.plan.listener() {
            self.reply(&asker, Reply::Waiting { reason, text });
        }
    }

    pub(crate) fn doubt(&mut self, ship: Ship) {
        match self.reads.silences.0.peek(&ship).copied() {
            Some(Heard::Quiet | Heard::Doubted(_)) => {}
            Some(Heard::At(at)) if self.now - at < QUIET_AFTER => {
                self.reads.silences.0.put(ship, Heard::Doubted(at));
                self.after(at + QUIET_AFTER - self.now, move |node| {
                    let is_awaited =
                        node.reads.by_ship.range((ship, 0)..=(ship, u64::MAX)).next().is_some();
                    if node.reads.silences.0.peek(&ship) == Some(&Heard::Doubted(at)) {
                        node.reads.silences.0.put(ship, Heard::At(at));
                        if is_awaited {
                            node.doubt(ship);
                        }
                    }
                });
            }
            _ => {
                self.reads.silences.0.put(ship, Heard::Quiet);
                self.notify(&Notice::Quiet { ship });
                self.check_clogs(ship);
            }
        }
    }
}
