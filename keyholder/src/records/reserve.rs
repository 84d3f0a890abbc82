//! Space that is set aside, so that a full disk still takes the changes that free some.

use std::io::{self, ErrorKind};

use crate::disk::Disk;
use crate::error::is_lack_of_space;

pub(crate) const RESERVE_FILE: &str = "reserve";
/// A commit copies each page that it changes, so the reserve grows with the database.
const MIN_RESERVE_BYTES: u64 = 1 << 20;
const MAX_RESERVE_BYTES: u64 = 32 << 20;
const DATABASE_PARTS: u64 = 8;
const STEP_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Reserve {
    held_bytes: u64,
    is_short: bool,
}

impl Reserve {
    pub(super) fn is_short(&self) -> bool {
        self.is_short
    }

    /// Sets aside what a database of this size needs, or as much of that as there is.
    pub(super) fn fill(&mut self, disk: &dyn Disk, database_bytes: u64) -> io::Result<()> {
        let wanted = (database_bytes / DATABASE_PARTS).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES);
        let is_due = self.held_bytes < wanted;
        let mut grow = || {
            let file = match disk.open(RESERVE_FILE) {
                Err(error) if error.kind() == ErrorKind::NotFound => disk.create(RESERVE_FILE)?,
                file => file?,
            };
            while self.held_bytes < wanted {
                file.allocate(self.held_bytes, STEP_BYTES)?;
                self.held_bytes += STEP_BYTES;
            }
            Ok(())
        };
        let grown: io::Result<()> = if is_due { grow() } else { Ok(()) };
        self.is_short = grown.as_ref().is_err_and(is_lack_of_space);
        grown
    }

    /// Frees it all, and returns whether there was any.
    pub(super) fn spend(&mut self, disk: &dyn Disk) -> bool {
        self.held_bytes = 0;
        disk.open(RESERVE_FILE)
            .is_ok_and(|file| file.size().is_ok_and(|bytes| bytes > 0) && file.resize(0).is_ok())
    }
}
