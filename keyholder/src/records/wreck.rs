//! Reading what is left in a database file that redb refuses, by its published file format 3.
//!
//! Nothing here is believed: each record has a checksum of its own.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::tree::{LAST_BATCH_KEY, TABLE_NAME};
use crate::disk::DiskFile;

const PAGE_BYTES: u64 = 4096;
const HEADER_BYTES: usize = 320;
/// Offsets in the header.
const FLAGS: usize = 9;
const REGION_HEADER_PAGES: usize = 16;
const REGION_DATA_PAGES: usize = 20;
const COMMIT_ROOTS: [usize; 2] = [72, 200];
/// Offsets in a table's definition.
const TABLE_ENTRIES: usize = 1;
const TABLE_ROOT: usize = 10;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// A page of 64 MiB, which no record comes near.
const MAX_ORDER: u64 = 14;

pub(super) struct Wreck {
    file: Arc<dyn DiskFile>,
    header: [u8; HEADER_BYTES],
    root: u64,
    /// How many entries its table should have, and the number of its last batch.
    pub(super) entries: u64,
    pub(super) last: Option<u64>,
}

type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> io::Result<()>;

impl Wreck {
    /// Gives nothing if the way to its table is gone.
    pub(super) fn open(file: Arc<dyn DiskFile>) -> Option<Self> {
        let mut header = [0; HEADER_BYTES];
        file.read_at(0, &mut header).ok()?;
        let root = number(&header, COMMIT_ROOTS[usize::from(header[FLAGS] & 1)], 8)?;
        let mut wreck = Self { file, header, root, entries: 0, last: None };
        let table = wreck.find(TABLE_NAME.as_bytes())?;
        wreck.entries = number(&table, TABLE_ENTRIES, 8)?;
        wreck.root = number(&table, TABLE_ROOT, 8)?;
        wreck.last = wreck.find(LAST_BATCH_KEY).and_then(|last| number(&last, 0, 8));
        Some(wreck)
    }

    /// Shows `visit` each entry that can be reached. Only its errors stop the walk.
    pub(super) fn walk(&self, visit: Visit<'_>) -> io::Result<()> {
        let (mut due, mut seen) = (vec![self.root], BTreeSet::new());
        while let Some(next) = due.pop() {
            let Some(page) = seen.insert(next).then(|| self.page(next)).flatten() else { continue };
            let count = number(&page, 2, 2).unwrap_or(0) as usize;
            match page[0] {
                BRANCH => {
                    let children = (0..=count).rev().map(|at| 8 + 16 * (count + 1) + 8 * at);
                    due.extend(children.filter_map(|offset| number(&page, offset, 8)));
                }
                // The ends of all the keys come first, and then those of the values.
                LEAF => {
                    let start = 4 + 8 * count;
                    let end = |at: usize| number(&page, 4 + 4 * at, 4).map(|end| end as usize);
                    let item =
                        |at: usize| page.get(at.checked_sub(1).map_or(Some(start), end)?..end(at)?);
                    for (key, value) in (0..count).filter_map(|at| item(at).zip(item(count + at))) {
                        visit(key, value)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The value of the lowest key, if that is the given one.
    fn find(&self, wanted: &[u8]) -> Option<Vec<u8>> {
        let mut found = None;
        _ = self.walk(&mut |key, value| {
            found = (key == wanted).then(|| value.to_vec());
            Err(io::ErrorKind::Interrupted.into())
        });
        found
    }

    fn page(&self, page: u64) -> Option<Zeroizing<Vec<u8>>> {
        let order = Some(page >> 59).filter(|&order| order <= MAX_ORDER)?;
        let (index, region) = (page & 0xf_ffff >> order, page >> 20 & 0xf_ffff);
        let header_pages = number(&self.header, REGION_HEADER_PAGES, 4)?;
        let region_pages = header_pages + number(&self.header, REGION_DATA_PAGES, 4)?;
        let first = 1 + region * region_pages + header_pages + (index << order);
        let mut bytes = Zeroizing::new(vec![0; (PAGE_BYTES << order) as usize]);
        let offset =
            first.checked_mul(PAGE_BYTES).filter(|&at| Some(at) < self.file.size().ok())?;
        self.file.read_at(offset, &mut bytes).ok().map(|()| bytes)
    }
}

fn number(bytes: &[u8], offset: usize, width: usize) -> Option<u64> {
    let digits = bytes.get(offset..)?.get(..width)?;
    Some(digits.iter().rfold(0, |number, &digit| number << 8 | u64::from(digit)))
}
