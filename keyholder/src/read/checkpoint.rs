//! The records from which downloads resume.

use std::time::Duration;

use mesa_serf_proto::host::{Download, SaveForm, Source, Space};
use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};

use super::sink::{Claimed, Place};
use super::{Plan, ReadKey};
use crate::node::Node;
use crate::records::{Kind, Record};

/// A finished download keeps its checkpoint for this long, in case the host dies before it has
/// put the file in its place.
const GRACE: Duration = Duration::from_secs(10);

/// Whose download a checkpoint is.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Label {
    /// A host's, under its name for the file.
    Host(String),
    /// The node's own, under the file's name in the pier.
    Pier(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) ship: Ship,
    pub(super) path: Path,
    rift: u32,
    is_private: bool,
    group: Option<u64>,
    is_jam: bool,
    message: Claimed,
    pub(super) place: Place,
    pub(super) is_finished: bool,
}

impl Record for Checkpoint {
    const KIND: Kind = Kind::Checkpoint;
    type Key = Label;
}

impl Checkpoint {
    pub(super) fn new(
        source: &Source,
        rift: u32,
        form: SaveForm,
        message: Claimed,
        place: Place,
    ) -> Self {
        Self {
            ship: source.ship,
            path: source.path.clone(),
            rift,
            is_private: source.space == Space::Private,
            group: if let Space::Group(group) = source.space { Some(group) } else { None },
            is_jam: form == SaveForm::Jam,
            message,
            place,
            is_finished: false,
        }
    }

    /// Whether it is of this message. The root settles that, whatever life has signed it.
    pub(super) fn is_of(&self, rift: u32, form: SaveForm, message: Claimed) -> bool {
        (self.rift, self.is_jam, self.message) == (rift, form == SaveForm::Jam, message)
    }

    pub(super) fn describe(&self, label: &str) -> Download {
        let public = if self.is_private { Space::Private } else { Space::Public };
        Download {
            ship: self.ship,
            path: self.path.clone(),
            space: self.group.map_or(public, Space::Group),
            label: label.to_owned(),
            done: self.place.offset(),
            total: self.message.total_bytes,
            active: false,
        }
    }
}

impl Node {
    pub(crate) fn remove_checkpoint(&mut self, label: &Label) {
        if self.reads.checkpoints.remove(label).is_some() {
            self.records.remove::<Checkpoint>(label);
        }
    }

    pub(crate) fn expire_finished_checkpoints(&mut self) {
        let finished =
            self.reads.checkpoints.iter().filter(|(_, checkpoint)| checkpoint.is_finished);
        for label in finished.map(|(label, _)| label.clone()).collect::<Vec<_>>() {
            self.finish_checkpoint(label);
        }
    }

    pub(super) fn put_checkpoint(&mut self, label: Label, checkpoint: Checkpoint) {
        self.records.put(&label, &checkpoint);
        self.reads.checkpoints.insert(label, checkpoint);
    }

    /// A host that sets the pace is behind the download, which is unfinished until it catches up.
    pub(super) fn finish_checkpoint_once_used(
        &mut self,
        key: ReadKey,
        label: Label,
        file_bytes: u64,
    ) {
        let plan = self.reads.table.get(&key).map(|read| &read.plan);
        let is_behind = |plan: &&Plan| {
            plan.destination().and_then(|to| to.pace).is_some_and(|pace| pace < file_bytes)
        };
        match plan.filter(is_behind).and_then(Plan::watcher) {
            Some(asker) if self.reads.checkpoints.contains_key(&label) => {
                self.reads.draining.retain(|_, (other, _)| *other != label);
                self.reads.draining.insert(asker, (label, file_bytes));
            }
            _ => self.finish_checkpoint(label),
        }
    }

    pub(super) fn finish_checkpoint(&mut self, label: Label) {
        let Some(checkpoint) = self.reads.checkpoints.get(&label).cloned() else { return };
        self.put_checkpoint(label.clone(), Checkpoint { is_finished: true, ..checkpoint });
        self.after(GRACE, move |node| {
            let is_finished =
                node.reads.checkpoints.get(&label).is_some_and(|checkpoint| checkpoint.is_finished);
            if is_finished && !node.reads.labels.contains_key(&label) {
                node.remove_checkpoint(&label);
            }
        });
    }
}
