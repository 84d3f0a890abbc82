//! Reading every file that the records name, a few blocks at a time.

use std::io;

use mesa_serf_proto::bundle::{HEADER_BYTES, Header};
use mesa_serf_proto::host::Finding;
use mesa_wire::lockstep::Hash;

use super::Stored;
use crate::disk::Disk;
use crate::error::{damaged, is_damage, unreadable_file};
use crate::runtime::Continuation;

const PIECE_BYTES: u64 = 1 << 20;

/// A file in the pier, and what vouches for it.
pub(crate) struct Holding {
    pub(crate) file: String,
    /// What it is, for people.
    pub(crate) what: String,
    pub(super) expected: Expected,
    /// Has its owner go on without it.
    pub(crate) give_up: Continuation,
}

pub(super) enum Expected {
    Message(Stored),
    /// A pier of format 1 kept no hash of a peer's message.
    Jam {
        bytes: u64,
        digest: Option<Hash>,
    },
    Bundle,
}

pub(crate) struct Audit {
    /// The last is being read, and has been up to `offset`.
    due: Vec<Holding>,
    offset: u64,
    hasher: Box<blake3::Hasher>,
    finished_bytes: u64,
    pub(crate) total_bytes: u64,
    pub(crate) failed: Vec<(Holding, Finding)>,
}

impl Holding {
    /// Gives nothing for a value that is kept in its record.
    pub(crate) fn of_stored(stored: Stored, what: String, give_up: Continuation) -> Option<Self> {
        Some(Self { file: stored.file_name()?, what, expected: Expected::Message(stored), give_up })
    }

    pub(crate) fn of_jam(
        file: String,
        (bytes, digest): (u64, Option<Hash>),
        what: String,
        give_up: Continuation,
    ) -> Self {
        Self { file, what, expected: Expected::Jam { bytes, digest }, give_up }
    }

    fn bytes(&self) -> u64 {
        match &self.expected {
            Expected::Message(stored) => stored.jam_bytes(),
            Expected::Jam { bytes, .. } => *bytes,
            Expected::Bundle => 0,
        }
    }
}

impl Audit {
    pub(crate) fn new(mut due: Vec<Holding>) -> Self {
        due.reverse();
        let (total_bytes, hasher) = (due.iter().map(Holding::bytes).sum(), Box::default());
        Self { due, offset: 0, hasher, finished_bytes: 0, total_bytes, failed: Vec::new() }
    }

    pub(crate) fn done_bytes(&self) -> u64 {
        self.finished_bytes + self.due.last().map_or(0, |holding| holding.bytes().min(self.offset))
    }

    /// Reads some more, and returns whether there was any. An error says nothing of any file.
    pub(crate) fn step(&mut self, disk: &dyn Disk) -> io::Result<bool> {
        let Some(holding) = self.due.pop() else { return Ok(false) };
        match self.read_on(disk, &holding) {
            Ok(false) => {
                self.due.push(holding);
                return Ok(true);
            }
            Ok(true) => self.finished_bytes += holding.bytes(),
            Err(error) if is_damage(&error) => {
                self.finished_bytes += holding.bytes();
                let damage = unreadable_file(&holding.file, &holding.what, &error);
                self.failed.push((holding, damage));
            }
            Err(error) => return Err(error),
        }
        self.offset = 0;
        self.hasher.reset();
        Ok(true)
    }

    /// Returns whether the file has been read to its end.
    fn read_on(&mut self, disk: &dyn Disk, holding: &Holding) -> io::Result<bool> {
        let file = disk.open(&holding.file)?;
        if self.offset == 0 {
            file.forget_cache()?;
        }
        let (start, bytes, digest) = match &holding.expected {
            Expected::Message(stored) => {
                let message = stored.clone().open(disk, None)?;
                if self.offset == 0 {
                    message.first_page_body()?;
                }
                self.offset += message.read_frame(self.offset)?.0.len() as u64;
                return Ok(self.offset == message.total_bytes());
            }
            Expected::Jam { bytes, digest } => (0, *bytes, *digest),
            Expected::Bundle => {
                let mut header = vec![0; HEADER_BYTES];
                file.read_at(0, &mut header)?;
                let header = Header::parse(&header).map_err(|_| damaged("its header"))?;
                (HEADER_BYTES as u64, header.total_bytes, Some(header.root))
            }
        };
        let mut piece = vec![0; (bytes - self.offset).min(PIECE_BYTES) as usize];
        file.read_at(start + self.offset, &mut piece)?;
        self.hasher.update(&piece);
        self.offset += piece.len() as u64;
        if self.offset == bytes && digest.is_some_and(|digest| self.hasher.finalize() != digest) {
            return Err(damaged("it"));
        }
        Ok(self.offset == bytes)
    }
}
