//! Keeping the files that a repair replaces.

use std::io;
use std::sync::Arc;

use mesa_serf_proto::pipe::BLOCK_BYTES;

use crate::disk::{Disk, DiskFile};
use crate::error::is_damage;

const ASIDE_FOLDER: &str = "damaged";

/// The folder of damaged originals. Each repair numbers its own, so that none replaces another's.
pub(super) struct Aside<'a> {
    disk: &'a dyn Disk,
    number: u64,
}

impl<'a> Aside<'a> {
    pub(super) fn new(disk: &'a dyn Disk) -> io::Result<Self> {
        let names = disk.list(ASIDE_FOLDER)?;
        let numbers = names.iter().filter_map(|name| name.split_once('-')?.0.parse::<u32>().ok());
        Ok(Self { disk, number: numbers.max().map_or(1, |last| u64::from(last) + 1) })
    }

    pub(super) fn take(&mut self, file: &str) -> io::Result<()> {
        if self.find(file)?.is_some() {
            // This makes the folder.
            self.disk.create(&self.name(file))?;
            self.disk.rename(file, &self.name(file))?;
            self.disk.sync_names(ASIDE_FOLDER)?;
        }
        Ok(())
    }

    /// What cannot be read is left as zeros.
    pub(super) fn copy(&mut self, file: &str) -> io::Result<()> {
        let Some(original) = self.find(file)? else { return Ok(()) };
        let (copy, size) = (self.disk.create(&self.name(file))?, original.size()?);
        for offset in (0..size).step_by(BLOCK_BYTES) {
            let mut piece = vec![0; BLOCK_BYTES.min((size - offset) as usize)];
            _ = original.read_at(offset, &mut piece);
            copy.write_at(offset, &piece)
                .inspect_err(|_| drop(self.disk.remove(&self.name(file))))?;
        }
        copy.sync()?;
        self.disk.sync_names(ASIDE_FOLDER)
    }

    fn find(&self, file: &str) -> io::Result<Option<Arc<dyn DiskFile>>> {
        match self.disk.open(file) {
            Err(error) if is_damage(&error) => Ok(None),
            found => found.map(Some),
        }
    }

    fn name(&self, file: &str) -> String {
        format!("{ASIDE_FOLDER}/{}-{}", self.number, file.replace('/', "-"))
    }
}
