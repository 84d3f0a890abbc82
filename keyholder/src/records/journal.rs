//! A log in front of the database. A commit of the database syncs half a dozen scattered pages,
//! where an entry here syncs one, and every plea waits for two commits.

use std::io;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::{Batch, CHECKSUM_BYTES, checksum};
use crate::disk::{Disk, DiskFile};
use crate::error::damaged;

const FILE: &str = "journal";
/// The file is written in full when it is made, so that syncing an entry changes no metadata.
const FILE_BYTES: usize = 256 << 10;
/// Each entry starts a page, so that a torn write cannot damage the one before.
const PAGE_BYTES: usize = 4096;
const LENGTH_BYTES: usize = 4;

/// Every page starts with a mark that says whether an entry starts there. An entry can hold a
/// peer's bytes, and without the mark those could pass for an entry once it is half overwritten.
const STARTS_ENTRY: u8 = 1;
const PAYLOAD_BYTES: usize = PAGE_BYTES - 1;

pub(super) struct Journal {
    file: Arc<dyn DiskFile>,
    /// Where the next entry goes.
    end: usize,
}

impl Journal {
    /// Makes an empty one. That comes before the database, so a database without one is damaged.
    pub(super) fn create(disk: &dyn Disk) -> io::Result<()> {
        let file = disk.create(FILE)?;
        file.write_at(0, &vec![0; FILE_BYTES])?;
        file.sync()?;
        disk.sync_names("")
    }

    pub(super) fn open(disk: &dyn Disk) -> io::Result<Self> {
        let file = disk.open(FILE)?;
        if file.size()? != FILE_BYTES as u64 {
            return Err(lost_changes());
        }
        Ok(Self { file, end: FILE_BYTES })
    }

    /// The numbered batches that follow number `last`, in order. It then counts as full, so that the
    /// database takes these in durably before any is overwritten.
    pub(super) fn recover(&mut self, last: u64) -> io::Result<Vec<(u64, Batch)>> {
        self.end = FILE_BYTES;
        let mut bytes = Zeroizing::new(vec![0; FILE_BYTES]);
        self.file.read_at(0, &mut bytes)?;
        let pages = bytes.as_chunks::<PAGE_BYTES>().0;
        let mut payloads = Zeroizing::new(Vec::with_capacity(FILE_BYTES));
        pages.iter().for_each(|page| payloads.extend(&page[1..]));

        let starts = (0..pages.len()).filter(|&page| pages[page][0] == STARTS_ENTRY);
        let entries = starts.filter_map(|page| decode(&payloads[page * PAYLOAD_BYTES..]));
        let batches: Vec<_> = entries.filter(|(number, _)| *number > last).collect();
        // A crash can tear only the newest entry.
        if !batches.iter().zip(last + 1..).all(|((number, _), due)| *number == due) {
            return Err(lost_changes());
        }
        // After a failed sync, what can be read may not be on the disk.
        if !batches.is_empty() {
            self.file.write_at(0, &bytes)?;
            self.file.sync()?;
        }
        Ok(batches)
    }

    /// Makes a batch durable, and returns whether there was room.
    pub(super) fn append(&mut self, number: u64, batch: &Batch) -> io::Result<bool> {
        let size = postcard::ser_flavors::Size::default();
        let body_bytes =
            postcard::serialize_with_flavor(&(number, batch), size).map_err(io::Error::other)?;
        let page_count = (LENGTH_BYTES + body_bytes + CHECKSUM_BYTES).div_ceil(PAYLOAD_BYTES);
        if page_count * PAGE_BYTES > FILE_BYTES - self.end {
            return Ok(false);
        }
        let mut entry = Zeroizing::new(vec![0; page_count * PAYLOAD_BYTES]);
        let (length, rest) = entry.split_at_mut(LENGTH_BYTES);
        let (body, rest) = rest.split_at_mut(body_bytes);
        length.copy_from_slice(&(body_bytes as u32).to_le_bytes());
        postcard::to_slice(&(number, batch), body).map_err(io::Error::other)?;
        rest[..CHECKSUM_BYTES].copy_from_slice(&checksum(length, body));

        let mut pages = Zeroizing::new(vec![0; page_count * PAGE_BYTES]);
        pages[0] = STARTS_ENTRY;
        for (page, payload) in pages.chunks_mut(PAGE_BYTES).zip(entry.chunks(PAYLOAD_BYTES)) {
            page[1..].copy_from_slice(payload);
        }
        self.file.write_at(self.end as u64, &pages)?;
        self.file.sync()?;
        self.end += pages.len();
        Ok(true)
    }

    /// The database durably holds every entry, so their space is free.
    pub(super) fn rewind(&mut self) {
        self.end = 0;
    }
}

/// The entry at the start of `bytes`, if a whole one is there.
fn decode(bytes: &[u8]) -> Option<(u64, Batch)> {
    let (length, rest) = bytes.split_first_chunk::<LENGTH_BYTES>()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    rest.first_chunk().filter(|stored| **stored == checksum(length, body))?;
    postcard::from_bytes(body).ok()
}

fn lost_changes() -> io::Error {
    damaged("the pier's journal, which holds its latest changes,")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::MemoryFile;

    fn empty() -> Journal {
        Journal { file: Arc::new(MemoryFile::new(vec![0; FILE_BYTES])), end: 0 }
    }

    fn holding(bytes: Vec<u8>) -> Batch {
        Batch::from([(vec![1], Some(bytes.into()))])
    }

    #[test]
    fn only_whole_entries_that_follow_the_database_come_back() {
        let (mut journal, batch) = (empty(), |number: u64| holding(vec![number as u8; 5000]));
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
        journal.file.write_at(5 * PAGE_BYTES as u64, &[0; 512]).unwrap();
        assert!(journal.recover(next).unwrap() == expected(next + 2));

        journal.file.write_at(PAGE_BYTES as u64, &[0; 512]).unwrap();
        assert_eq!(journal.recover(next).unwrap_err().kind(), io::ErrorKind::InvalidData);
    }

    #[test]
    fn bytes_inside_an_old_entry_never_pass_for_a_new_one() {
        let (mut other, mut planted) = (empty(), vec![0; 64]);
        other.append(4, &holding(vec![6; 6])).unwrap();
        other.file.read_at(0, &mut planted).unwrap();
        for padding in PAGE_BYTES - 32..PAGE_BYTES {
            let mut journal = empty();
            journal.append(1, &holding([&vec![0; padding][..], &planted].concat())).unwrap();
            journal.rewind();
            journal.append(3, &holding(vec![3])).unwrap();
            assert!(journal.recover(2).unwrap() == [(3, holding(vec![3]))]);
        }
    }
}
