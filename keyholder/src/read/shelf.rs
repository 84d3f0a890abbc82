//! Keeping on disk what a read into memory had got, while another has that memory.

use std::io;

use mesa_wire::lockstep::Hash;

use super::sink::{Claimed, Sink};
use super::{Progress, ReadCx, ReadKey};
use crate::disk::{Bytes, scratch_file};
use crate::error::damaged;
use crate::runtime::Context;

/// What does not fit is fetched again.
pub(super) const MAX_SHELVED_BYTES: u64 = 256 << 20;
/// Less is not worth a descriptor.
const MIN_SHELVED_BYTES: u64 = 2 << 20;

pub(super) struct Shelved {
    jam: Bytes,
    hash: Hash,
    /// The download that the jam is the start of, unless it is whole.
    partial: Option<(Claimed, Box<Sink>)>,
}

impl Shelved {
    pub(super) fn whole(jam: Bytes, hash: Hash) -> Self {
        Self { jam, hash, partial: None }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.jam.length
    }

    pub(super) fn is_start_of(&self, message: Claimed) -> bool {
        self.partial.as_ref().is_some_and(|(of, _)| *of == message)
    }

    fn read(&self, capacity: u64) -> io::Result<Vec<u8>> {
        let mut jam = Vec::with_capacity(capacity as usize);
        self.jam.pieces().try_for_each(|piece| piece.map(|(_, bytes)| jam.extend(bytes)))?;
        if blake3::hash(&jam) == self.hash { Ok(jam) } else { Err(damaged("a shelved download")) }
    }
}

impl ReadCx<'_> {
    /// Frees the memory of a read that is evicted, and has no job out.
    pub(super) fn shelve(&mut self, key: ReadKey) {
        let read = &mut self.reads.table[key];
        let (jam, partial) = match std::mem::replace(&mut read.progress, Progress::Nothing) {
            Progress::Whole(jam) => {
                read.progress = Progress::Whole(None);
                (jam, None)
            }
            Progress::Downloading(download) => download
                .sink
                .map(|mut sink| (sink.swap_jam(Vec::new()), (download.message, sink)))
                .unzip(),
            Progress::Nothing => (None, None),
        };
        let (holder, jam) = (read.plan.holder(), jam.unwrap_or_default());
        let bytes = jam.len() as u64;
        if bytes < MIN_SHELVED_BYTES || !self.reads.shelf.admits(self.now, holder, bytes) {
            return self.after_shelving(key, None);
        }
        let (disk, serial) = (self.runtime.disk(), self.runtime.next_serial());
        let write = move || {
            let file = scratch_file(&*disk, serial).ok()?;
            file.write_at(0, &jam).ok()?;
            let hash = blake3::hash(&jam).into();
            Some(Shelved { jam: Bytes::of_file(file, bytes), hash, partial })
        };
        self.step(key, write, |cx, key, it| cx.after_shelving(key, it));
    }

    pub(super) fn put_on_shelf(&mut self, key: ReadKey, shelved: Shelved) {
        self.take_off_shelf(key);
        let read = &mut self.reads.table[key];
        self.reads.shelf.add(self.now, read.plan.holder(), shelved.bytes());
        read.shelved = Some(Box::new(shelved));
    }

    pub(super) fn take_off_shelf(&mut self, key: ReadKey) -> Option<Box<Shelved>> {
        let read = &mut self.reads.table[key];
        let shelved = read.shelved.take()?;
        self.reads.shelf.remove(read.plan.holder(), shelved.bytes());
        Some(shelved)
    }

    /// Reads it back, for a read that has memory again. What cannot be read is fetched again.
    pub(super) fn unshelve(&mut self, key: ReadKey, shelved: Box<Shelved>) {
        let load = move || {
            let total_bytes = shelved.partial.as_ref().map(|(message, _)| message.total_bytes);
            (shelved.read(total_bytes.unwrap_or(shelved.bytes())), shelved.partial)
        };
        self.step(key, load, |cx, key, (jam, partial)| {
            let progress = &mut cx.reads.table[key].progress;
            match (jam, partial) {
                (Ok(jam), Some((_, mut sink))) => {
                    sink.swap_jam(jam);
                    progress.download().go_on_with(sink);
                }
                (Ok(jam), None) => *progress = Progress::Whole(Some(jam)),
                (Err(error), partial) => {
                    tracing::warn!("fetching a value again, as the pier lost its part: {error}");
                    if partial.is_none() {
                        cx.after_shelving(key, None);
                    }
                }
            }
        });
    }

    fn after_shelving(&mut self, key: ReadKey, shelved: Option<Shelved>) {
        self.reads.leave_room(key);
        shelved.into_iter().for_each(|shelved| self.put_on_shelf(key, shelved));
        let read = &mut self.reads.table[key];
        if read.shelved.as_ref().is_none_or(|shelved| shelved.partial.is_some()) {
            read.progress = Progress::Nothing;
        }
        self.restart_read(key);
        self.defer(move |cx| cx.advance(key));
    }
}
