//! Turning a jam, as it arrives, into a file that is written once and in aligned pieces.

use std::io;
use std::sync::Arc;

use mesa_arena::{ALIGNMENT, Arena};
use mesa_wire::stream;

use super::layout::Layout;
use crate::disk::DiskFile;
use crate::error::{Failure, Result, disk_failure};
use crate::store::JamSource;

/// Bytes shifted between one prefetch and the next.
const SHIFT_STEP_BYTES: usize = 1024;

pub(super) struct FileOutput {
    file: Arc<dyn DiskFile>,
    /// `None` until the start of the jam has told it.
    layout: Option<Layout>,
    /// How much of the file is written, which is a whole number of pages until the end.
    written_bytes: u64,
    /// What follows that and does not fill a page.
    remainder: Vec<u8>,
    /// The jam's latest byte, which holds the start of the file's next.
    last_jam_byte: u8,
}

/// A [`FileOutput`] while a job has lent it a buffer.
pub(super) struct Staging<'a> {
    output: &'a mut FileOutput,
    buffer: Arena,
    filled: usize,
}

impl FileOutput {
    pub(super) fn new(file: Arc<dyn DiskFile>, layout: Option<Layout>) -> Self {
        Self { file, layout, written_bytes: 0, remainder: Vec::new(), last_jam_byte: 0 }
    }

    /// Goes on with a file that should hold what the first `jam_bytes` of the jam do.
    pub(super) fn resume(
        file: Arc<dyn DiskFile>,
        layout: Layout,
        jam_bytes: u64,
        last_jam_byte: u8,
    ) -> io::Result<Self> {
        let file_bytes = layout.bytes_within(jam_bytes);
        let mut remainder = vec![0; file_bytes as usize % ALIGNMENT];
        let written_bytes = file_bytes - remainder.len() as u64;
        file.read_at(written_bytes, &mut remainder)?;
        // Nothing vouches for what follows, and it could show through the value's trailing zeros.
        file.resize(file_bytes)?;
        Ok(Self { file, layout: Some(layout), written_bytes, remainder, last_jam_byte })
    }

    pub(super) fn generation(&self) -> Option<u128> {
        self.file.generation().ok()
    }

    pub(super) fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// How much of the file a sync leaves written.
    pub(super) fn filled_bytes(&self) -> u64 {
        self.written_bytes + self.remainder.len() as u64
    }

    pub(super) fn file(&self) -> Arc<dyn DiskFile> {
        self.file.clone()
    }

    /// Reads back the jam from `offset`, of which the file holds the first `jam_bytes`.
    pub(super) fn read_jam(
        &self,
        offset: u64,
        out: &mut [u8],
        spare: &mut [u8],
        jam_bytes: u64,
    ) -> io::Result<()> {
        let layout = self.layout.as_ref().ok_or(io::ErrorKind::InvalidData)?;
        JamSource::new(
            layout.opening(),
            self.file.clone(),
            layout.bytes_within(jam_bytes),
            jam_bytes,
        )
        .read(offset, out, spare)?;
        let ends = offset + out.len() as u64 == jam_bytes && layout.shift() > 0;
        if let Some(last) = out.last_mut().filter(|_| ends) {
            *last |= self.last_jam_byte & u8::MAX << layout.shift();
        }
        Ok(())
    }

    pub(super) fn stage(&mut self, mut buffer: Arena) -> Staging<'_> {
        let filled = self.remainder.len();
        buffer.bytes_mut()[..filled].copy_from_slice(&self.remainder);
        Staging { output: self, buffer, filled }
    }

    /// Writes all that it has been given, and returns what resuming there would need.
    pub(super) fn write_out(&self) -> Result<Option<(Layout, u8)>> {
        self.file.write_at(self.written_bytes, &self.remainder).map_err(unwritable)?;
        Ok(self.layout.clone().map(|layout| (layout, self.last_jam_byte)))
    }

    /// Makes all that it has been given durable.
    pub(super) fn sync(&self) -> Result<()> {
        self.write_out()?;
        self.file.sync().map_err(unwritable)
    }

    /// Gives the file its full length and syncs it. Returns that length.
    pub(super) fn finish(&mut self, jam_bytes: u64) -> Result<u64> {
        let layout = self
            .layout
            .as_ref()
            .filter(|layout| layout.bytes_within(jam_bytes) == layout.data_bytes());
        let cut_short =
            || failure!(NotAFile, "the value's jam ends before its data does; read it with --jam");
        let file_bytes = layout.ok_or_else(cut_short)?.file_bytes;
        self.file.resize(file_bytes).map_err(unwritable)?;
        self.sync()?;
        Ok(file_bytes)
    }
}

impl Staging<'_> {
    /// Takes the bytes of the jam at `offset`, which follow the last that it was given.
    pub(super) fn push(&mut self, offset: u64, jam: &[u8]) -> Result<()> {
        if offset == 0 {
            self.start(jam)?;
        }
        let Some(layout) = self.output.layout.clone() else { return Ok(()) };
        let end = layout.bytes_within(offset + jam.len() as u64);
        let mut next = layout.bytes_within(offset);
        let last_jam_byte = self.output.last_jam_byte;
        while next < end {
            let out = self.room((end - next) as usize)?;
            // A file's byte straddles two of the jam's, so the ends of a piece are done singly.
            let count = match layout
                .jam_offset(next)
                .checked_sub(offset)
                .map(|start| &jam[start as usize..])
            {
                Some(input) if layout.shift() == 0 => {
                    out.copy_from_slice(&input[..out.len()]);
                    out.len()
                }
                Some(input) if input.len() > 1 => {
                    let count = out.len().min(input.len() - 1).min(SHIFT_STEP_BYTES);
                    mesa_arena::prefetch_after(input, 0, count);
                    mesa_arena::prefetch_after(out, 0, count);
                    stream::shift_out(&input[..=count], layout.shift(), &mut out[..count]);
                    count
                }
                input => {
                    let pair = input.map_or([last_jam_byte, jam[0]], |input| [input[0], 0]);
                    stream::shift_out(&pair, layout.shift(), &mut out[..1]);
                    1
                }
            };
            next += count as u64;
            if next == layout.data_bytes() {
                out[count - 1] &= layout.last_byte_mask();
            }
            self.filled += count;
        }
        self.output.last_jam_byte = jam.last().copied().unwrap_or(last_jam_byte);
        Ok(())
    }

    /// Writes every whole page, and keeps the rest for next time.
    pub(super) fn flush(&mut self) -> Result<()> {
        let whole = self.filled - self.filled % ALIGNMENT;
        let (pages, rest) = self.buffer.bytes()[..self.filled].split_at(whole);
        self.output.file.write_at(self.output.written_bytes, pages).map_err(unwritable)?;
        self.output.written_bytes += whole as u64;
        rest.clone_into(&mut self.output.remainder);
        self.buffer.bytes_mut().copy_within(whole..self.filled, 0);
        self.filled -= whole;
        Ok(())
    }

    fn start(&mut self, jam: &[u8]) -> Result<()> {
        if self.output.layout.is_none() {
            let (layout, known) = Layout::parse(jam)?;
            self.room(known.len())?.copy_from_slice(&known);
            self.filled += known.len();
            self.output.layout = Some(layout);
        }
        // Whatever was in the file would otherwise show through the value's trailing zeros.
        self.output.file.resize(0).map_err(unwritable)
    }

    /// Free space in the buffer: `wanted` bytes, or as many as are left.
    fn room(&mut self, wanted: usize) -> Result<&mut [u8]> {
        if self.filled == self.buffer.bytes().len() {
            self.flush()?;
        }
        let room = &mut self.buffer.bytes_mut()[self.filled..];
        let length = wanted.min(room.len());
        Ok(&mut room[..length])
    }
}

pub(super) fn unwritable(error: io::Error) -> Failure {
    disk_failure("write the download", &error)
}

#[cfg(test)]
mod tests {
    use mesa_wire::{Atom, Noun};

    use super::*;
    use crate::disk::MemoryFile;
    use crate::runtime::Scratch;

    #[test]
    fn a_file_comes_out_whole_at_every_shift_and_resumes_at_every_cut() {
        let mut rng = fastrand::Rng::with_seed(5);
        let scratch = Scratch::default();
        for round in 0..200 {
            let mut data = vec![0; rng.usize(70_000..80_000)];
            rng.fill(&mut data);
            *data.last_mut().unwrap() = 1 << (round % 8);
            data.resize(data.len() + rng.usize(..3), 0);
            let media_type = Noun::list([rng.u64(..) >> rng.u32(..64)]);
            let length = (data.len() as u64).into();
            let jam =
                Noun::tuple(["mime".into(), media_type, length, Atom::from_bytes(&data).into()])
                    .jam();
            let cut = if round % 3 == 0 { jam.len() - 1 } else { rng.usize(66_000..jam.len()) };

            let file = Arc::new(MemoryFile::new(vec![0xff; 90_000]));
            let mut output = FileOutput::new(file.clone(), None);
            let mut staging = output.stage(scratch.take());
            staging.push(0, &jam[..cut]).and_then(|()| staging.flush()).unwrap();
            let (layout, last_byte) = output.write_out().unwrap().unwrap();

            let mut output =
                FileOutput::resume(file.clone(), layout, cut as u64, last_byte).unwrap();
            let mut read_back = vec![0; cut];
            output.read_jam(0, &mut read_back, scratch.take().bytes_mut(), cut as u64).unwrap();
            assert!(read_back == jam[..cut]);
            let mut staging = output.stage(scratch.take());
            staging.push(cut as u64, &jam[cut..]).and_then(|()| staging.flush()).unwrap();
            assert_eq!(output.finish(jam.len() as u64).unwrap(), data.len() as u64);

            let mut written = vec![0; file.size().unwrap() as usize];
            file.read_at(0, &mut written).unwrap();
            assert!(written == data);
        }
    }
}
