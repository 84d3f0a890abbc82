//! Our own namespace: binding values to paths for ever, and serving them to the driver.

mod binding;
mod bundle;
mod dated;
mod fine;
mod holdings;
mod intake;
mod jam_source;
mod message;
mod replicas;
mod scry;
mod series;
mod serve;
mod stored;
mod wants;
mod writer;

use std::collections::BTreeSet;
use std::io;

pub(crate) use binding::{BindingKey, mourn_binding};
pub(crate) use bundle::{Body as BundleBody, EVIDENCE_FOLDER};
pub(crate) use fine::FineServer;
pub(crate) use holdings::{holdings, piece_together};
pub(crate) use intake::{Intake, WITHDRAWN};
pub(crate) use jam_source::JamSource;
use mesa_wire::Path;
pub(crate) use message::{CIPHERTEXT_END, Message};
pub(crate) use replicas::Replica;
pub(crate) use series::NewCase;
pub(crate) use stored::{Stored, VALUES_FOLDER};

use crate::disk::Disk;
use crate::keys::Entropy;
use crate::node::Asker;
use crate::records::Database;

/// The longest jam that is kept in a record instead of a file of its own.
pub(crate) const INLINE_BYTES: usize = 16 << 10;

pub(crate) struct Store {
    next_file_number: u64,
    wants: wants::Wants,
    scries: scry::Scries,
    series: series::Catalogue,
    dates: dated::Dates,
    replicas: replicas::Replicas,
    loans: bundle::Loans,
    errands: intake::Errands,
    keepers: holdings::Keepers,

    /// Rises when something stops being served, so that a load that began earlier is dropped.
    generation: u64,
    /// Rises when a path is bound, so that a load that found it unbound looks again.
    bindings_made: u64,
    /// Some of the paths whose stored bytes have failed their hash.
    damaged: BTreeSet<Path>,
}

impl Store {
    pub(crate) fn load(
        disk: &dyn Disk,
        database: &Database,
        entropy: &mut Entropy,
    ) -> io::Result<Self> {
        // A ticket from before a restart must not answer for another path after it.
        let mut first_ticket = [0; 8];
        entropy.fill(&mut first_ticket[..6]);
        Ok(Self {
            next_file_number: stored::sweep(disk, database)?,
            wants: wants::Wants::new(),
            scries: scry::Scries::new(u64::from_le_bytes(first_ticket)),
            series: series::load(database)?,
            dates: dated::Dates::load(database)?,
            replicas: replicas::Replicas::load(database)?,
            loans: bundle::Loans::default(),
            errands: intake::Errands::default(),
            keepers: holdings::Keepers::default(),
            generation: 0,
            bindings_made: 0,
            damaged: BTreeSet::new(),
        })
    }

    /// The last tick for which a dated answer may have been given.
    pub(crate) fn spent_tick(&self) -> u64 {
        self.dates.spent()
    }

    pub(crate) fn invalidate(&mut self) {
        self.generation += 1;
    }

    pub(crate) fn forget_wants(&mut self) {
        self.wants.forget_waiting();
    }

    pub(crate) fn unbind(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.scries.unbind(is_gone);
    }

    pub(crate) fn damaged(&self) -> &BTreeSet<Path> {
        &self.damaged
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 2] {
        [("open_scries", self.scries.open_count()), ("given_bytes", self.scries.given_bytes())]
    }
}
