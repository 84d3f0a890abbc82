//! Long strings of bytes that are read a piece at a time.

use std::io;
use std::sync::Arc;

use mesa_wire::lockstep::Hash;

use super::{Disk, DiskFile};

const PIECE_BYTES: u64 = 4 << 20;

/// Fills a buffer from an offset. It is asked only for bytes that exist.
type Fill = dyn Fn(u64, &mut [u8]) -> io::Result<()> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Bytes {
    pub(crate) length: u64,
    /// Whether they are all held in memory.
    is_held: bool,
    read: Arc<Fill>,
}

/// A file that has no name, and so goes when it is dropped. `serial` is not in use for another.
pub(crate) fn scratch_file(disk: &dyn Disk, serial: u64) -> io::Result<Arc<dyn DiskFile>> {
    // The inbox is swept at each start, so a crash between these two leaves nothing.
    let name = format!("inbox/scratch-{serial}");
    let file = disk.create(&name)?;
    disk.remove(&name).map(|()| file)
}

impl Bytes {
    pub(crate) fn new(
        length: u64,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { length, is_held: false, read: Arc::new(read) }
    }

    pub(crate) fn held(bytes: Vec<u8>) -> Self {
        let length = bytes.len() as u64;
        let read = move |offset: u64, out: &mut [u8]| {
            out.copy_from_slice(&bytes[offset as usize..][..out.len()]);
            Ok(())
        };
        Self { is_held: true, ..Self::new(length, read) }
    }

    pub(crate) fn of_file(file: Arc<dyn DiskFile>, length: u64) -> Self {
        Self::new(length, move |offset, out| file.read_at(offset, out))
    }

    pub(crate) fn is_held(&self) -> bool {
        self.is_held
    }

    /// All but the first `count`.
    pub(crate) fn skip(self, count: u64) -> Self {
        Self::new(self.length.saturating_sub(count), move |at, out| (self.read)(at + count, out))
    }

    /// Up to `length` bytes from `offset`.
    pub(crate) fn get(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.length.saturating_sub(offset).min(length) as usize];
        if !bytes.is_empty() {
            (self.read)(offset, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// Each piece in turn, with its offset.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = io::Result<(u64, Vec<u8>)>> {
        let offsets = (0..self.length).step_by(PIECE_BYTES as usize);
        offsets.map(|offset| Ok((offset, self.get(offset, PIECE_BYTES)?)))
    }

    pub(crate) fn hash(&self) -> io::Result<Hash> {
        let mut hasher = blake3::Hasher::new();
        self.pieces().try_for_each(|piece| piece.map(|(_, bytes)| _ = hasher.update(&bytes)))?;
        Ok(hasher.finalize().into())
    }

    pub(crate) fn write_to(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.pieces().try_for_each(|piece| piece.and_then(|(at, bytes)| file.write_at(at, &bytes)))
    }
}
