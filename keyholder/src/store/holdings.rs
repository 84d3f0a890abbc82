//! The store's files, for a check, and going on without one that is lost.

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::bundle::EXTENSION;
use mesa_serf_proto::host::Audience;

use super::audit::{Expected, Holding};
use super::binding::Binding;
use super::bundle::EVIDENCE_FOLDER;
use super::{BindingKey, Replica, Store, StoreCx, series, stored};
use crate::disk::Disk;
use crate::error::Result;
use crate::records::{Database, Records};
use crate::runtime::{Asker, Context, Then};

/// The hosts that are reading the pier's files, and the files that are deleted once they are done.
#[derive(Default)]
pub(super) struct Keepers {
    askers: Vec<Asker>,
    doomed: Vec<String>,
}

pub(crate) fn holdings(database: &Database) -> io::Result<Vec<Holding>> {
    let mut holdings = Vec::new();
    database.for_each(&(), |key: BindingKey, binding: Binding| {
        let what = key.describe(binding.group);
        let give_up = StoreCx::later(|cx| cx.lose_value(key));
        holdings.extend(binding.value.and_then(|it| Holding::of_stored(it, what, give_up)));
    })?;
    for (topic, replica) in database.all::<Replica>()? {
        let what = format!("a value that was imported from {}", topic.ship);
        let give_up = StoreCx::later(|cx| _ = cx.drop_replica(topic));
        holdings.extend(Holding::of_stored(replica.message, what, give_up));
    }
    Ok(holdings)
}

pub(crate) fn evidence(disk: &dyn Disk) -> io::Result<impl Iterator<Item = Holding>> {
    let names = disk.list(EVIDENCE_FOLDER)?.into_iter();
    Ok(names.filter(|name| name.ends_with(EXTENSION)).map(|name| Holding {
        file: format!("{EVIDENCE_FOLDER}/{name}"),
        what: "evidence against a publisher".into(),
        expected: Expected::Bundle,
        give_up: Box::new(|_| {}),
    }))
}

/// After records are lost, marks each file that the rest name as in use, and takes each series past
/// every case that is bound.
pub(crate) fn piece_together(records: &mut Records, holdings: &[Holding]) -> io::Result<()> {
    for holding in holdings {
        if let Expected::Message(message) = &holding.expected {
            stored::mark_in_use(records, message);
        }
    }
    let (database, mut found) = (records.database().clone(), BTreeMap::new());
    database
        .for_each::<Binding>(&(), |key, binding| series::note_case(&mut found, &key, &binding))?;
    series::pass_cases(records, found)
}

impl BindingKey {
    pub(super) fn describe(&self, group: u64) -> String {
        match self.audience(group) {
            Audience::Public => format!("the value at {}", self.path),
            Audience::Ship(ship) => format!("the value at {} for {ship}", self.path),
            Audience::Group(group) => format!("the value at {} for group {group}", self.path),
        }
    }
}

impl Store {
    pub(crate) fn keeps_files_for(&self, asker: &Asker) -> bool {
        self.keepers.askers.contains(asker)
    }
}

impl StoreCx<'_> {
    /// Deletes no file until this request ends.
    pub(crate) fn keep_files(&mut self, asker: Asker) -> Result<()> {
        self.runtime.check_standing(self.store.keepers.askers.iter(), &asker)?;
        self.store.keepers.askers.push(asker);
        Ok(())
    }

    pub(crate) fn release_files(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.store.keepers.askers.retain(|asker| !is_gone(asker));
        std::mem::take(&mut self.store.keepers.doomed)
            .into_iter()
            .for_each(|it| self.delete_file(it));
    }

    /// If this fails, the next start tries again.
    pub(crate) fn delete_file(&mut self, name: String) {
        if !self.store.keepers.askers.is_empty() {
            return self.store.keepers.doomed.push(name);
        }
        let disk = self.runtime.disk();
        self.runtime.start_job(move || drop(disk.remove(&name)), Then::nothing());
    }
}
