//! One simulated file: what a reader sees of it, and what would survive a power cut.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

const PAGE_BYTES: usize = 4096;
const ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

#[derive(Default)]
pub(super) struct Inode {
    pub(super) live: Image,
    pub(super) durable: Image,
    pub(super) generation: u128,
    /// The pages in which the two images may differ.
    dirty: BTreeSet<u64>,
    /// The pages that take up space.
    allocated: BTreeSet<u64>,
}

/// A file's bytes. Pages of zeros take no memory, and clones share the others.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Image {
    size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE_BYTES]>>,
}

impl Inode {
    pub(super) fn synced(image: Image) -> Self {
        let allocated = image.pages.keys().copied().collect();
        Self { live: image.clone(), durable: image, allocated, ..Self::default() }
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        self.generation += 1;
        self.live.write(offset, bytes);
        self.dirty.extend(spans(offset, bytes.len()).map(|(page, ..)| page));
        self.allocated.extend(spans(offset, bytes.len()).map(|(page, ..)| page));
    }

    pub(super) fn used_bytes(&self) -> u64 {
        (self.allocated.len() * PAGE_BYTES) as u64
    }

    pub(super) fn bytes_added_by(&self, offset: u64, length: usize) -> u64 {
        let new = spans(offset, length).filter(|(page, ..)| !self.allocated.contains(page));
        (new.count() * PAGE_BYTES) as u64
    }

    pub(super) fn resize(&mut self, size: u64) {
        self.generation += 1;
        self.dirty.extend(self.live.pages.range(size / PAGE_BYTES as u64..).map(|(page, _)| page));
        self.live.resize(size);
        self.allocated.split_off(&size.div_ceil(PAGE_BYTES as u64));
    }

    /// Makes durable the length and each changed page for which `reaches_disk` says so.
    pub(super) fn write_back(&mut self, mut reaches_disk: impl FnMut() -> bool) {
        for page in std::mem::take(&mut self.dirty).into_iter().filter(|_| reaches_disk()) {
            match self.live.pages.get(&page) {
                Some(bytes) => self.durable.pages.insert(page, bytes.clone()),
                None => self.durable.pages.remove(&page),
            };
        }
        self.durable.resize(if reaches_disk() { self.live.size } else { self.durable.size });
    }

    /// Drops the cache, which has no dirty pages.
    pub(super) fn evict(&mut self) {
        let size = self.live.size;
        self.revert();
        self.live.resize(size);
    }

    /// Forgets whatever is not durable.
    pub(super) fn revert(&mut self) {
        self.live = self.durable.clone();
    }
}

impl Image {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut image = Self::default();
        image.write(0, bytes);
        image
    }

    /// Zeros and then a one, which is a large file that costs nothing to hold.
    pub(crate) fn sparse(size: u64) -> Self {
        let mut image = Self::default();
        image.write(size - 1, &[1]);
        image
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size as usize];
        self.read(0, &mut bytes);
        bytes
    }

    /// How many bytes the two have in common before they first differ.
    pub(crate) fn common_prefix(&self, other: &Self) -> u64 {
        let size = self.size.min(other.size);
        let mut pages = 0..size.div_ceil(PAGE_BYTES as u64);
        let Some(page) = pages.find(|&page| self.page(page) != other.page(page)) else {
            return size;
        };
        let same = self.page(page).iter().zip(other.page(page)).take_while(|(a, b)| a == b);
        size.min(page * PAGE_BYTES as u64 + same.count() as u64)
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (page, in_page, in_buffer) in spans(offset, buffer.len()) {
            buffer[in_buffer].copy_from_slice(&self.page(page)[in_page]);
        }
    }

    fn page(&self, page: u64) -> &[u8; PAGE_BYTES] {
        self.pages.get(&page).map_or(&ZEROS, |bytes| bytes)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (page, in_page, in_bytes) in spans(offset, bytes.len()) {
            let mut content = *self.page(page);
            content[in_page].copy_from_slice(&bytes[in_bytes]);
            if content == ZEROS {
                self.pages.remove(&page);
            } else {
                self.pages.insert(page, Arc::new(content));
            }
            self.size = self.size.max(offset + bytes.len() as u64);
        }
    }

    fn resize(&mut self, size: u64) {
        self.pages.split_off(&size.div_ceil(PAGE_BYTES as u64));
        self.write(size, &ZEROS[..(size.next_multiple_of(PAGE_BYTES as u64) - size) as usize]);
        self.size = size;
    }
}

/// Cuts a range of a file at page edges: each page, the range in it, and that in the whole.
fn spans(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let start = (position % PAGE_BYTES as u64) as usize;
        let count = (PAGE_BYTES - start).min(length - done);
        done += count;
        (count > 0)
            .then(|| (position / PAGE_BYTES as u64, start..start + count, done - count..done))
    })
}
