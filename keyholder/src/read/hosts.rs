//! What hosts ask of reads.

use std::fs::File;

use mesa_serf_proto::host::{Download, Reply, RequestId, SaveForm, Source};
use mesa_wire::lockstep::MAX_MESSAGE_BYTES;
use mesa_wire::{Path, Ship};

use super::plan::Destination;
use super::{Fetched, Label, Plan, Read, ReadCx, ReadKey, Reads};
use crate::error::{Cause, Doing, Result};
use crate::runtime::{Asker, Context, Quota};
use crate::store::BundleBody;

/// The longest jam that goes to a host as a noun. It leaves room in a frame for the envelope.
pub(crate) const MAX_NOUN_BYTES: u64 = 32 << 20;

/// The [`Quota`] of saves and streams, each of which holds a descriptor.
const MAX_SAVES: usize = 256;
/// That of checkpoints. They outlast their hosts, so only their publishers are told apart.
const MAX_CHECKPOINTS: usize = 4096;
const MAX_LISTED: usize = 4096;

impl Reads {
    /// The unfinished downloads of hosts: those under way, then those that can be resumed.
    pub(crate) fn list(&self) -> Vec<Download> {
        self.list_where(|_, _| true)
    }

    fn list_where(&self, wanted: impl Fn(Ship, &Path) -> bool) -> Vec<Download> {
        let describe = |read: &Read| {
            let Source { ship, ref path, space, .. } = read.plan.source;
            let label = if let Some(Label::Host(label)) = read.plan.label() { label } else { "" };
            let saved =
                self.checkpoints.get(&Label::Host(label.into())).map(|it| it.describe(label));
            let (done, total) = match read.download() {
                Some(download) => (download.offsets.written, download.message.total_bytes),
                None => saved.map_or((0, 0), |saved| (saved.done, saved.total)),
            };
            let (path, label) = (path.clone(), label.to_owned());
            Download { ship, path, space, label, done, total, active: true }
        };
        let reads = self.by_asker.iter().map(|&(_, key)| &*self.table[key]);
        let active = reads.filter(|read| wanted(read.plan.source.ship, &read.plan.source.path));
        let mut downloads: Vec<Download> = active.map(describe).take(MAX_LISTED).collect();
        for (label, checkpoint) in &self.checkpoints {
            if let Label::Host(label) = label
                && !checkpoint.is_finished
                && wanted(checkpoint.ship, &checkpoint.path)
                && !self.saves.contains_key(label)
            {
                downloads.push(checkpoint.describe(label));
            }
        }
        downloads
    }

    fn keys_of(&self, host: u64, id: Option<&RequestId>) -> Vec<ReadKey> {
        let first = Asker { host, id: id.cloned().unwrap_or(0u32.into()) };
        let matches = |asker: &Asker| asker.host == host && id.is_none_or(|id| asker.id == *id);
        let from_first = self.by_asker.range((first, 0)..);
        from_first.take_while(|(asker, _)| matches(asker)).map(|&(_, key)| key).collect()
    }
}

impl ReadCx<'_> {
    pub(crate) fn read_for_host(
        &mut self,
        asker: Asker,
        source: Source,
        progress: bool,
    ) -> Result<()> {
        let plan = Plan::to_memory(source, MAX_NOUN_BYTES).for_host(asker.clone(), progress);
        let decode = Self::then(move |cx, fetched: Result<Fetched, _>| match fetched {
            Ok(fetched) => {
                let host = asker.host;
                let give = Self::then(move |cx, value: Result<_, _>| {
                    cx.runtime.conclude(&asker, value.map(|value| Reply::Sage { value }));
                });
                cx.decode_value(host, fetched.jam, give);
            }
            Err(failure) => cx.runtime.conclude(&asker, Err(failure)),
        });
        self.start_read(plan, decode).map(drop)
    }

    /// With no `form`, the file becomes a bundle.
    pub(crate) fn save_for_host(
        &mut self,
        asker: Asker,
        source: Source,
        form: Option<SaveForm>,
        label: String,
        pace: Option<u64>,
        file: File,
    ) -> Result<()> {
        if self.reads.saves.contains_key(&label) {
            bail!(Busy, "another download is writing to that file; wait for it, or cancel it");
        }
        let is_new = !self.reads.checkpoints.contains_key(&Label::Host(label.clone()));
        let ships = self.reads.checkpoints.values().map(|checkpoint| (0, checkpoint.ship));
        if is_new && !Quota::admits_beside(self.now, MAX_CHECKPOINTS, ships, (0, source.ship)) {
            bail!(Limit, "{MAX_CHECKPOINTS} downloads are unfinished; finish or cancel some");
        }
        self.check_room_for_file(&asker, &source)?;
        let file = self.runtime.disk().adopt(file).doing("write to the file")?;
        let bundle = form.is_none().then(|| BundleBody(file.clone()));
        let destination =
            Destination { pace, ..Destination::new(file, form, Label::Host(label.clone())) };
        self.runtime.warn_of_disk(&asker);
        let plan = Plan::to_memory(source, MAX_MESSAGE_BYTES)
            .into_file(destination)
            .for_host(asker.clone(), true);
        let finish = Self::then(move |cx, fetched| match (fetched, bundle) {
            (Ok(Fetched { header: Some(header), .. }), Some(bundle)) => {
                let seal = move || bundle.seal(&header).doing("write the bundle");
                cx.work(seal, move |cx, sealed| {
                    cx.runtime.conclude(&asker, sealed.map(|bytes| Reply::Saved { bytes }));
                });
            }
            (fetched, _) => {
                cx.runtime.conclude(&asker, fetched.map(|it| Reply::Saved { bytes: it.file_bytes }))
            }
        });
        let key = self.start_read(plan, finish)?;
        self.reads.saves.insert(label, key);
        Ok(())
    }

    pub(super) fn check_room_for_file(&self, asker: &Asker, source: &Source) -> Result<()> {
        let open = self.reads.with_files.values().copied();
        if Quota::admits_beside(self.now, MAX_SAVES, open, (asker.host, source.ship)) {
            return Ok(());
        }
        Err(failure!(Limit, "{MAX_SAVES} downloads are under way; finish or cancel some"))
    }

    pub(crate) fn pace(&mut self, target: &Asker, bytes: u64) {
        if self.reads.draining.get(target).is_some_and(|&(_, file_bytes)| bytes >= file_bytes)
            && let Some((label, _)) = self.reads.draining.remove(target)
        {
            self.finish_checkpoint(label);
        }
        for key in self.reads.keys_of(target.host, Some(&target.id)) {
            if let Some(to) = &mut self.reads.table[key].plan.destination
                && let Some(pace) = &mut to.pace
            {
                *pace = bytes.max(*pace);
                self.raise_limit(key);
                self.unblock_stream(key);
            }
        }
    }

    /// Ends one request's reads, or all of a host's. Returns whether there were any.
    pub(crate) fn cancel_reads_of(&mut self, host: u64, id: Option<&RequestId>) -> bool {
        if id.is_none() {
            self.reads.draining.retain(|asker, _| asker.host != host);
        }
        let keys = self.reads.keys_of(host, id);
        keys.iter().for_each(|&key| self.cancel_read(key));
        !keys.is_empty()
    }

    pub(crate) fn discard(&mut self, asker: Asker, ship: Ship, path: &Path) {
        let downloads =
            self.reads.list_where(|other, other_path| (other, other_path) == (ship, path));
        let is_wanted = |plan: &Plan| plan.asker().is_some() && plan.source.path == *path;
        let keys =
            self.reads.keys_from(Some(ship)).filter(|&it| is_wanted(&self.reads.table[it].plan));
        for key in Vec::from_iter(keys) {
            let text = "the download was cancelled; run it again to start afresh";
            self.fail(key, Cause::Cancelled.says(text));
        }
        for download in &downloads {
            self.forget_progress(&Label::Host(download.label.clone()));
        }
        // The host frees the space, and a checkpoint that outlives its file does no harm.
        self.runtime.warn_of_disk(&asker);
        self.when_durable_or_stuck(move |cx| cx.runtime.reply(&asker, Reply::Downloads(downloads)));
    }

    /// Deletes a checkpoint, and stops a read that is winding up from making another.
    pub(crate) fn forget_progress(&mut self, label: &Label) {
        self.remove_checkpoint(label);
        if let Some(&key) = self.reads.labels.get(label) {
            self.reads.table[key].keeps_progress = false;
        }
    }
}
