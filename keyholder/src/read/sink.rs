//! Where a download's verified bytes go, and finding them there again. All of this runs in jobs.

use std::io;
use std::sync::Arc;

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::SaveForm;
use mesa_serf_proto::pipe::{BLOCK_BYTES, Head, Topic};
use mesa_wire::lockstep::{Hash, Prefix};
use serde::{Deserialize, Serialize};

use super::checker::{Checked, Checker};
use super::file_output::{FileOutput, unwritable};
use super::layout::Layout;
use crate::crypto::{Cipher, Pass};
use crate::disk::DiskFile;
use crate::error::Result;
use crate::runtime::Scratch;

/// How much of a partial file one job hashes again.
const RECHECK_STEP_BYTES: u64 = 32 << 20;

/// An authenticated message. Its total is only a claim until the last leaf verifies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Claimed {
    pub(super) root: Hash,
    pub(super) total_bytes: u64,
}

pub(super) struct Sink {
    message: Claimed,
    cipher: Option<Cipher>,
    prefix: Prefix,
    frontier: Vec<Hash>,
    output: Output,
}

enum Output {
    Memory(Vec<u8>),
    File(FileOutput),
}

/// A place in a download that is synced to its file: O(log n) hashes, and no data.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Position {
    prefix: Prefix,
    frontier: Vec<Hash>,
    layout: Layout,
    last_jam_byte: u8,
}

/// A position that is written, and that no record may claim yet.
pub(super) struct Unsynced {
    position: Position,
    file: Arc<dyn DiskFile>,
}

/// A partial file that is being hashed again, since anything may have happened to it.
pub(super) struct Recheck {
    sink: Sink,
    seen: Prefix,
}

pub(super) enum Rechecked {
    Partly(Box<Recheck>),
    Intact(Box<Sink>),
    Changed,
}

/// A download's result.
#[derive(Default)]
pub(crate) struct Fetched {
    /// The jam, if it was read into memory.
    pub(crate) jam: Vec<u8>,
    /// The length of the file, if it was read into one.
    pub(crate) file_bytes: u64,
    /// What vouches for it, if it was read to be a bundle.
    pub(super) header: Option<Box<Header>>,
    /// The comet's keys, if it was an attestation.
    pub(crate) attested: Option<Box<Pass>>,
}

impl Claimed {
    /// The claim, with what vouches for it in its first page.
    pub(super) fn header(self, topic: &Topic, head: &Head) -> Header {
        let Self { root, total_bytes } = self;
        Header { topic: topic.clone(), total_bytes, root, authenticator: head.authenticator }
    }

    fn jam_bytes(&self, cipher: Option<&Cipher>) -> u64 {
        self.total_bytes - u64::from(cipher.is_some())
    }
}

impl Position {
    pub(super) fn offset(&self) -> u64 {
        self.prefix.bytes()
    }
}

impl Unsynced {
    pub(super) fn sync(self) -> Result<Position> {
        self.file.sync().map(|()| self.position).map_err(unwritable)
    }
}

impl Sink {
    /// A sink at the start of a message. `proof` is the frontier there.
    pub(super) fn new(
        message: Claimed,
        cipher: Option<Cipher>,
        proof: Vec<Hash>,
        file: Option<(Arc<dyn DiskFile>, SaveForm)>,
    ) -> Self {
        let output = match file {
            None => Output::Memory(Vec::new()),
            Some((file, form)) => {
                let layout = (form == SaveForm::Jam)
                    .then(|| Layout::whole(message.jam_bytes(cipher.as_ref())));
                Output::File(FileOutput::new(file, layout))
            }
        };
        Self { message, cipher, prefix: Prefix::default(), frontier: proof, output }
    }

    pub(super) fn offset(&self) -> u64 {
        self.prefix.bytes()
    }

    pub(super) fn frontier(&self) -> &[Hash] {
        &self.frontier
    }

    /// How much of the file a host may read.
    pub(super) fn ready_bytes(&self) -> u64 {
        match &self.output {
            Output::Memory(_) => 0,
            Output::File(output) => output.written_bytes(),
        }
    }

    /// How much of the file a sync leaves written.
    pub(super) fn filled_bytes(&self) -> u64 {
        if let Output::File(output) = &self.output { output.filled_bytes() } else { 0 }
    }

    /// Exchanges what it holds in memory for `other`.
    pub(super) fn swap_jam(&mut self, other: Vec<u8>) -> Vec<u8> {
        if let Output::Memory(jam) = &mut self.output {
            std::mem::replace(jam, other)
        } else {
            other
        }
    }

    /// Goes on from `place`, with no look at what its file holds before that.
    pub(super) fn skip_to(&mut self, place: Position) -> io::Result<()> {
        let Output::File(output) = &mut self.output else { return Ok(()) };
        let Position { prefix, frontier, layout, last_jam_byte } = place;
        *output = FileOutput::resume(output.file(), layout, prefix.bytes(), last_jam_byte)?;
        (self.prefix, self.frontier) = (prefix, frontier);
        Ok(())
    }

    /// A checker for the frames that follow those that it has taken.
    pub(super) fn checker(&self) -> Checker {
        Checker { message: self.message, cipher: self.cipher.clone(), prefix: self.prefix.clone() }
    }

    /// A number that changes whenever its file is written to.
    pub(super) fn generation(&self) -> Option<u128> {
        if let Output::File(output) = &self.output { output.generation() } else { None }
    }

    /// Writes the next frames.
    pub(super) fn absorb(&mut self, mut frames: Vec<Checked>, scratch: &Scratch) -> Result<()> {
        let mut pieces = frames.iter().map(Checked::jam);
        match &mut self.output {
            Output::Memory(jam) => {
                jam.reserve_exact(self.message.total_bytes as usize - jam.len());
                pieces.for_each(|(_, bytes)| jam.extend_from_slice(bytes));
            }
            Output::File(output) => {
                let mut staging = output.stage(scratch.take());
                pieces.try_for_each(|(offset, bytes)| staging.push(offset, bytes))?;
                staging.flush()?;
            }
        }
        if let Some(last) = frames.pop() {
            (self.prefix, self.frontier) = last.into_hashes();
        }
        Ok(())
    }

    /// Writes all that it has, if it has a file. It may go on while that is synced.
    pub(super) fn write_out(&self) -> Result<Option<Unsynced>> {
        let Output::File(output) = &self.output else { return Ok(None) };
        let (prefix, frontier) = (self.prefix.clone(), self.frontier.clone());
        Ok(output.write_out()?.map(|(layout, last_jam_byte)| Unsynced {
            position: Position { prefix, frontier, layout, last_jam_byte },
            file: output.file(),
        }))
    }

    pub(super) fn sync(&self) -> Result<Option<Position>> {
        self.write_out()?.map(Unsynced::sync).transpose()
    }

    pub(super) fn finish(&mut self) -> Result<Fetched> {
        Ok(match &mut self.output {
            Output::Memory(jam) => Fetched { jam: std::mem::take(jam), ..Fetched::default() },
            Output::File(output) => Fetched {
                file_bytes: output.finish(self.message.jam_bytes(self.cipher.as_ref()))?,
                ..Fetched::default()
            },
        })
    }
}

impl Recheck {
    pub(super) fn start(
        message: Claimed,
        cipher: Option<Cipher>,
        place: Position,
        file: Arc<dyn DiskFile>,
    ) -> Rechecked {
        let Position { prefix, frontier, layout, last_jam_byte } = place;
        let resume = |()| FileOutput::resume(file.clone(), layout, prefix.bytes(), last_jam_byte);
        let Ok(output) = file.forget_cache().and_then(resume) else {
            return Rechecked::Changed;
        };
        let sink = Sink { message, cipher, prefix, frontier, output: Output::File(output) };
        Rechecked::Partly(Box::new(Self { sink, seen: Prefix::default() }))
    }

    /// Rebuilds some more of the message from the file, and at the end compares the hashes.
    pub(super) fn step(mut self: Box<Self>, scratch: &Scratch) -> Rechecked {
        let Output::File(output) = &self.sink.output else { return Rechecked::Changed };
        let (mut buffer, mut spare) = (scratch.take(), scratch.take());
        let end = self.sink.offset();
        let step_end = end.min(self.seen.bytes() + RECHECK_STEP_BYTES);
        while self.seen.bytes() < step_end {
            let offset = self.seen.bytes();
            let piece =
                &mut buffer.bytes_mut()[..(step_end - offset).min(BLOCK_BYTES as u64) as usize];
            if output.read_jam(offset, piece, spare.bytes_mut(), end).is_err() {
                return Rechecked::Changed;
            }
            if let Some(cipher) = &self.sink.cipher {
                cipher.apply(offset, piece);
            }
            self.seen.extend(piece);
        }
        match step_end == end {
            false => Rechecked::Partly(self),
            true if self.seen.matches(&self.sink.prefix) => Rechecked::Intact(Box::new(self.sink)),
            true => Rechecked::Changed,
        }
    }
}
