//! What is done to a pier while no node runs on it. The caller holds its lock.

mod aside;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use aside::Aside;
use mesa_serf_proto::host::Finding;
use mesa_serf_proto::pipe::BLOCK_BYTES;

use crate::disk::Disk;
use crate::error::{Error, finding, mended};
use crate::flow::FlowCx;
use crate::pier::format::{self, Format};
use crate::pier::{holdings, inspect, mark};
use crate::records::{Database, RESERVE_FILE, Records, Unrepaired, salvage};
use crate::runtime::{Context, Continuation};
use crate::store::{self, Audit, Holding, mourn_binding};
use crate::{Action, Claim, Event, Node, Setup};

/// A pier that exists, and that this version understands.
pub struct StoppedPier {
    disk: Arc<dyn Disk>,
    format: Format,
}

/// Hears how many bytes have been read, and of how many.
type Onlooker<'a> = &'a mut dyn FnMut(u64, u64);

impl StoppedPier {
    /// Looks at it, and changes nothing.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        match Format::read(&*disk)? {
            Format::New | Format::Foreign => {
                Err(Error::Pier("this is not a pier; check the path".into()))
            }
            format @ Format::Newer(_) => {
                Err(Error::Pier(format!("this {}", format.refusal().unwrap_or_default())))
            }
            format => Ok(Self { disk, format }),
        }
    }

    /// Makes a pier of a directory that holds a snapshot of the records, and the files they name.
    pub fn complete(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        Database::surround_snapshot(&*disk)?;
        let pier = Self { disk, format: Format::Current };
        pier.whole_records()?.start_writing()?;
        format::finish(&*pier.disk, Format::New)?;
        Ok(pier)
    }

    /// Reads all of it, changes nothing, and lists what is damaged.
    pub fn check(&self, progress: Onlooker<'_>) -> Result<Vec<Finding>, Error> {
        let mut found = Vec::from_iter(self.format_damage());
        match inspect(&self.disk, self.format)? {
            Ok((database, damage)) => {
                found.extend(damage);
                let unfinished = finding("", "the last repair did not finish");
                found.extend(database.get::<Unrepaired>(&())?.map(|_| unfinished));
                found.extend(self.audit(&database, progress)?.into_iter().map(|(_, it)| it));
            }
            Err(damage) => {
                found.extend(damage);
                found.push(finding("", "no other file can be checked until these are repaired"));
            }
        }
        Ok(found)
    }

    /// Writes its records into an empty file.
    pub fn snapshot(&self, name: &str, to: &dyn Disk) -> Result<(), Error> {
        let file = to.create(name)?;
        self.whole_records()?.snapshot(file.clone())?;
        Ok(file.sync()?)
    }

    /// Makes it sound, and lists what was damaged. `entropy` is secret and random.
    pub fn repair(&self, entropy: [u8; 32], progress: Onlooker<'_>) -> Result<Vec<Finding>, Error> {
        let mut aside = Aside::new(&*self.disk)?;
        let inspected = inspect(&self.disk, self.format)?;
        let (Ok((_, damage)) | Err(damage)) = &inspected;
        let mut found = Vec::from_iter(self.format_damage().into_iter().chain(damage.clone()));
        if !found.is_empty() {
            // The copies may need its room, and a start makes it again.
            _ = self.disk.remove(RESERVE_FILE);
        }
        found.iter().try_for_each(|damage| aside.copy(&damage.file))?;
        found = found.into_iter().map(mended).collect();

        let database = match inspected {
            Ok((database, _)) => database,
            Err(_) => {
                let text = "the ship's keys are in neither copy of the records; restore a backup";
                let salvaged = salvage(&*self.disk, mourn_binding, true)?;
                let salvaged = salvaged.ok_or(Error::Pier(text.into()))?;
                found.extend(salvaged.losses);
                self.whole_records()?
            }
        };
        let has_forgotten = database.get::<Unrepaired>(&())?.is_some();
        let failed = self.audit(&database, progress)?;
        if found.is_empty() && failed.is_empty() && !has_forgotten {
            return Ok(found);
        }
        database.start_writing()?;
        if has_forgotten {
            found.extend(self.piece_together(database, &mut aside)?);
        } else {
            drop(database);
        }
        if self.format_damage().is_some() {
            format::finish(&*self.disk, self.format)?;
        }
        failed.iter().try_for_each(|(holding, _)| aside.take(&holding.file))?;
        let mut changes = Vec::new();
        for (holding, damage) in failed {
            changes.push(holding.give_up);
            found.push(Finding { text: format!("{}; it is lost", damage.text), ..damage });
        }
        self.with_node(entropy, changes)?;
        Ok(found)
    }

    /// Makes it safe to run though the ship has run on from another copy.
    pub fn restore(&self, entropy: [u8; 32]) -> Result<(), Error> {
        let leave = FlowCx::later(|flows| flows.leave_all_bones("this pier is being restored"));
        self.with_node(entropy, vec![leave])
    }

    fn format_damage(&self) -> Option<Finding> {
        let Format::Damaged(cause) = self.format else { return None };
        Some(finding(format::FILE, cause))
    }

    fn whole_records(&self) -> Result<Database, Error> {
        let text = "its records are not whole; run `mesa check --repair` on it";
        Ok(inspect(&self.disk, self.format)?.map_err(|_| Error::Pier(text.into()))?.0)
    }

    fn audit(
        &self,
        database: &Database,
        progress: Onlooker<'_>,
    ) -> io::Result<Vec<(Holding, Finding)>> {
        let mut audit = Audit::new(holdings(&*self.disk, database)?);
        while audit.step(&*self.disk)? {
            progress(audit.done_bytes(), audit.total_bytes);
        }
        Ok(audit.failed)
    }

    /// Works out again what lost records said of others, and saves the files that a start would
    /// now take for litter.
    fn piece_together(
        &self,
        database: Database,
        aside: &mut Aside<'_>,
    ) -> io::Result<Vec<Finding>> {
        let holdings = holdings(&*self.disk, &database)?;
        let mut records = Records::new(database);
        store::piece_together(&mut records, &holdings)?;
        let named: BTreeSet<_> = holdings.into_iter().map(|holding| holding.file).collect();
        let mut strays = Vec::new();
        for folder in [store::VALUES_FOLDER, crate::flow::INBOX_FOLDER] {
            let files = self.disk.list(folder)?.into_iter().map(|name| format!("{folder}/{name}"));
            for file in files.filter(|file| !named.contains(file)) {
                aside.take(&file)?;
                strays.push(finding(&file, "no record says what it is, so it is set aside"));
            }
        }
        mark::disown(&mut records);
        records.remove::<Unrepaired>(&());
        records.commit_now()?;
        let warning =
            "a path whose record is lost looks free: give it the same value again, or none";
        Ok(strays.into_iter().chain([finding("", warning)]).collect())
    }

    /// Has a node with no driver and no hosts make some changes, by its own rules.
    fn with_node(&self, entropy: [u8; 32], changes: Vec<Continuation>) -> Result<(), Error> {
        let now = Instant::now();
        let setup = Setup { identity: Claim::Stored, frame_bytes: BLOCK_BYTES, entropy };
        let mut node = Node::open(setup, self.disk.clone(), now)?;
        changes.into_iter().for_each(|change| node.run(change));
        while !node.wind_down()? {
            if let Some(failure) = node.commit_failure() {
                return Err(Error::Pier(failure.to_owned()));
            }
            node.poll(now);
            while let Some(action) = node.next_action() {
                if let Action::Work(job) | Action::Commit(job) = action {
                    node.handle(now, Event::Finished(job.run()));
                }
            }
        }
        Ok(())
    }
}
