//! A log in front of the database. A commit of the database syncs half a dozen scattered pages,
//! where an entry here syncs one, and every plea waits for two commits.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::{Batch, CHECKSUM_BYTES, checksum};
use crate::disk::{Disk, DiskFile};

const FILE: &str = "journal";
/// The file is written in full when it is made, so that syncing an entry changes no metadata.
const FILE_BYTES: usize = 256 << 10;
/// Each entry starts a page, so that a torn write cannot damage the one before.
const PAGE_BYTES: usize = 4096;
const LENGTH_BYTES: usize = 4;

pub(super) struct Journal {
    file: Arc<dyn DiskFile>,
    /// Where the next entry goes.
    end: usize,
}

impl Journal {
    pub(super) fn open(disk: &dyn Disk) -> io::Result<Self> {
        let file = match disk.open(FILE) {
            Ok(file) if file.size()? == FILE_BYTES as u64 => file,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {
                let file = disk.create(FILE)?;
                file.write_at(0, &vec![0; FILE_BYTES])?;
                file
            }
        };
        file.sync()?;
        disk.sync_names("")?;
        Ok(Self { file, end: FILE_BYTES })
    }

    /// The numbered batches that follow number `last`, in order. It then counts as full, so that the
    /// database takes these in durably before any is overwritten.
    pub(super) fn recover(&mut self, mut last: u64) -> io::Result<Vec<(u64, Batch)>> {
        self.end = FILE_BYTES;
        let mut bytes = Zeroizing::new(vec![0; FILE_BYTES]);
        self.file.read_at(0, &mut bytes)?;
        let (mut batches, mut offset) = (Vec::new(), 0);
        while let Some((number, batch, length)) = decode(&bytes[offset..]) {
            if number == last + 1 {
                batches.push((number, batch));
                last = number;
            }
            offset += length.next_multiple_of(PAGE_BYTES);
        }
        // After a failed sync, what can be read may not be on the disk.
        if !batches.is_empty() {
            self.file.write_at(0, &bytes[..offset])?;
            self.file.sync()?;
        }
        Ok(batches)
    }

    /// Makes a batch durable, and returns whether there was room.
    pub(super) fn append(&mut self, number: u64, batch: &Batch) -> io::Result<bool> {
        let size = postcard::ser_flavors::Size::default();
        let body_bytes =
            postcard::serialize_with_flavor(&(number, batch), size).map_err(io::Error::other)?;
        let entry_bytes = (LENGTH_BYTES + body_bytes + CHECKSUM_BYTES).next_multiple_of(PAGE_BYTES);
        if entry_bytes > FILE_BYTES - self.end {
            return Ok(false);
        }
        let mut entry = Zeroizing::new(vec![0; entry_bytes]);
        let (length, rest) = entry.split_at_mut(LENGTH_BYTES);
        let (body, rest) = rest.split_at_mut(body_bytes);
        length.copy_from_slice(&(body_bytes as u32).to_le_bytes());
        postcard::to_slice(&(number, batch), body).map_err(io::Error::other)?;
        rest[..CHECKSUM_BYTES].copy_from_slice(&checksum(length, body));
        self.file.write_at(self.end as u64, &entry)?;
        self.file.sync()?;
        self.end += entry_bytes;
        Ok(true)
    }

    /// The database durably holds every entry, so their space is free.
    pub(super) fn rewind(&mut self) {
        self.end = 0;
    }
}

/// The entry at the start of `bytes`, and its length, if a whole one is there.
fn decode(bytes: &[u8]) -> Option<(u64, Batch, usize)> {
    let (length, rest) = bytes.split_first_chunk::<LENGTH_BYTES>()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    rest.first_chunk().filter(|stored| **stored == checksum(length, body))?;
    let (number, batch) = postcard::from_bytes(body).ok()?;
    Some((number, batch, LENGTH_BYTES + body.len() + CHECKSUM_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::MemoryFile;

    #[test]
    fn only_whole_entries_that_follow_the_database_come_back() {
        let file = Arc::new(MemoryFile::new(vec![0; FILE_BYTES]));
        let mut journal = Journal { file: file.clone(), end: 0 };
        let batch = |number: u64| Batch::from([(vec![1], Some(vec![number as u8; 5000].into()))]);
        let mut next = 1;
        while journal.append(next, &batch(next)).unwrap() {
            next += 1;
        }
        // The database takes the batch that found no room, and the next lap overwrites the first.
        journal.rewind();
        for number in next + 1..=next + 3 {
            assert!(journal.append(number, &batch(number)).unwrap());
        }
        let expected =
            |last| (next + 1..=last).map(|number| (number, batch(number))).collect::<Vec<_>>();
        assert!(journal.recover(next).unwrap() == expected(next + 3));
        assert!(journal.recover(next + 3).unwrap().is_empty());
        file.write_at(5 * PAGE_BYTES as u64, &[0; 512]).unwrap();
        assert!(journal.recover(next).unwrap() == expected(next + 2));
    }
}
