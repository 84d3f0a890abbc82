//! Checking and copying the pier of a node that is running.

use std::fs::File;
use std::io;

use mesa_serf_proto::host::{Finding, Reply};

use super::holdings;
use crate::error::{Doing, Result, finding, mended};
use crate::keys::Keys;
use crate::runtime::{Asker, Context, Turnstile, context, lend};
use crate::store::{Audit, Store, StoreCx};

/// Past this many, findings are only counted.
const MAX_FINDINGS: usize = 4096;

/// Reading all of the records.
const SURVEYING: Turnstile = Turnstile::named("surveying");

/// This part has no state: each check carries its own along.
pub(crate) struct Inspections;

context!(PierCx of Inspections { store: Store, keys: Keys });

impl PierCx<'_> {
    lend! { fn store() -> StoreCx { store, keys } }

    pub(crate) fn check_for_host(&mut self, asker: Asker) -> Result<()> {
        self.store().keep_files(asker.clone())?;
        let (disk, database) = (self.runtime.disk(), self.runtime.database());
        let survey = move || {
            // If that fails for want of room, it has still read the records.
            let scrubbed = database.scrub();
            let damage = database.take_damage().into_iter();
            let damage = damage.map(|it| if scrubbed.is_ok() { mended(it) } else { it }).collect();
            Ok((Audit::new(holdings(&*disk, &database)?), damage))
        };
        self.work_in_turn(SURVEYING, survey, move |cx, surveyed: io::Result<_>| match surveyed {
            Ok((audit, damage)) => cx.audit_for_host(asker, audit, damage),
            Err(error) => cx.end_check(&asker, Err(error)),
        });
        Ok(())
    }

    /// The records hold the ship's keys, so the host must show that it could read them anyway.
    pub(crate) fn snapshot_for_host(
        &mut self,
        asker: Asker,
        proof: u128,
        file: File,
    ) -> Result<()> {
        let file = self.runtime.disk().adopt(file).doing("write the copy")?;
        self.store().keep_files(asker.clone())?;
        let (disk, database) = (self.runtime.disk(), self.runtime.database());
        let snapshot = move || {
            disk.remove(&format!("spool/proof-{proof:x}")).map_err(|_| {
                failure!(Refused, "the pier has no file for that proof; make it first")
            })?;
            let written = file.resize(0).and_then(|()| database.snapshot(file.clone()));
            written.and_then(|()| file.sync()).doing("copy the records")
        };
        self.work_in_turn(SURVEYING, snapshot, move |cx, written| {
            if written.is_err() {
                cx.store().release_files(&|keeper| *keeper == asker);
            }
            cx.runtime.conclude(&asker, written.map(|()| Reply::Okay));
        });
        Ok(())
    }

    fn audit_for_host(&mut self, asker: Asker, mut audit: Audit, mut damage: Vec<Finding>) {
        if !self.store.keeps_files_for(&asker) {
            return;
        }
        if self.runtime.has_room(asker.host) {
            let (done, total) = (audit.done_bytes(), audit.total_bytes);
            self.runtime.reply(&asker, Reply::Progress { done, total, ready: 0 });
        }
        let disk = self.runtime.disk();
        let step = move || (audit.step(&*disk), audit);
        self.work(step, move |cx, (has_more, audit)| match has_more {
            Ok(true) => cx.audit_for_host(asker, audit, damage),
            ended => {
                damage.extend(audit.failed.into_iter().map(|(_, damage)| damage));
                cx.end_check(&asker, ended.map(|_| damage));
            }
        });
    }

    fn end_check(&mut self, asker: &Asker, found: io::Result<Vec<Finding>>) {
        self.store().release_files(&|keeper| keeper == asker);
        let reply = found.map(|mut found| {
            let unlisted = found.split_off(found.len().min(MAX_FINDINGS)).len();
            found.iter().for_each(|damage| self.runtime.health().note_damage(damage.clone()));
            found.extend((unlisted > 0).then(|| finding("", format!("and {unlisted} more"))));
            Reply::Checked(found)
        });
        self.runtime.conclude(asker, reply.doing("read the pier"));
    }
}
