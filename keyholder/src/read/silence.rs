//! Telling hosts what a read is waiting for.

use std::time::Duration;

use mesa_serf_proto::host::{Reply, Wait};
use mesa_serf_proto::pipe::ReadId;
use mesa_wire::{Rank, Ship};

use super::plan::Purpose;
use super::{ReadCx, ReadKey};
use crate::error::Offence;
use crate::runtime::{Context, ReadNews};

/// A comet usually attests at once, and that is not worth a word.
const ATTESTATION_GRACE: Duration = Duration::from_millis(1500);

impl ReadCx<'_> {
    pub(crate) fn handle_silence(&mut self, id: ReadId, silent: bool) -> Result<(), Offence> {
        let Some(key) = self.read_of(id)? else { return Ok(()) };
        let read = &self.reads.table[key];
        if let Purpose::Question = read.plan.purpose {
            return Ok(());
        }
        let (ship, has_started) = (read.plan.source.ship, read.download().is_some());
        if !silent {
            self.stop_inquiry(key);
            self.routes().note_heard(ship);
            return Ok(());
        }
        let has_lane =
            !read.plan.source.via.is_empty() || self.routes.galaxy_lane(self.keys, ship).is_some();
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
        self.tell_fallback(key, ReadNews::Silent);
        self.routes().doubt(ship);
        Ok(())
    }

    pub(crate) fn tell_reads_of_disk(&mut self, text: &str) {
        for key in self.reads.labels.values().copied().collect::<Vec<_>>() {
            self.tell_of_wait(key, Wait::Disk, text.to_owned());
        }
    }

    pub(crate) fn tell_of_missing_keys(&mut self, key: ReadKey, ship: Ship) {
        let read = &mut self.reads.table[key];
        if read.wait.is_told || read.plan.listener().is_none() {
            return;
        }
        if ship.rank() != Rank::Comet {
            let text = format!(
                "waiting for the keys of {ship}, which are unknown; supply them with `mesa peer add`"
            );
            return self.tell_of_wait(key, Wait::Keys, text);
        }
        let tell = Self::later(move |cx| {
            if cx.keys.peer(ship).is_none() {
                let text = format!("waiting for the comet {ship} to answer with its keys");
                cx.tell_of_wait(key, Wait::Keys, text);
            }
        });
        read.wait.attestation_grace.set(self.runtime, ATTESTATION_GRACE, tell);
    }

    pub(crate) fn tell_of_wait(&mut self, key: ReadKey, reason: Wait, text: String) {
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.done.is_some()) else {
            return;
        };
        read.wait.is_told = true;
        if let Some(asker) = read.plan.listener() {
            self.runtime.reply(asker, Reply::Waiting { reason, text });
        }
    }
}
