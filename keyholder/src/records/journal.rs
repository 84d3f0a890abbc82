//! A log in front of the database. A commit of the database syncs a dozen scattered pages, where an
//! entry here syncs one, and every plea waits for two commits.
//!
//! Each entry goes to the same place in two files. The twin is written only once the first is
//! synced, so the start of an entry there shows that the entry was once whole.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use mesa_serf_proto::host::Finding;
use zeroize::Zeroizing;

use super::{Batch, CHECKSUM_BYTES, checksum};
use crate::disk::{Disk, DiskFile};
use crate::error::{finding, is_damage};

pub(super) const FILES: [&str; 2] = ["journal", "journal-twin"];
/// A file is written in full when it is made, so that syncing an entry changes no metadata.
const FILE_BYTES: usize = 256 << 10;
/// Each entry starts a page, so that a torn write cannot damage the one before.
const PAGE_BYTES: usize = 4096;
const LENGTH_BYTES: usize = 4;
/// Every page starts with a mark that says whether an entry starts there. An entry can hold a
/// peer's bytes, and without the mark those could pass for an entry once it is half overwritten.
const STARTS_ENTRY: u8 = 1;
const PAYLOAD_BYTES: usize = PAGE_BYTES - 1;

pub(super) struct Journal {
    files: [Arc<dyn DiskFile>; 2],
    /// Where the next entry goes.
    end: usize,
    is_twin_synced: bool,
}

/// What the two files hold after one batch.
pub(super) struct Tail {
    /// By number. The files may hold an entry whole, or only broken.
    entries: BTreeMap<u64, Found>,
    last: u64,
    /// Whether each file is there, at its full length.
    is_intact: [bool; 2],
}

#[derive(Default)]
struct Found {
    /// Its offset and its pages.
    whole: Option<(usize, Zeroizing<Vec<u8>>)>,
    /// What it says, which only a whole one vouches for.
    batch: Option<Batch>,
    is_whole_in: [bool; 2],
    starts_in_twin: bool,
}

impl Journal {
    /// Makes both files afresh, with no entries.
    pub(super) fn create(disk: &dyn Disk) -> io::Result<()> {
        let tail = Tail { entries: BTreeMap::new(), last: 0, is_intact: [false; 2] };
        Self::open(disk, &tail).map(drop)
    }

    /// Goes on from a tail that [has no loss](Tail::is_complete), giving each file what it lacks.
    pub(super) fn open(disk: &dyn Disk, tail: &Tail) -> io::Result<Self> {
        let entries = || tail.entries.values().filter_map(|it| Some((it, it.whole.as_ref()?)));
        let open = |side: usize| -> io::Result<Arc<dyn DiskFile>> {
            let (name, is_intact) = (FILES[side], tail.is_intact[side]);
            let file = if is_intact { disk.open(name)? } else { disk.create(name)? };
            let lacking = entries().filter(|(found, _)| !is_intact || !found.is_whole_in[side]);
            let lacking: Vec<_> = lacking.map(|(_, whole)| whole).collect();
            if !is_intact {
                file.write_at(0, &vec![0; FILE_BYTES])?;
            }
            lacking.iter().try_for_each(|(offset, pages)| file.write_at(*offset as u64, pages))?;
            if !is_intact || !lacking.is_empty() {
                file.sync()?;
                disk.sync_names("")?;
            }
            Ok(file)
        };
        let end = entries().next_back().map_or(0, |(_, (offset, pages))| offset + pages.len());
        Ok(Self { files: [open(0)?, open(1)?], end, is_twin_synced: true })
    }

    /// Makes a batch durable, and returns whether there was room. Once there was none, or a write
    /// has failed, there is none until it is [rewound](Self::rewind).
    pub(super) fn append(&mut self, number: u64, batch: &Batch) -> io::Result<bool> {
        let start = std::mem::replace(&mut self.end, FILE_BYTES);
        let size = postcard::ser_flavors::Size::default();
        let body_bytes =
            postcard::serialize_with_flavor(&(number, batch), size).map_err(io::Error::other)?;
        if page_count(body_bytes) * PAGE_BYTES > FILE_BYTES - start {
            return Ok(false);
        }
        let mut entry = Zeroizing::new(vec![0; page_count(body_bytes) * PAYLOAD_BYTES]);
        let (length, rest) = entry.split_at_mut(LENGTH_BYTES);
        let (body, rest) = rest.split_at_mut(body_bytes);
        length.copy_from_slice(&(body_bytes as u32).to_le_bytes());
        postcard::to_slice(&(number, batch), body).map_err(io::Error::other)?;
        rest[..CHECKSUM_BYTES].copy_from_slice(&checksum(length, body));
        let mut pages = Zeroizing::new(vec![0; page_count(body_bytes) * PAGE_BYTES]);
        pages[0] = STARTS_ENTRY;
        for (page, payload) in pages.chunks_mut(PAGE_BYTES).zip(entry.chunks(PAYLOAD_BYTES)) {
            page[1..].copy_from_slice(payload);
        }
        let [first, twin] = &self.files;
        first.write_at(start as u64, &pages)?;
        first.sync()?;
        twin.write_at(start as u64, &pages)?;
        (self.end, self.is_twin_synced) = (start + pages.len(), false);
        Ok(true)
    }

    /// No plea waits for this: the twin matters only if the first file is damaged as well.
    pub(super) fn sync_twin(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_twin_synced, true) {
            self.files[1].sync().inspect_err(|_| self.close())?;
        }
        Ok(())
    }

    /// Takes no more entries, so that the next batch goes to the database with all before it.
    pub(super) fn close(&mut self) {
        self.end = FILE_BYTES;
    }

    /// The database durably holds every entry, so their space is free.
    pub(super) fn rewind(&mut self) {
        (self.end, self.is_twin_synced) = (0, true);
    }
}

impl Tail {
    /// Reads what follows batch `last`, as it is on the disk. Nothing is written.
    pub(super) fn read(disk: &dyn Disk, last: u64) -> io::Result<Self> {
        let mut tail = Self { entries: BTreeMap::new(), last, is_intact: [false; 2] };
        for (side, name) in FILES.into_iter().enumerate() {
            let bytes = match read_file(disk, name) {
                Err(error) if is_damage(&error) => continue,
                bytes => bytes?,
            };
            tail.is_intact[side] = bytes.len() == FILE_BYTES;
            tail.scan(side, &bytes[..bytes.len().min(FILE_BYTES)]);
        }
        // A crash can tear only the newest entry, and then before the twin has any of it.
        if let Some(newest) = tail.entries.last_entry()
            && newest.get().whole.is_none()
            && !newest.get().starts_in_twin
            && tail.is_intact[1]
        {
            newest.remove();
        }
        Ok(tail)
    }

    /// The number of the checkpoint that the entries at the start of the files follow.
    pub(super) fn lap(disk: &dyn Disk) -> io::Result<Option<u64>> {
        let entries = Self::read(disk, 0)?.entries.into_iter();
        let mut firsts =
            entries.filter(|(_, it)| it.whole.as_ref().is_some_and(|(at, _)| *at == 0));
        Ok(firsts.next_back().map(|(number, _)| number - 1))
    }

    /// Whether every batch that was ever committed after the given one is here.
    pub(super) fn is_complete(&self) -> bool {
        self.missing_batches() == 0 && self.entries.values().all(|found| found.whole.is_some())
    }

    /// How many cannot be read at all. With neither file intact, there may have been any number.
    pub(super) fn missing_batches(&self) -> u64 {
        let readable = self.entries.values().filter(|found| found.batch.is_some()).count() as u64;
        (self.last() - self.last - readable).max(u64::from(self.is_intact == [false; 2]))
    }

    pub(super) fn last(&self) -> u64 {
        self.entries.last_key_value().map_or(self.last, |(&number, _)| number)
    }

    /// Each batch that can be read, in order, and whether its entry is whole.
    pub(super) fn batches(&self) -> impl Iterator<Item = (&Batch, bool)> {
        self.entries.values().filter_map(|it| Some((it.batch.as_ref()?, it.whole.is_some())))
    }

    /// A twin that lacks an entry is not damaged, since it is synced late.
    pub(super) fn damage(&self) -> impl Iterator<Item = Finding> {
        let lacks_entry = self.entries.values().any(|found| !found.is_whole_in[0]);
        let causes = [0, 1].map(|side| match side {
            _ if !self.is_intact[side] => Some("it is missing, unreadable or of the wrong length"),
            0 if lacks_entry => Some("some of its latest changes are damaged or missing"),
            _ => None,
        });
        FILES.into_iter().zip(causes).filter_map(|(file, cause)| Some(finding(file, cause?)))
    }

    fn scan(&mut self, side: usize, bytes: &[u8]) {
        let pages = bytes.as_chunks::<PAGE_BYTES>().0;
        let mut payloads = Zeroizing::new(Vec::with_capacity(FILE_BYTES));
        pages.iter().for_each(|page| payloads.extend(&page[1..]));
        for page in (0..pages.len()).filter(|&page| pages[page][0] == STARTS_ENTRY) {
            let entry = &payloads[page * PAYLOAD_BYTES..];
            let (length, rest) = entry.split_at(LENGTH_BYTES);
            let Ok((number, _)) = postcard::take_from_bytes::<u64>(rest) else { continue };
            let body_bytes = u32::from_le_bytes(length.try_into().expect("it has four")) as usize;
            let is_whole = rest
                .split_at_checked(body_bytes)
                .is_some_and(|(body, rest)| rest.first_chunk() == Some(&checksum(length, body)));
            // A broken entry's number is believed only if it is the one that is due there.
            let is_due = || {
                let before = self.entries.get(&number.wrapping_sub(1));
                let end = before.and_then(|it| it.whole.as_ref()).map(|(at, all)| at + all.len());
                before.map_or(number == self.last + 1 && page == 0, |_| {
                    end.is_none_or(|end| end == page * PAGE_BYTES)
                })
            };
            if number <= self.last || !is_whole && !is_due() {
                continue;
            }
            let found = self.entries.entry(number).or_default();
            found.starts_in_twin |= side == 1;
            if found.whole.is_none() {
                found.batch = postcard::from_bytes::<(u64, Batch)>(rest).ok().map(|(_, it)| it);
            }
            if is_whole && found.batch.is_some() {
                let pages = pages[page..][..page_count(body_bytes)].as_flattened().to_vec();
                (found.whole, found.is_whole_in[side]) =
                    (Some((page * PAGE_BYTES, pages.into())), true);
            }
        }
    }
}

fn page_count(body_bytes: usize) -> usize {
    (LENGTH_BYTES + body_bytes + CHECKSUM_BYTES).div_ceil(PAYLOAD_BYTES)
}

/// At most one byte more than it should hold.
fn read_file(disk: &dyn Disk, name: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = disk.open(name)?;
    file.forget_cache()?;
    let mut bytes = Zeroizing::new(vec![0; file.size()?.min(FILE_BYTES as u64 + 1) as usize]);
    file.read_at(0, &mut bytes)?;
    if bytes.is_empty() { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(bytes) }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::disk::RealDisk;

    fn empty() -> (Journal, RealDisk, TempDir) {
        let pier = tempfile::tempdir().unwrap();
        let disk = RealDisk::new(pier.path().to_owned());
        Journal::create(&disk).unwrap();
        (Journal::open(&disk, &Tail::read(&disk, 0).unwrap()).unwrap(), disk, pier)
    }

    fn holding(bytes: Vec<u8>) -> Batch {
        Batch::from([(vec![1], Some(bytes.into()))])
    }

    /// The batches after `last`, unless some are lost.
    fn after(disk: &RealDisk, last: u64) -> Option<Vec<Batch>> {
        let tail = Tail::read(disk, last).unwrap();
        tail.is_complete().then(|| tail.batches().map(|(batch, _)| batch.clone()).collect())
    }

    #[test]
    fn only_whole_entries_that_follow_the_database_come_back() {
        let ((mut journal, disk, _pier), mut next) = (empty(), 1);
        let batch = |number: u64| holding(vec![number as u8; 5000]);
        while journal.append(next, &batch(next)).unwrap() {
            next += 1;
        }
        // The database takes the batch that found no room, and the next lap overwrites the first.
        journal.rewind();
        for number in next + 1..=next + 3 {
            assert!(journal.append(number, &batch(number)).unwrap());
        }
        let expected = |last| Some((next + 1..=last).map(batch).collect());
        let wipe = |side: usize, page: usize| {
            journal.files[side].write_at((page * PAGE_BYTES) as u64, &[0; 512]).unwrap();
        };
        assert!(after(&disk, next) == expected(next + 3));
        assert!(after(&disk, next + 3) == Some(Vec::new()));

        wipe(0, 5);
        assert!(after(&disk, next) == expected(next + 3), "the twin has it");
        wipe(1, 5);
        assert!(after(&disk, next).is_none(), "it was whole once");
        wipe(1, 4);
        assert!(after(&disk, next) == expected(next + 2), "it was torn");
        (0..2).for_each(|side| wipe(side, 0));
        assert!(after(&disk, next).is_none());
    }

    #[test]
    fn bytes_inside_an_old_entry_never_pass_for_a_new_one() {
        let ((mut journal, disk, _pier), mut planted) = (empty(), vec![0; 64]);
        journal.append(4, &holding(vec![6; 6])).unwrap();
        journal.files[0].read_at(0, &mut planted).unwrap();
        for padding in PAGE_BYTES - 32..PAGE_BYTES {
            journal.rewind();
            journal.append(1, &holding([&vec![0; padding][..], &planted].concat())).unwrap();
            journal.rewind();
            journal.append(3, &holding(vec![3])).unwrap();
            assert!(after(&disk, 2) == Some(vec![holding(vec![3])]));
        }
    }
}
