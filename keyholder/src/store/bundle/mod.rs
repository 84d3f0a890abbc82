//! Bundles: a message and what vouches for it, in one file.

mod evidence;
mod export;
mod import;
mod loans;

use std::io;
use std::sync::Arc;

pub(crate) use evidence::EVIDENCE_FOLDER;
pub(super) use loans::Loans;
use mesa_serf_proto::bundle::{HEADER_BYTES, Header};

use super::Message;
use crate::disk::DiskFile;
use crate::runtime::{Context, Then};
use crate::store::StoreCx;

/// The part of a bundle that follows its header, as a file of its own.
#[derive(Debug)]
pub(crate) struct Body(pub(crate) Arc<dyn DiskFile>);

const START: u64 = HEADER_BYTES as u64;

impl Body {
    /// Adds the header, last so that an unfinished file is no bundle. Returns the file's length.
    pub(crate) fn seal(&self, header: &Header) -> io::Result<u64> {
        self.0.write_at(0, &header.to_bytes())?;
        self.0.sync()?;
        self.0.size()
    }
}

impl DiskFile for Body {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.size()?.saturating_sub(START))
    }

    fn generation(&self) -> io::Result<u128> {
        self.0.generation()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(START + offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_at(START + offset, bytes)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.resize(START + size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn forget_cache(&self) -> io::Result<()> {
        self.0.forget_cache()
    }
}

impl StoreCx<'_> {
    /// Writes a bundle from `offset` of its message on, a block to a job.
    fn write_bundle(
        &mut self,
        out: Body,
        header: Header,
        message: Message,
        offset: u64,
        then: Then<io::Result<u64>>,
    ) {
        if offset == header.total_bytes {
            return self
                .runtime
                .start_job(move || out.resize(offset).and_then(|()| out.seal(&header)), then);
        }
        let copy = move || {
            let (bytes, _) = message.read_frame(offset)?;
            out.write_at(offset, &bytes)?;
            Ok((out, message, offset + bytes.len() as u64))
        };
        self.work(copy, move |cx, copied| match copied {
            Ok((out, message, offset)) => cx.write_bundle(out, header, message, offset, then),
            Err(error) => cx.runtime.answer(then, Err(error)),
        });
    }
}
