//! Our own namespace: binding values to paths for ever, and the other ships' values that we hold.

mod audit;
mod binding;
mod bundle;
mod holdings;
mod intake;
mod jam_source;
mod message;
mod replicas;
mod scry;
mod series;
mod stored;
mod writer;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;

pub(crate) use audit::{Audit, Holding};
pub(crate) use binding::{BindingKey, Bound, is_reserved, mourn_binding};
pub(crate) use bundle::Body as BundleBody;
pub(crate) use holdings::{evidence, holdings, piece_together};
pub(crate) use intake::Intake;
pub(crate) use jam_source::JamSource;
use mesa_serf_proto::host::Notice;
use mesa_wire::Path;
pub(crate) use message::{BLOCK_REGIONS, CIPHERTEXT_END, Message};
pub(crate) use replicas::Replica;
pub(crate) use series::{HISTORY_TICKS, NewCase};
pub(crate) use stored::{Stored, VALUES_FOLDER};

use crate::disk::Disk;
use crate::keys::{Entropy, Keys};
use crate::records::Database;
use crate::runtime::{Asker, context};

/// The longest jam that is kept in a record instead of a file of its own.
pub(crate) const INLINE_BYTES: usize = 16 << 10;

const MAX_DAMAGED_PATHS: usize = 64;

pub(crate) struct Store {
    next_file_number: u64,
    scries: scry::Scries,
    series: series::Catalogue,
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

context!(StoreCx of Store { store: Store, keys: Keys });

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
            scries: scry::Scries::new(u64::from_le_bytes(first_ticket)),
            series: series::load(database)?,
            replicas: replicas::Replicas::load(database)?,
            loans: bundle::Loans::default(),
            errands: intake::Errands::default(),
            keepers: holdings::Keepers::default(),
            generation: 0,
            bindings_made: 0,
            damaged: BTreeSet::new(),
        })
    }

    pub(crate) fn invalidate(&mut self) {
        self.generation += 1;
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    pub(crate) fn bindings_made(&self) -> u64 {
        self.bindings_made
    }

    pub(crate) fn damaged(&self) -> &BTreeSet<Path> {
        &self.damaged
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 2] {
        [("open_scries", self.scries.open_count()), ("given_bytes", self.scries.given_bytes())]
    }
}

impl StoreCx<'_> {
    pub(crate) fn report_damage(&mut self, path: &Path, cause: &dyn Display) {
        let damaged = &mut self.store.damaged;
        if damaged.len() < MAX_DAMAGED_PATHS && damaged.insert(path.clone()) {
            tracing::error!(
                "a published value is not being served ({cause}); `mesa status` names it, and publishing it again mends it"
            );
            self.runtime.notify(&Notice::Damaged { path: path.clone() });
        }
    }

    pub(crate) fn dismiss(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.store.scries.unbind(is_gone);
        self.end_loans(is_gone);
        self.release_files(is_gone);
    }
}
