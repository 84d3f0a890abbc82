//! Giving a host a value piece by piece, through a ring that it empties as we fill it.
//!
//! Nothing of a stream is in the pier. Each piece comes with a bookmark instead, which the host
//! hands back to go on after a restart.

use std::fs::File;
use std::sync::Arc;

use mesa_serf_proto::bundle::HEADER_BYTES;
use mesa_serf_proto::host::{Audience, Reply, SaveForm, Source, Space};
use mesa_serf_proto::pipe::BLOCK_BYTES;
use mesa_wire::lockstep::MAX_MESSAGE_BYTES;
use mesa_wire::{Atom, Path};
use zeroize::Zeroizing;

use super::circular::CircularFile;
use super::download::ahead_bytes;
use super::plan::{Destination, Purpose};
use super::sink::{Claimed, Position};
use super::{Fetched, Label, Plan, Read, ReadCx, ReadKey};
use crate::crypto::Key;
use crate::disk::DiskFile;
use crate::error::{Failure, Result, disk_failure};
use crate::runtime::{Asker, Context, Continuation};

/// A ring holds what may be fetched ahead, and besides that a header and a block of a replica.
const SLACK_BYTES: u64 = 2 * BLOCK_BYTES as u64;

pub(super) struct Stream {
    window: Arc<CircularFile>,
    /// How much of the output comes before the download's own bytes.
    lead_bytes: u64,
    /// Where the host would like to go on from.
    bookmark: Option<Atom>,
    /// The end of the last piece.
    given_bytes: u64,
    has_given: bool,
    /// What to do once the host has used more.
    blocked: Option<Continuation>,
}

impl Plan {
    fn stream_and_pace(&mut self) -> (&mut Stream, &mut u64) {
        let to = self.destination.as_deref_mut();
        to.and_then(|to| to.stream.as_mut().zip(to.pace.as_mut())).expect("it is a stream's")
    }
}

impl ReadCx<'_> {
    /// With no `form`, the output is a bundle.
    pub(crate) fn stream_for_host(
        &mut self,
        asker: Asker,
        source: Source,
        form: Option<SaveForm>,
        bookmark: Option<Atom>,
        file: File,
    ) -> Result<()> {
        let plan = self.plan_stream(&asker, source, form, bookmark, file)?;
        self.start_stream_read(asker, plan)
    }

    /// Streams a bundle of one of our own values.
    pub(crate) fn stream_own(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        bookmark: Option<Atom>,
        file: File,
    ) -> Result<()> {
        let space = match audience {
            Audience::Public => Space::Public,
            Audience::Ship(_) => Space::Private,
            Audience::Group(group) => Space::Group(group),
        };
        let source = Source { ship: self.keys.ship(), path: path.clone(), space, via: Vec::new() };
        let start = Self::then(move |cx, opened: Result<_>| {
            if !cx.runtime.is_connected(asker.host) {
                return;
            }
            let started = opened.and_then(|own| {
                let plan = cx.plan_stream(&asker, source, None, bookmark, file)?;
                cx.start_stream_read(
                    asker.clone(),
                    Plan { purpose: Purpose::Own(Box::new(own)), ..plan },
                )
            });
            started.unwrap_or_else(|failure| cx.runtime.conclude(&asker, Err(failure)));
        });
        self.store().open_for_export((audience, path), start)
    }

    fn plan_stream(
        &mut self,
        asker: &Asker,
        source: Source,
        form: Option<SaveForm>,
        bookmark: Option<Atom>,
        file: File,
    ) -> Result<Plan> {
        self.check_room_for_file(asker, &source)?;
        let bytes = ahead_bytes(self.reads.frame_bytes as u64) + SLACK_BYTES;
        let ring = self.runtime.disk().adopt(file).map_err(unwritable)?;
        let window = Arc::new(CircularFile { ring, bytes });
        let label = Label::Pier(format!("stream {}", self.reads.next_number()));
        let mut destination = Destination::new(window.clone(), form, label);
        let lead_bytes = if form.is_some() { 0 } else { HEADER_BYTES as u64 };
        let stream = Stream {
            window,
            lead_bytes,
            bookmark,
            given_bytes: 0,
            has_given: false,
            blocked: None,
        };
        (destination.pace, destination.stream) = (Some(0), Some(stream));
        Ok(Plan::to_memory(source, MAX_MESSAGE_BYTES)
            .into_file(destination)
            .for_host(asker.clone(), true))
    }

    fn start_stream_read(&mut self, asker: Asker, plan: Plan) -> Result<()> {
        let lead_bytes = plan.stream().map_or(0, |stream| stream.lead_bytes);
        let finish = Self::then(move |cx, fetched: Result<Fetched, _>| {
            let saved = fetched.map(|it| Reply::Saved { bytes: lead_bytes + it.file_bytes });
            cx.runtime.conclude(&asker, saved);
        });
        self.start_read(plan, finish).map(drop)
    }

    /// Readies the ring for a message, and moves its download to the host's bookmark if that is
    /// of the same message.
    pub(super) fn open_stream(&mut self, key: ReadKey) {
        let Some(start) = self.start_stream(key) else { return };
        let place = self.bookmarked_place(key);
        let read = &mut *self.reads.table[key];
        let download = read.progress.download();
        let mut sink = download.sink.take().expect("a new download has its sink");
        let header = read.plan.is_sealed().then(|| download.vouched.to_bytes());
        let open = move || {
            start(&header.unwrap_or_default())?;
            place.map_or(Ok(()), |place| sink.skip_to(place)).map_err(unwritable)?;
            Ok(sink)
        };
        self.step(key, open, |cx, key, opened| {
            let sink = match opened {
                Ok(sink) => sink,
                Err(failure) => return cx.fail(key, failure),
            };
            let read = &mut *cx.reads.table[key];
            let (stream, pace) = read.plan.stream_and_pace();
            let lead_bytes = if sink.offset() > 0 { stream.lead_bytes } else { 0 };
            stream.given_bytes = lead_bytes + sink.filled_bytes();
            *pace = stream.given_bytes;
            read.progress.download().go_on_with(sink);
        });
    }

    /// Gives the job that readies the ring, and puts some first bytes in it. A stream that has
    /// begun ends instead, as the host may still be reading what it would overwrite.
    pub(super) fn start_stream(
        &mut self,
        key: ReadKey,
    ) -> Option<impl FnOnce(&[u8]) -> Result<()> + use<>> {
        let (stream, _) = self.reads.table[key].plan.stream_and_pace();
        if stream.has_given {
            self.fail(
                key,
                failure!(Restarted, "the download must start again; repeat the request"),
            );
            return None;
        }
        stream.given_bytes = 0;
        let window = stream.window.clone();
        Some(move |lead: &[u8]| {
            let sized = window.ring.resize(window.bytes);
            sized.and_then(|()| window.write_at(0, lead)).map_err(unwritable)
        })
    }

    /// Tells the host that the ring holds the download's bytes up to `filled_bytes`.
    pub(super) fn give_piece(&mut self, key: ReadKey, filled_bytes: u64, place: Option<Position>) {
        let bookmark = place.and_then(|place| {
            let place = postcard::to_stdvec(&place).ok()?;
            // The last byte keeps an atom from losing any zeros.
            Some([&self.bookmark_key(key)?.mac(&place)[..], &place, &[1]].concat().into())
        });
        let Read { plan, done: Some(_), .. } = &mut *self.reads.table[key] else { return };
        let (stream, _) = plan.stream_and_pace();
        let (start, end) = (stream.given_bytes, stream.lead_bytes + filled_bytes);
        (stream.given_bytes, stream.has_given) = (end, true);
        let asker = plan.watcher().expect("a stream is a host's");
        self.runtime.reply(asker, Reply::Piece { start, end, bookmark });
    }

    /// Runs `then` once the ring has room for another block.
    pub(super) fn when_ring_has_room(&mut self, key: ReadKey, then: Continuation) {
        self.reads.table[key].plan.stream_and_pace().0.blocked = Some(then);
        self.unblock_stream(key);
    }

    pub(super) fn unblock_stream(&mut self, key: ReadKey) {
        let destination = self.reads.table[key].plan.destination.as_deref_mut();
        if let Some(Destination { stream: Some(stream), pace: Some(used_bytes), .. }) = destination
            && stream.given_bytes.saturating_sub(*used_bytes) + SLACK_BYTES <= stream.window.bytes
            && let Some(then) = stream.blocked.take()
        {
            self.runtime.defer(then);
        }
    }

    fn bookmarked_place(&self, key: ReadKey) -> Option<Position> {
        let bookmark = self.reads.table[key].plan.stream()?.bookmark.as_ref()?;
        let (mac, place) = bookmark.bytes().strip_suffix(&[1])?.split_first_chunk()?;
        self.bookmark_key(key)?.verify_mac(place, mac).then(|| postcard::from_bytes(place).ok())?
    }

    /// Only this ship can make a bookmark, and it fits only one form of one message.
    fn bookmark_key(&self, key: ReadKey) -> Option<Key> {
        let read = &self.reads.table[key];
        let Claimed { root, total_bytes } = read.download()?.message;
        let is_jam = read.plan.destination.as_ref()?.form == SaveForm::Jam;
        let mut hasher =
            Zeroizing::new(blake3::Hasher::new_derive_key("mesa keyholder: bookmark, version 1"));
        hasher.update(&self.keys.identity().ring.to_bytes()).update(&root);
        hasher
            .update(&total_bytes.to_le_bytes())
            .update(&[is_jam, read.plan.is_sealed()].map(u8::from));
        Some(Key::from_bytes(hasher.finalize().into()))
    }
}

fn unwritable(error: std::io::Error) -> Failure {
    disk_failure("write to the stream's file", &error)
}
