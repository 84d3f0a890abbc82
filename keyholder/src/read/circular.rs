//! A file of any length, seen through a ring in a short one.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::disk::DiskFile;

/// Keeps only the latest bytes that were written, and nothing durably.
#[derive(Debug)]
pub(super) struct CircularFile {
    pub(super) ring: Arc<dyn DiskFile>,
    pub(super) bytes: u64,
}

impl CircularFile {
    /// For each unbroken part of a transfer, its place in the ring and in the buffer.
    fn parts(&self, offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let (start, at) = (done, (offset + done as u64) % self.bytes);
            done = length.min(start + (self.bytes - at) as usize);
            (start < done).then_some((at, start..done))
        })
    }
}

impl DiskFile for CircularFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes)
    }

    fn generation(&self) -> io::Result<u128> {
        Ok(0)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.parts(offset, buffer.len())
            .try_for_each(|(at, part)| self.ring.read_at(at, &mut buffer[part]))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.parts(offset, bytes.len())
            .try_for_each(|(at, part)| self.ring.write_at(at, &bytes[part]))
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
