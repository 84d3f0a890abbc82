//! Taking frames from the driver, and telling it how far it may run ahead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mesa_arena::Arena;
use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::Reply;
use mesa_serf_proto::pipe::{Order, ReadId};
use mesa_wire::lockstep::{Hash, LEAF_BYTES};

use super::checker::{Checked, Checking, Frame, FrameBytes};
use super::checkpoint::Checkpoint;
use super::sink::{Claimed, Fetched, Position, Recheck, Rechecked, Sink, Unsynced};
use super::{AskStage, Progress, Read, ReadCx, ReadKey};
use crate::error::{Offence, Result};
use crate::runtime::{Context, Scratch, Work};

/// How far the driver may fetch past what is written, unless two frames are more.
const AHEAD_BYTES: u64 = 16 << 20;

/// A file is synced and its place recorded after this much, or after this long.
const CHECKPOINT_BYTES: u64 = 8 << 20;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

/// How much may be written past the last durable checkpoint, unless one frame is more. With
/// [`AHEAD_BYTES`], this bounds what a crash can cost.
const MAX_UNRECORDED_BYTES: u64 = 12 << 20;

/// A file that changes behind us this often is on a file system that sets its times late.
const MAX_DISTURBANCES: u32 = 8;

pub(super) struct Download {
    pub(super) message: Claimed,
    /// What its first page claimed.
    pub(super) vouched: Header,
    /// Away while a job has it, and gone after a failure.
    pub(super) sink: Option<Box<Sink>>,
    pub(super) checking: Checking,
    pub(super) unchecked: VecDeque<Frame>,
    pub(super) checked: VecDeque<Checked>,
    pub(super) offsets: Offsets,
    syncing: Syncing,
    synced_at: Instant,
    /// A checkpoint of other bytes is on record, and must go before the file is touched.
    has_stale_checkpoint: bool,
    /// The file as the last job left it.
    generation: Option<u128>,
}

/// How far into the message each stage has got. Each is no less than the next.
#[derive(Default)]
pub(super) struct Offsets {
    limit: u64,
    received: u64,
    pub(super) written: u64,
    synced: u64,
    recorded: u64,
}

/// A checkpoint's sync runs beside the writing of later frames, so that the disk does not idle.
#[derive(PartialEq, Eq)]
enum Syncing {
    Idle,
    Busy,
    /// Linux reports a failure once, so a later sync of the file would prove nothing.
    Failed,
}

/// What a job leaves of a download.
enum AfterWrite {
    /// The position, if a checkpoint is due, and the file's generation.
    Going(Option<Unsynced>, Option<u128>),
    /// A stream has a piece for its host.
    Piece(Option<Position>),
    /// Someone else has written to the file, so it must be hashed again.
    Disturbed,
    Finished(Fetched),
}

impl ReadCx<'_> {
    pub(crate) fn handle_frame(
        &mut self,
        id: ReadId,
        bulk: Option<Arena>,
        frontier: Vec<Hash>,
    ) -> Result<(), Offence> {
        let Some(key) = self.read_of(id)? else { return Ok(()) };
        let (read, frame_bytes) = (&mut self.reads.table[key], self.reads.frame_bytes as u64);
        let is_from_driver = read.fetching().is_some_and(|asked| asked.replica.is_none());
        let (true, Progress::Downloading(download)) = (is_from_driver, &mut read.progress) else {
            return Err("a frame for a read that is not fetching");
        };
        let arena = bulk.ok_or("a frame with no bytes")?;
        let start = download.offsets.received;
        let end = ((start / frame_bytes + 1) * frame_bytes).min(download.message.total_bytes);
        if start >= download.offsets.limit || arena.bytes().len() as u64 != end - start {
            return Err("a frame that was not due");
        }
        download.receive(Frame { bytes: FrameBytes::Fetched(arena), frontier }, end - start);
        self.advance(key);
        Ok(())
    }

    /// Takes a read's next step, unless one is under way or the read has gone.
    pub(super) fn advance(&mut self, key: ReadKey) {
        if !self.reads.table.contains_key(&key) {
            return;
        }
        self.check_frames(key);
        let read = &self.reads.table[key];
        let accepted = read.accepted().map(|(asked, page)| (page.0, asked.topic.rift));
        match (read.download(), accepted) {
            _ if read.is_busy => {}
            (Some(download), _) if download.may_write() => self.write_frames(key),
            (Some(Download { syncing: Syncing::Busy, .. }), _) => {}
            (Some(Download { checking: Checking::Busy, .. }), _) => {}
            _ if read.done.is_none() => self.retire(key),
            _ if read.seat.is_evicted() => self.shelve(key),
            _ if matches!(read.progress, Progress::Whole(_)) => self.offer_value(key),
            (Some(Download { message, vouched, sink: Some(_), .. }), Some(accepted))
                if (*message, vouched.topic.rift) == accepted =>
            {
                self.fetch(key)
            }
            (_, Some((message, _))) => self.open_download(key, message),
            (_, None) => self.raise_limit(key),
        }
    }

    /// Tells the driver if it may go further than it was last told.
    pub(super) fn raise_limit(&mut self, key: ReadKey) {
        let read = &mut self.reads.table[key];
        let Some(limit) = read.limit(self.reads.frame_bytes as u64) else { return };
        let (id, offsets) =
            (read.fetching().map(|it| it.id), &mut read.progress.download().offsets);
        if let Some(id) = id.filter(|_| limit > offsets.limit) {
            offsets.limit = limit;
            self.runtime.order(Order::Allow { read: id, limit });
        }
        self.feed_from_replica(key);
    }

    /// Makes a sink for an authenticated message, from its checkpoint if it has one.
    fn open_download(&mut self, key: ReadKey, message: Claimed) {
        self.drop_download(key);
        if !self.claim_room(key, message) {
            return;
        }
        let shelved = self.take_off_shelf(key).filter(|shelved| shelved.is_start_of(message));
        let read = &mut self.reads.table[key];
        let (asked, (_, head, _)) = read.accepted().expect("it was accepted a moment ago");
        let vouched = message.header(&asked.topic, head);
        let inbound = asked.inbound.as_ref().filter(|_| !read.plan.is_sealed());
        let (cipher, proof) =
            (inbound.and_then(|it| it.cipher.clone()), head.body.as_chunks().0.to_vec());
        let checkpoint = read.plan.label().and_then(|label| self.reads.checkpoints.get(label));
        let file = read.plan.destination.as_ref().map(|it| (it.file.clone(), it.form));
        let resumable =
            checkpoint.zip(file.clone()).filter(|(it, (_, form))| it.is_of(&vouched, *form));
        let resumable = resumable.map(|(checkpoint, (file, _))| (checkpoint.place.clone(), file));

        read.progress = Progress::Downloading(Box::new(Download {
            message,
            vouched,
            sink: Some(Box::new(Sink::new(message, cipher.clone(), proof, file))),
            checking: Checking::Stopped,
            unchecked: VecDeque::new(),
            checked: VecDeque::new(),
            offsets: Offsets::default(),
            syncing: Syncing::Idle,
            synced_at: self.now,
            has_stale_checkpoint: checkpoint.is_some(),
            generation: None,
        }));
        match (resumable, shelved) {
            (Some((place, file)), _) => {
                let start = move || Recheck::start(message, cipher, place, file);
                self.step(key, start, |cx, key, it| cx.recheck(key, it));
            }
            (_, Some(shelved)) => self.unshelve(key, shelved),
            _ if read.plan.stream().is_some() => self.open_stream(key),
            _ => self.advance(key),
        }
    }

    /// Returns whether a download has the label or the memory that it needs. If not, it waits.
    fn claim_room(&mut self, key: ReadKey, Claimed { total_bytes, .. }: Claimed) -> bool {
        let reads = &mut self.reads;
        let Read { plan, seat, .. } = &*reads.table[key];
        match plan.label() {
            Some(label) if *reads.labels.entry(label.clone()).or_insert(key) == key => return true,
            Some(_) => drop(reads.parked.insert(key)),
            None if total_bytes <= LEAF_BYTES as u64 || seat.holds(total_bytes) => return true,
            None => reads.wait_for_memory(key, total_bytes),
        }
        false
    }

    fn drop_download(&mut self, key: ReadKey) {
        let read = &mut self.reads.table[key];
        if read.download().is_some() {
            read.progress = Progress::Nothing;
            read.plan.label().map(|label| self.reads.labels.remove(label));
            self.reads.leave_room(key);
            self.reads.note_room();
        }
    }

    fn recheck(&mut self, key: ReadKey, rechecked: Rechecked) {
        match rechecked {
            _ if self.reads.table[key].done.is_none() => {}
            Rechecked::Partly(recheck) => {
                let scratch = self.runtime.scratch();
                self.step(key, move || recheck.step(&scratch), |cx, key, it| cx.recheck(key, it));
            }
            Rechecked::Intact(sink) => self.reads.table[key].progress.download().go_on_with(sink),
            Rechecked::Changed => tracing::debug!("a partial file has changed; fetching it again"),
        }
    }

    /// Acts on the first page that was accepted.
    fn fetch(&mut self, key: ReadKey) {
        let read = &mut self.reads.table[key];
        let limit = read.limit(self.reads.frame_bytes as u64).unwrap_or(0);
        let (download, asked) = (read.progress.download(), read.asked.as_mut());
        let asked = asked.map(|it| (it.id, std::mem::replace(&mut it.stage, AskStage::Fetching)));
        let (Some((id, AskStage::Accepted(page))), Some(sink)) = (asked, &download.sink) else {
            unreachable!("only a read with a page and a sink fetches");
        };
        let (_, head, origin) = *page;
        if head.is_whole() {
            let frame = Frame { bytes: FrameBytes::Whole(head.body), frontier: Vec::new() };
            let checked = sink.checker().check(frame);
            self.withdraw(key, Some(origin));
            return self.take_checked(key, checked.map(|checked| vec![checked]));
        }
        let (offset, frontier) = (sink.offset(), sink.frontier().to_vec());
        (download.offsets.received, download.offsets.limit) = (offset, limit);
        download.checking = Checking::Ready(sink.checker());
        self.runtime.order(Order::Fetch { read: id, origin, head, offset, frontier, limit });
        self.report_progress(key);
        self.feed_from_replica(key);
    }

    fn write_frames(&mut self, key: ReadKey) {
        let read = &mut *self.reads.table[key];
        let (download, label) = (read.progress.download(), read.plan.label().cloned());
        if let Some(label) = &label
            && std::mem::take(&mut download.has_stale_checkpoint)
        {
            read.is_busy = true;
            self.remove_checkpoint(label);
            return self.when_durable(move |cx| cx.after_step(key, (), |_, _, ()| {}));
        }
        let Some(mut sink) = download.sink.take().filter(|_| download.syncing != Syncing::Failed)
        else {
            download.checked.clear();
            return self.advance(key);
        };
        let count = (Scratch::BYTES / self.reads.frame_bytes).clamp(1, download.checked.len());
        let frames: Vec<Checked> = download.checked.drain(..count).collect();
        let (total_bytes, scratch) = (download.message.total_bytes, self.runtime.scratch());
        let is_overdue = self.now - download.synced_at >= CHECKPOINT_INTERVAL;
        let is_stream = read.plan.stream().is_some();
        let sync_from = match download.syncing {
            Syncing::Idle if is_overdue => 0,
            Syncing::Idle => download.offsets.synced + CHECKPOINT_BYTES,
            _ => u64::MAX,
        };
        let generation = download.generation.filter(|_| read.disturbances < MAX_DISTURBANCES);
        let write = move || {
            if generation.is_some() && generation != sink.generation() {
                return (sink, Ok(AfterWrite::Disturbed));
            }
            let written = sink.absorb(frames, &scratch).and_then(|()| {
                Ok(match sink.offset() {
                    offset if offset == total_bytes => AfterWrite::Finished(sink.finish()?),
                    _ if is_stream => AfterWrite::Piece(sink.sync()?),
                    offset if offset >= sync_from => {
                        AfterWrite::Going(sink.write_out()?, sink.generation())
                    }
                    _ => AfterWrite::Going(None, sink.generation()),
                })
            });
            (sink, written)
        };
        // One leaf into memory is less work than a trip to another thread.
        if label.is_none() && total_bytes <= LEAF_BYTES as u64 {
            self.after_step(key, write(), |cx, key, it| cx.take_written(key, it));
        } else {
            self.step(key, write, |cx, key, it| cx.take_written(key, it));
        }
    }

    fn take_written(&mut self, key: ReadKey, (sink, written): (Box<Sink>, Result<AfterWrite>)) {
        self.reads.note_movement(self.now, key, true);
        let read = &mut *self.reads.table[key];
        let (download, label) = (read.progress.download(), read.plan.label().cloned());
        download.offsets.written = sink.offset();
        let (is_stream, filled_bytes) = (read.plan.stream().is_some(), sink.filled_bytes());
        match written {
            Ok(AfterWrite::Disturbed) => {
                read.disturbances += 1;
                self.restart_read(key);
            }
            Ok(AfterWrite::Going(unsynced, generation)) => {
                (download.sink, download.generation) = (Some(sink), generation);
                if let Some(unsynced) = unsynced {
                    download.syncing = Syncing::Busy;
                    self.work(|| unsynced.sync(), move |cx, it| cx.take_synced(key, it));
                }
                self.report_progress(key);
                self.raise_limit(key);
            }
            Ok(AfterWrite::Piece(place)) => {
                (download.sink, download.offsets.recorded) = (Some(sink), download.offsets.written);
                self.give_piece(key, filled_bytes, place);
                self.report_progress(key);
                self.raise_limit(key);
            }
            Ok(AfterWrite::Finished(Fetched { jam, .. }))
                if read.plan.owner().is_some() && jam.len() > LEAF_BYTES =>
            {
                read.progress = Progress::Whole(Some(jam));
                self.stop_inquiry(key);
                self.withdraw(key, None);
            }
            Ok(AfterWrite::Finished(fetched)) => {
                let fetched = Fetched { header: read.vouched.take(), ..fetched };
                if is_stream {
                    self.give_piece(key, filled_bytes, None);
                } else if let Some(label) = label.filter(|_| read.done.is_some()) {
                    self.finish_once_used(key, label, fetched.file_bytes);
                }
                self.end_read(key, Ok(fetched), None);
            }
            Err(failure) => self.fail(key, failure),
        }
    }

    fn take_synced(&mut self, key: ReadKey, synced: Result<Position>) {
        let download = self.reads.table[key].progress.download();
        download.syncing = if synced.is_ok() { Syncing::Idle } else { Syncing::Failed };
        match synced {
            Ok(place) => self.record_place(key, place),
            Err(failure) => self.fail(key, failure),
        }
        self.advance(key);
    }

    fn record_place(&mut self, key: ReadKey, place: Position) {
        let Read { plan, progress, keeps_progress: true, .. } = &mut *self.reads.table[key] else {
            return;
        };
        let (download, to) =
            (progress.download(), plan.destination.as_ref().expect("it has a file"));
        let (offset, message, label) = (place.offset(), download.message, to.label.clone());
        (download.offsets.synced, download.synced_at) = (offset, self.now);
        let checkpoint = Checkpoint::new(&plan.source, download.vouched.clone(), to.form, place);
        self.put_checkpoint(label, checkpoint);
        self.when_durable(move |cx| {
            if let Some(read) = cx.reads.table.get_mut(&key)
                && read.download().is_some_and(|download| download.message == message)
            {
                let offsets = &mut read.progress.download().offsets;
                offsets.recorded = offset.min(offsets.synced);
                cx.raise_limit(key);
            }
        });
    }

    /// Saves what a read that is over has not recorded, then forgets it.
    fn retire(&mut self, key: ReadKey) {
        let read = &mut *self.reads.table[key];
        if let Progress::Downloading(download) = &mut read.progress
            && read.keeps_progress
            && read.plan.destination.is_some()
            && download.offsets.written > download.offsets.synced
            && download.syncing == Syncing::Idle
            && let Some(sink) = download.sink.take()
        {
            let sync = move || sink.sync().ok().flatten();
            return self.step(key, sync, |cx, key, place| {
                place.into_iter().for_each(|place| cx.record_place(key, place))
            });
        }
        self.drop_download(key);
        self.reads.leave_room(key);
        self.take_off_shelf(key);
        self.reads.table.remove(&key);
    }

    fn report_progress(&mut self, key: ReadKey) {
        let read = &mut self.reads.table[key];
        read.wait.is_told = false;
        if let (Some(_), Some(asker), Some(download)) =
            (&read.done, read.plan.watcher(), read.download())
        {
            let ready = download.sink.as_ref().map_or(0, |sink| sink.ready_bytes());
            let (done, total) = (download.offsets.written, download.message.total_bytes);
            self.runtime.reply(asker, Reply::Progress { done, total, ready });
        }
    }

    /// Runs a job for a read, which takes no other step meanwhile.
    pub(super) fn step<T: Send + 'static>(
        &mut self,
        key: ReadKey,
        work: impl Work<T>,
        then: AfterStep<T>,
    ) {
        let was_busy = std::mem::replace(&mut self.reads.table[key].is_busy, true);
        debug_assert!(!was_busy, "a read takes one step at a time");
        self.work(work, move |cx, result| cx.after_step(key, result, then));
    }

    fn after_step<T>(&mut self, key: ReadKey, result: T, then: AfterStep<T>) {
        self.reads.table[key].is_busy = false;
        then(self, key, result);
        self.advance(key);
    }
}

type AfterStep<T> = fn(&mut ReadCx, ReadKey, T);

impl Download {
    /// The last frames wait for a sync that is under way, since theirs must not hide its failure.
    fn may_write(&self) -> bool {
        let is_ending = self.offsets.received == self.message.total_bytes;
        !(self.checked.is_empty() || is_ending && self.syncing == Syncing::Busy)
    }

    /// Where the next frame starts, if it may be fetched now.
    pub(super) fn due_offset(&self) -> Option<u64> {
        let Offsets { received, limit, .. } = self.offsets;
        (received < limit.min(self.message.total_bytes)).then_some(received)
    }

    /// Takes a sink that holds some of the message already.
    pub(super) fn go_on_with(&mut self, sink: Box<Sink>) {
        let at = sink.offset();
        self.offsets = Offsets { written: at, synced: at, recorded: at, ..self.offsets };
        (self.sink, self.has_stale_checkpoint) = (Some(sink), false);
    }

    pub(super) fn receive(&mut self, frame: Frame, bytes: u64) {
        self.offsets.received += bytes;
        self.unchecked.push_back(frame);
    }
}

impl Read {
    /// The offset below which the driver may start frames, if it has a download.
    fn limit(&self, frame_bytes: u64) -> Option<u64> {
        let Offsets { written, recorded, .. } = self.download()?.offsets;
        let base = self.plan.destination.as_ref().map_or(written, |destination| {
            let recorded = recorded + MAX_UNRECORDED_BYTES.max(frame_bytes);
            written.min(recorded).min(destination.pace.unwrap_or(u64::MAX))
        });
        // Rounded down, since a frame that starts below the limit is fetched whole.
        Some((base + ahead_bytes(frame_bytes)) / frame_bytes * frame_bytes)
    }
}

pub(super) fn ahead_bytes(frame_bytes: u64) -> u64 {
    AHEAD_BYTES.max(2 * frame_bytes)
}
