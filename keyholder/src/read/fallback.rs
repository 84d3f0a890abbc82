//! The seam for a protocol that can supply a value when Mesa does not.
//!
//! It hears of reads by [`ReadNews`], and gives a read its whole value once that is authentic.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mesa_serf_proto::host::{SaveForm, Source, Space};
use mesa_serf_proto::pipe::BLOCK_BYTES;
use mesa_wire::Ship;
use mesa_wire::lockstep::{Hash, LEAF_BYTES};

use super::file_output::FileOutput;
use super::layout::Layout;
use super::plan::Purpose;
pub(crate) use super::room::Holder;
use super::shelf::Shelved;
use super::{Fetched, Plan, Progress, Read, ReadCx, ReadKey, Reads};
use crate::disk::{Bytes, DiskFile};
use crate::error::{Failure, Result, disk_failure};
use crate::runtime::{Asker, Context, ReadNews, Scratch, Signal};
use crate::store::is_reserved;

const LABEL_RETRY: Duration = Duration::from_millis(100);

/// A read that has no answer yet, and that could take one from elsewhere.
pub(crate) struct OpenRead<'a> {
    pub(crate) source: &'a Source,
    pub(crate) max_bytes: u64,
    pub(crate) holder: Holder,
    /// Who hears of its progress.
    pub(crate) watcher: Option<&'a Asker>,
    pub(crate) is_asked_in_mesa: bool,
}

/// What became of a value that was supplied.
pub(crate) enum Supplied {
    /// The read needs nothing more.
    Done,
    /// It is being written out. A stream goes at the pace of its host.
    Writing,
    Streaming,
    /// There is no room for it now.
    Refused,
}

impl Plan {
    /// Only Mesa has the parts of flows, the extensions, and the signature that a bundle keeps.
    fn needs_mesa(&self) -> bool {
        self.source.space != Space::Public && is_reserved(&self.source.path)
            || !matches!(self.purpose, Purpose::Value)
            || self.is_sealed()
            || crate::extension::Word::of(&self.source.path).is_some()
    }
}

impl Read {
    fn may_fall_back(&self) -> bool {
        let has_answer = !matches!(self.progress, Progress::Nothing) || self.accepted().is_some();
        self.done.is_some() && !has_answer && !self.plan.needs_mesa()
    }
}

impl Reads {
    /// Says whether the public reads of a ship that can go to the fallback go there alone.
    pub(crate) fn divert(&mut self, ship: Ship, is_diverted: bool) {
        _ = if is_diverted { self.diverted.insert(ship) } else { self.diverted.remove(&ship) };
    }

    pub(crate) fn unanswered(&self, key: ReadKey) -> Option<OpenRead<'_>> {
        let Read { plan, asked, .. } =
            &**self.table.get(&key).filter(|read| read.may_fall_back())?;
        Some(OpenRead {
            source: &plan.source,
            max_bytes: plan.max_bytes,
            holder: plan.holder(),
            watcher: plan.watcher(),
            is_asked_in_mesa: asked.is_some(),
        })
    }
}

impl ReadCx<'_> {
    /// Asks in Mesa for a diverted read that the fallback cannot make.
    pub(crate) fn ask_in_mesa_after_all(&mut self, key: ReadKey) {
        self.withdraw(key, None);
        self.ask_in_mesa(key).unwrap_or_else(|failure| self.fail(key, failure));
    }

    /// Tells the fallback that a read is being asked for. Returns whether it is left to that.
    pub(super) fn goes_to_fallback(&mut self, key: ReadKey) -> bool {
        let Some(source) = self.reads.unanswered(key).map(|read| read.source) else { return false };
        // The fallback carries only short encrypted values, so those are always asked for in Mesa.
        let is_diverted =
            source.space == Space::Public && self.reads.diverted.contains(&source.ship);
        let Some(source) = is_diverted.then(|| source.clone()) else {
            self.tell_fallback(key, ReadNews::Asked);
            return false;
        };
        let is_lacking = !self.store().has_replica_of(&source);
        if is_lacking {
            self.tell_fallback(key, ReadNews::Diverted);
        }
        is_lacking
    }

    pub(super) fn tell_fallback(&mut self, key: ReadKey, news: ReadNews) {
        if !self.reads.table[key].plan.needs_mesa() {
            self.runtime.raise(Signal::Fallback(key, news));
        }
    }

    /// Ends a read with an authentic jam, unless Mesa has answered meanwhile.
    pub(crate) fn supply(&mut self, key: ReadKey, jam: Bytes, hash: Hash) -> Supplied {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.may_fall_back()) else {
            return Supplied::Done;
        };
        let label = read.plan.label().cloned();
        // An earlier copy, or a read that is over, may still be writing to the file.
        let holder = label.as_ref().and_then(|label| self.reads.labels.get(label));
        if read.is_busy || holder.is_some_and(|&holder| holder != key) {
            self.reads.table[key].wait.label_retry = self.after(LABEL_RETRY, move |cx| {
                if let Supplied::Done = cx.supply(key, jam, hash) {
                    cx.tell_fallback(key, ReadNews::Over);
                }
            });
            return Supplied::Writing;
        }
        let output = read.plan.destination.as_ref().map(|it| (it.file.clone(), it.form));
        if let Some((file, form)) = output.clone().filter(|_| read.plan.stream().is_some()) {
            self.stream_whole(key, new_output(file, form, &jam), jam);
            return Supplied::Streaming;
        }
        if let Some(host) =
            read.plan.owner().filter(|_| output.is_none() && jam.length > LEAF_BYTES as u64)
        {
            // It needs memory like any other value, so it starts out on the shelf.
            let fits = self.reads.shelf.admits(self.now, read.plan.holder(), jam.length);
            if !fits && !self.runtime.has_room(host) {
                return Supplied::Refused;
            }
            self.stop_inquiry(key);
            self.withdraw(key, None);
            self.put_on_shelf(key, Shelved::whole(jam, hash));
            self.reads.table[key].progress = Progress::Whole(None);
            self.advance(key);
            return Supplied::Done;
        }
        if let Some(label) = &label {
            self.reads.labels.insert(label.clone(), key);
            self.remove_checkpoint(label);
        }
        self.withdraw(key, None);
        let scratch = self.runtime.scratch();
        let write = move || (label, write_out(&jam, output, &scratch));
        self.step(key, write, |cx, key, (label, fetched)| {
            label.inspect(|label| _ = cx.reads.labels.remove(label));
            cx.reads.note_room();
            cx.end_read(key, fetched, None);
        });
        Supplied::Writing
    }

    fn stream_whole(&mut self, key: ReadKey, output: FileOutput, jam: Bytes) {
        let Some(start) = self.start_stream(key) else { return };

        self.withdraw(key, None);
        let start = move || start(&[]).map(|()| (output, jam));
        self.step(key, start, |cx, key, started| match started {
            Ok((output, jam)) => cx.stream_block(key, output, jam, 0),
            Err(failure) => cx.fail(key, failure),
        });
    }

    /// Streams a jam from `offset`, as fast as the host takes it.
    fn stream_block(&mut self, key: ReadKey, mut output: FileOutput, jam: Bytes, offset: u64) {
        if self.reads.unanswered(key).is_none() {
            return self.runtime.raise(Signal::Fallback(key, ReadNews::Over));
        }
        let (scratch, end) = (self.runtime.scratch(), jam.length.min(offset + BLOCK_BYTES as u64));
        let write = move || {
            let block = jam.get(offset, end - offset).map_err(unreadable)?;
            let mut staging = output.stage(scratch.take());
            staging.push(offset, &block).and_then(|()| staging.flush())?;
            let file_bytes = match end == jam.length {
                true => Some(output.finish(end)?),
                false => output.sync().map(|()| None)?,
            };
            Ok((output, jam, end, file_bytes))
        };
        self.step(key, write, |cx, key, written| {
            let (output, jam, end, file_bytes) = match written {
                Ok(written) => written,
                Err(failure) => return cx.fail(key, failure),
            };
            cx.give_piece(key, output.filled_bytes(), None);
            if let Some(file_bytes) = file_bytes {
                return cx.end_read(key, Ok(Fetched { file_bytes, ..Fetched::default() }), None);
            }
            cx.when_ring_has_room(
                key,
                Self::later(move |cx| cx.stream_block(key, output, jam, end)),
            );
        });
    }
}

fn new_output(file: Arc<dyn DiskFile>, form: SaveForm, jam: &Bytes) -> FileOutput {
    FileOutput::new(file, (form == SaveForm::Jam).then(|| Layout::whole(jam.length)))
}

fn write_out(
    jam: &Bytes,
    output: Option<(Arc<dyn DiskFile>, SaveForm)>,
    scratch: &Scratch,
) -> Result<Fetched> {
    let Some((file, form)) = output else {
        return Ok(Fetched {
            jam: jam.get(0, jam.length).map_err(unreadable)?,
            ..Fetched::default()
        });
    };
    let mut output = new_output(file, form, jam);
    let mut staging = output.stage(scratch.take());
    for piece in jam.pieces() {
        let (offset, bytes) = piece.map_err(unreadable)?;
        staging.push(offset, &bytes)?;
    }
    staging.flush()?;
    Ok(Fetched { file_bytes: output.finish(jam.length)?, ..Fetched::default() })
}

fn unreadable(error: io::Error) -> Failure {
    disk_failure("gather the download in the pier", &error)
}
