//! Taking frames from the driver, and telling it how far it may run ahead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mesa_arena::Arena;
use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::Reply;
use mesa_serf_proto::pipe::{Order, ReadId};
use mesa_wire::lockstep::{Hash, LEAF_BYTES};

use super::checker::{Checked, Checker, Frame, FrameBytes};
use super::checkpoint::Checkpoint;
use super::sink::{Claimed, Fetched, Place, Recheck, Rechecked, Sink};
use super::{Accepted, Asked, Read, ReadCx, ReadKey};
use crate::error::{Offence, Result};
use crate::runtime::{Context, Scratch};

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
    /// Away while a job has it, and gone after a forgery.
    pub(super) checker: Option<Checker>,
    pub(super) is_checking: bool,
    pub(super) unchecked: VecDeque<Frame>,
    pub(super) checked: VecDeque<Checked>,
    /// Offsets in the message, each no less than the next.
    limit: u64,
    received: u64,
    pub(super) written: u64,
    synced: u64,
    recorded: u64,
    synced_at: Instant,
    /// A checkpoint of other bytes is on record, and must go before the file is touched.
    has_stale_checkpoint: bool,
    /// The file as the last job left it.
    generation: Option<u128>,
}

/// What a job leaves of a download.
enum Step {
    /// The place, if the file was synced, and the file's generation.
    Going(Option<Place>, Option<u128>),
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
        let frame_bytes = self.reads.frame_bytes as u64;
        let read = self
            .reads
            .table
            .get_mut(&key)
            .filter(|read| read.asked.as_ref().is_some_and(|asked| asked.is_fetching));
        let download = read
            .and_then(|read| read.download.as_mut())
            .ok_or("a frame for a read that is not fetching")?;
        let arena = bulk.ok_or("a frame with no bytes")?;
        let start = download.received;
        let end = ((start / frame_bytes + 1) * frame_bytes).min(download.message.total_bytes);
        if start >= download.limit || arena.bytes().len() as u64 != end - start {
            return Err("a frame that was not due");
        }
        download.receive(Frame { bytes: FrameBytes::Fetched(arena), frontier }, end - start);
        self.advance(key);
        Ok(())
    }

    /// Takes a read's next step, unless one is under way.
    pub(super) fn advance(&mut self, key: ReadKey) {
        self.check_frames(key);
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| !read.is_busy) else {
            return;
        };
        let accepted = read.asked.as_ref().and_then(|asked| Some(asked.accepted.as_ref()?.message));
        let rift = read.asked.as_ref().map(|asked| asked.topic.rift);
        match (read.download.as_deref(), accepted) {
            (Some(download), _) if !download.checked.is_empty() => self.write_frames(key),
            (Some(download), _) if download.is_checking => {}
            _ if read.done.is_none() => self.retire(key),
            _ if read.seat.is_evicted() => self.shelve(key),
            _ if read.is_whole => self.offer_value(key),
            (Some(download), Some(message))
                if (download.message, Some(download.vouched.topic.rift)) == (message, rift)
                    && download.sink.is_some() =>
            {
                self.fetch(key)
            }
            (_, Some(message)) => self.open_download(key, message),
            (_, None) => self.raise_limit(key),
        }
    }

    /// Tells the driver if it may go further than it was last told.
    pub(super) fn raise_limit(&mut self, key: ReadKey) {
        let frame_bytes = self.reads.frame_bytes as u64;
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let (Some(limit), Some(download)) = (read.limit(frame_bytes), &mut read.download) else {
            return;
        };
        if let Some(asked) =
            read.asked.as_ref().filter(|asked| asked.is_fetching && limit > download.limit)
        {
            download.limit = limit;
            let order = Order::Allow { read: asked.id, limit };
            self.runtime.order(order);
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
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let Some(asked @ Asked { accepted: Some(accepted), .. }) = &read.asked else { return };
        let vouched = message.header(&asked.topic, &accepted.head);
        let cipher = asked.inbound.as_ref().and_then(|inbound| inbound.cipher.clone());
        let cipher = cipher.filter(|_| !read.plan.is_sealed);
        let proof = accepted.head.body.as_chunks().0.to_vec();
        let destination = read.plan.destination();
        let checkpoint =
            destination.and_then(|destination| self.reads.checkpoints.get(&destination.label));
        let file = destination.map(|destination| (destination.file.clone(), destination.form));
        let resumable = checkpoint
            .zip(file.clone())
            .filter(|(checkpoint, (_, form))| checkpoint.is_of(&vouched, *form));
        let resumable = resumable.map(|(checkpoint, (file, _))| (checkpoint.place.clone(), file));
        read.download = Some(Box::new(Download {
            message,
            vouched,
            sink: Some(Box::new(Sink::new(message, cipher.clone(), proof, file))),
            checker: None,
            is_checking: false,
            unchecked: VecDeque::new(),
            checked: VecDeque::new(),
            limit: 0,
            received: 0,
            written: 0,
            synced: 0,
            recorded: 0,
            synced_at: self.now,
            has_stale_checkpoint: checkpoint.is_some(),
            generation: None,
        }));
        match (resumable, shelved) {
            (Some((place, file)), _) => self.step(
                key,
                move || Recheck::start(message, cipher, place, file),
                |cx, key, it| cx.recheck(key, it),
            ),
            (_, Some(shelved)) => self.unshelve(key, shelved),
            _ if read.plan.stream.is_some() => self.open_stream(key),
            _ => self.advance(key),
        }
    }

    /// Returns whether a download has the label or the memory that it needs. If not, it waits.
    fn claim_room(&mut self, key: ReadKey, Claimed { total_bytes, .. }: Claimed) -> bool {
        let reads = &mut self.reads;
        let Some(Read { plan, seat, .. }) = reads.table.get(&key).map(Box::as_ref) else {
            return false;
        };
        match plan.destination() {
            Some(to) if *reads.labels.entry(to.label.clone()).or_insert(key) == key => return true,
            Some(_) => drop(reads.parked.insert(key)),
            None if total_bytes <= LEAF_BYTES as u64 || seat.holds(total_bytes) => return true,
            None => reads.wait_for_memory(key, total_bytes),
        }
        false
    }

    fn drop_download(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        if read.download.take().is_some() {
            read.plan.destination().map(|destination| self.reads.labels.remove(&destination.label));
            self.reads.leave_room(key);
            self.reads.note_room();
        }
    }

    fn recheck(&mut self, key: ReadKey, rechecked: Rechecked) {
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.done.is_some()) else {
            return;
        };
        let Some(download) = &mut read.download else { return };
        match rechecked {
            Rechecked::Partly(recheck) => {
                let scratch = self.runtime.scratch();
                self.step(key, move || recheck.step(&scratch), |cx, key, it| cx.recheck(key, it));
            }
            Rechecked::Intact(sink) => download.go_on_with(sink),
            Rechecked::Changed => {
                tracing::debug!("a partial file is not as it was left; fetching it again")
            }
        }
    }

    /// Acts on the first page that was accepted.
    fn fetch(&mut self, key: ReadKey) {
        let frame_bytes = self.reads.frame_bytes as u64;
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let limit = read.limit(frame_bytes).unwrap_or(0);
        let (Some(asked), Some(download)) = (&mut read.asked, &mut read.download) else { return };
        let (Some(accepted), Some(sink)) = (asked.accepted.take(), &download.sink) else { return };
        let Accepted { head, origin, .. } = *accepted;
        if head.is_whole() {
            let frame = Frame { bytes: FrameBytes::Whole(head.body), frontier: Vec::new() };
            let checked = sink.checker().check(frame);
            self.withdraw(key, Some(origin));
            return self.take_checked(key, checked.map(|checked| vec![checked]));
        }
        (asked.is_fetching, download.received, download.limit) = (true, sink.offset(), limit);
        download.checker = Some(sink.checker());
        let (offset, frontier) = (sink.offset(), sink.frontier().to_vec());
        let order = Order::Fetch { read: asked.id, origin, head, offset, frontier, limit };
        self.runtime.order(order);
        self.report_progress(key);
        self.feed_from_replica(key);
    }

    fn write_frames(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let label = read.plan.destination().map(|destination| destination.label.clone());
        let Some(download) = &mut read.download else { return };
        if let Some(label) =
            label.as_ref().filter(|_| std::mem::take(&mut download.has_stale_checkpoint))
        {
            read.is_busy = true;
            self.remove_checkpoint(label);
            return self.when_durable(move |cx| cx.after_step(key, (), |_, _, ()| {}));
        }
        let Some(mut sink) = download.sink.take() else {
            download.checked.clear();
            return self.advance(key);
        };
        let count = (Scratch::BYTES / self.reads.frame_bytes).clamp(1, download.checked.len());
        let frames: Vec<Checked> = download.checked.drain(..count).collect();
        let (total_bytes, scratch) = (download.message.total_bytes, self.runtime.scratch());
        let is_overdue = self.now - download.synced_at >= CHECKPOINT_INTERVAL;
        let syncs_now = is_overdue || read.plan.stream.is_some();
        let sync_from = if syncs_now { 0 } else { download.synced + CHECKPOINT_BYTES };
        let generation = download.generation.filter(|_| read.disturbances < MAX_DISTURBANCES);
        let write = move || {
            if generation.is_some() && generation != sink.generation() {
                return (sink, Ok(Step::Disturbed));
            }
            let step = sink.absorb(frames, &scratch).and_then(|()| match sink.offset() {
                offset if offset == total_bytes => Ok(Step::Finished(sink.finish()?)),
                offset if offset >= sync_from => Ok(Step::Going(sink.sync()?, sink.generation())),
                _ => Ok(Step::Going(None, sink.generation())),
            });
            (sink, step)
        };
        // One leaf into memory is less work than a trip to another thread.
        if label.is_none() && total_bytes <= LEAF_BYTES as u64 {
            self.after_step(key, write(), |cx, key, it| cx.take_step(key, it));
        } else {
            self.step(key, write, |cx, key, it| cx.take_step(key, it));
        }
    }

    fn take_step(&mut self, key: ReadKey, (sink, step): (Box<Sink>, Result<Step>)) {
        self.reads.note_movement(self.now, key, true);
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let label = read.plan.destination().map(|destination| destination.label.clone());
        let is_wanted = read.done.is_some();
        let Some(download) = &mut read.download else { return };
        download.written = sink.offset();
        let (is_stream, filled_bytes) = (read.plan.stream.is_some(), sink.filled_bytes());
        match step {
            Ok(Step::Disturbed) => {
                read.disturbances += 1;
                self.restart_read(key);
            }
            Ok(Step::Going(place, generation)) => {
                (download.sink, download.generation) = (Some(sink), generation);
                if is_stream {
                    download.recorded = download.written;
                    self.give_piece(key, filled_bytes, place);
                } else if let Some(place) = place {
                    self.record_place(key, place);
                }
                self.report_progress(key);
                self.raise_limit(key);
            }
            Ok(Step::Finished(Fetched { jam, .. }))
                if read.plan.owner.is_some() && jam.len() > LEAF_BYTES =>
            {
                (read.download, read.is_whole, read.value) = (None, true, Some(jam));
                self.stop_inquiry(key);
                self.withdraw(key, None);
            }
            Ok(Step::Finished(fetched)) => {
                let fetched = Fetched { header: read.vouched.take(), ..fetched };
                if is_stream {
                    self.give_piece(key, filled_bytes, None);
                } else if let Some(label) = label.filter(|_| is_wanted) {
                    self.finish_checkpoint_once_used(key, label, fetched.file_bytes);
                }
                self.end_read(key, Ok(fetched), None);
            }
            Err(failure) => self.fail(key, failure),
        }
    }

    fn record_place(&mut self, key: ReadKey, place: Place) {
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.keeps_progress) else {
            return;
        };
        let (Some(destination), Some(download)) = (read.plan.destination(), &mut read.download)
        else {
            return;
        };
        let (offset, message) = (place.offset(), download.message);
        (download.synced, download.synced_at) = (offset, self.now);
        let checkpoint =
            Checkpoint::new(&read.plan.source, download.vouched.clone(), destination.form, place);
        let label = destination.label.clone();
        self.put_checkpoint(label, checkpoint);
        self.when_durable(move |cx| {
            let download = cx.reads.table.get_mut(&key).and_then(|read| read.download.as_mut());
            if let Some(download) = download.filter(|download| download.message == message) {
                download.recorded = offset.min(download.synced);
                cx.raise_limit(key);
            }
        });
    }

    /// Saves what a read that is over has not recorded, then forgets it.
    fn retire(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let is_kept = read.keeps_progress && read.plan.destination().is_some();
        let unsaved =
            read.download.as_mut().filter(|download| is_kept && download.written > download.synced);
        if let Some(sink) = unsaved.and_then(|download| download.sink.take()) {
            return self.step(
                key,
                move || sink.sync(),
                |cx, key, place: Result<_>| {
                    place.into_iter().flatten().for_each(|place| cx.record_place(key, place));
                },
            );
        }
        self.drop_download(key);
        self.reads.leave_room(key);
        self.take_off_shelf(key);
        self.reads.table.remove(&key);
    }

    fn report_progress(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.done.is_some()) else {
            return;
        };
        read.is_waiting = false;
        let (Some(asker), Some(download)) = (read.plan.watcher(), &read.download) else { return };
        let ready = download.sink.as_ref().map_or(0, |sink| sink.ready_bytes());
        let progress =
            Reply::Progress { done: download.written, total: download.message.total_bytes, ready };
        self.runtime.reply(&asker, progress);
    }

    /// Runs a job for a read, which takes no other step meanwhile.
    pub(super) fn step<T: Send + 'static>(
        &mut self,
        key: ReadKey,
        work: impl FnOnce() -> T + Send + 'static,
        then: fn(&mut ReadCx, ReadKey, T),
    ) {
        if let Some(read) = self.reads.table.get_mut(&key) {
            read.is_busy = true;
            self.work(work, move |cx, result| cx.after_step(key, result, then));
        }
    }

    fn after_step<T>(&mut self, key: ReadKey, result: T, then: fn(&mut ReadCx, ReadKey, T)) {
        if let Some(read) = self.reads.table.get_mut(&key) {
            read.is_busy = false;
            then(self, key, result);
            self.advance(key);
        }
    }
}

impl Download {
    /// Where the next frame starts, if it may be fetched now.
    pub(super) fn due_offset(&self) -> Option<u64> {
        Some(self.received).filter(|&offset| offset < self.limit.min(self.message.total_bytes))
    }

    /// Takes a sink that holds some of the message already.
    pub(super) fn go_on_with(&mut self, sink: Box<Sink>) {
        let offset = sink.offset();
        (self.written, self.synced, self.recorded) = (offset, offset, offset);
        (self.sink, self.has_stale_checkpoint) = (Some(sink), false);
    }

    pub(super) fn receive(&mut self, frame: Frame, bytes: u64) {
        self.received += bytes;
        self.unchecked.push_back(frame);
    }
}

impl Read {
    /// The offset below which the driver may start frames.
    fn limit(&self, frame_bytes: u64) -> Option<u64> {
        let download = self.download.as_ref()?;
        let base = self.plan.destination().map_or(download.written, |destination| {
            let recorded = download.recorded + MAX_UNRECORDED_BYTES.max(frame_bytes);
            download.written.min(recorded).min(destination.pace.unwrap_or(u64::MAX))
        });
        // Rounded down, since a frame that starts below the limit is fetched whole.
        Some((base + ahead_bytes(frame_bytes)) / frame_bytes * frame_bytes)
    }
}

pub(super) fn ahead_bytes(frame_bytes: u64) -> u64 {
    AHEAD_BYTES.max(2 * frame_bytes)
}
