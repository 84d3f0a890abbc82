//! The records from which downloads resume.

use std::time::Duration;

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::{Download, SaveForm, Source, Space};
use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};

use super::sink::Position;
use super::{ReadCx, ReadKey};
use crate::records::{Kind, Record};
use crate::runtime::Context;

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
    space: Space,
    is_jam: bool,
    /// Kept whole, as evidence should the publisher vouch for another value later.
    pub(super) vouched: Header,
    pub(super) place: Position,
    pub(super) is_finished: bool,
}

impl Record for Checkpoint {
    const KIND: Kind = Kind::Checkpoint;
    type Key = Label;
}

impl Checkpoint {
    pub(super) fn new(source: &Source, vouched: Header, form: SaveForm, place: Position) -> Self {
        let (ship, path, space) = (source.ship, source.path.clone(), source.space);
        let is_jam = form == SaveForm::Jam;
        Self { ship, path, space, is_jam, vouched, place, is_finished: false }
    }

    /// Whether it is of this message. The root settles that, whatever life has signed it.
    pub(super) fn is_of(&self, message: &Header, form: SaveForm) -> bool {
        let identity = |header: &Header| (header.topic.rift, header.root, header.total_bytes);
        identity(&self.vouched) == identity(message) && self.is_jam == (form == SaveForm::Jam)
    }

    pub(super) fn describe(&self, label: &str) -> Download {
        let Self { ship, space, .. } = *self;
        let (done, total) = (self.place.offset(), self.vouched.total_bytes);
        let (path, label) = (self.path.clone(), label.to_owned());
        Download { ship, path, space, label, done, total, active: false }
    }
}

impl ReadCx<'_> {
    pub(super) fn remove_checkpoint(&mut self, label: &Label) {
        self.reads.graces.remove(label);
        if self.reads.checkpoints.remove(label).is_some() {
            self.runtime.remove::<Checkpoint>(label);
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
        self.runtime.put(&label, &checkpoint);
        self.reads.graces.remove(&label);
        self.reads.checkpoints.insert(label, checkpoint);
    }

    /// A host that sets the pace is behind the download, which is unfinished until it catches up.
    pub(super) fn finish_once_used(&mut self, key: ReadKey, label: Label, file_bytes: u64) {
        let plan = &self.reads.table[key].plan;
        let is_behind =
            plan.destination.as_ref().and_then(|it| it.pace).is_some_and(|it| it < file_bytes);
        match plan.watcher().filter(|_| is_behind) {
            Some(asker) if self.reads.checkpoints.contains_key(&label) => {
                self.reads.draining.retain(|_, (other, _)| *other != label);
                self.reads.draining.insert(asker.clone(), (label, file_bytes));
            }
            _ => self.finish_checkpoint(label),
        }
    }

    pub(super) fn finish_checkpoint(&mut self, label: Label) {
        let Some(checkpoint) = self.reads.checkpoints.get(&label).cloned() else { return };
        self.put_checkpoint(label.clone(), Checkpoint { is_finished: true, ..checkpoint });
        let finished = label.clone();
        let grace = self.after(GRACE, move |cx| {
            if !cx.reads.labels.contains_key(&label) {
                cx.remove_checkpoint(&label);
            }
        });
        self.reads.graces.insert(finished, grace);
    }
}
