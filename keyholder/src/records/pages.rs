//! A database file as redb sees it.
//!
//! redb checks its pages only when it opens a file, so each page's checksum is kept from then on.
//! It also writes as it opens, so changes are held back until the file has been found sound and
//! there is something to commit.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use redb::BackendError;

use crate::disk::DiskFile;
use crate::error::damaged;

const PAGE_BYTES: usize = 4096;

#[derive(Clone, Debug)]
pub(super) struct Pages(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    file: Arc<dyn DiskFile>,
    mode: RwLock<Mode>,
    /// Zero for a page that has not been seen whole.
    checksums: Mutex<Vec<u32>>,
}

#[derive(Debug)]
enum Mode {
    Holding(Vec<Change>),
    Writing,
    Closed,
}

#[derive(Debug)]
enum Change {
    Write(u64, Vec<u8>),
    Resize(u64),
    Sync,
}

impl Pages {
    pub(super) fn holding(file: Arc<dyn DiskFile>) -> Self {
        let mode = RwLock::new(Mode::Holding(Vec::new()));
        Self(Arc::new(Shared { file, mode, checksums: Mutex::default() }))
    }

    /// Makes the changes that were held back, in their order, and lets later ones through.
    pub(super) fn release(&self) -> io::Result<()> {
        let mut mode = self.0.mode.write().unwrap_or_else(PoisonError::into_inner);
        if let Mode::Holding(changes) = &*mode {
            changes.iter().try_for_each(|change| change.make(&*self.0.file))?;
            *mode = Mode::Writing;
        }
        Ok(())
    }

    /// Cuts redb off from the file, which may then be opened afresh.
    pub(super) fn cut_off(&self) {
        *self.0.mode.write().unwrap_or_else(PoisonError::into_inner) = Mode::Closed;
    }

    pub(super) fn size(&self) -> io::Result<u64> {
        self.with_held(|held| {
            let resized = held.iter().rev().find_map(|change| match change {
                Change::Resize(size) => Some(*size),
                _ => None,
            });
            resized.map_or_else(|| self.0.file.size(), Ok)
        })
    }

    fn with_held<T>(&self, act: impl FnOnce(&[Change]) -> io::Result<T>) -> io::Result<T> {
        match &*self.0.mode.read().unwrap_or_else(PoisonError::into_inner) {
            Mode::Holding(changes) => act(changes),
            Mode::Writing => act(&[]),
            Mode::Closed => Err(ErrorKind::NotConnected.into()),
        }
    }

    fn change(
        &self,
        held: impl FnOnce() -> Change,
        direct: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
    ) -> Result<(), BackendError> {
        if matches!(*self.0.mode.read().unwrap_or_else(PoisonError::into_inner), Mode::Holding(_))
            && let Mode::Holding(changes) =
                &mut *self.0.mode.write().unwrap_or_else(PoisonError::into_inner)
        {
            changes.push(held());
            return Ok(());
        }
        Ok(self.with_held(|_| direct(&*self.0.file))?)
    }

    /// Keeps the checksums of whole pages, and returns whether they are those that it had.
    fn remember(&self, offset: u64, bytes: &[u8], is_new: bool) -> bool {
        let (first, end) = (offset as usize / PAGE_BYTES, offset as usize + bytes.len());
        let is_whole = (offset as usize | bytes.len()).is_multiple_of(PAGE_BYTES);
        let found = Vec::from_iter(bytes.chunks(PAGE_BYTES).map(|page| crc32fast::hash(page) | 1));
        let mut checksums = self.0.checksums.lock().unwrap_or_else(PoisonError::into_inner);
        let pages = checksums.len().max(end.div_ceil(PAGE_BYTES));
        checksums.resize(pages, 0);
        let known = &mut checksums[first..end.div_ceil(PAGE_BYTES)];
        if is_new {
            known.fill(0);
        }
        let agrees = |(known, found): (&mut u32, u32)| {
            *known = if *known == 0 { found } else { *known };
            *known == found
        };
        !is_whole || known.iter_mut().zip(found).all(agrees)
    }
}

impl Change {
    fn make(&self, file: &dyn DiskFile) -> io::Result<()> {
        match self {
            Self::Write(offset, bytes) => file.write_at(*offset, bytes),
            Self::Resize(size) => file.resize(*size),
            Self::Sync => file.sync(),
        }
    }

    /// Gives `out`, which was read at `offset`, the effect that this would have had on it.
    fn show(&self, offset: u64, out: &mut [u8]) {
        let within = |at: u64| at.saturating_sub(offset).min(out.len() as u64) as usize;
        match *self {
            Self::Write(at, ref bytes) => {
                let (start, end) = (within(at), within(at + bytes.len() as u64));
                if start < end {
                    let skipped = offset.saturating_sub(at) as usize;
                    out[start..end].copy_from_slice(&bytes[skipped..][..end - start]);
                }
            }
            Self::Resize(size) => {
                let end = within(size);
                out[end..].fill(0);
            }
            Self::Sync => {}
        }
    }
}

impl redb::StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let is_held = self.with_held(|held| Ok(!held.is_empty()))?;
        if is_held && offset.saturating_add(out.len() as u64) > self.size()? {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        self.with_held(|held| {
            let stored = if is_held { self.0.file.size()? } else { u64::MAX };
            let present = stored.saturating_sub(offset).min(out.len() as u64);
            let (present, beyond) = out.split_at_mut(present as usize);
            if !present.is_empty() {
                self.0.file.read_at(offset, present)?;
            }
            beyond.fill(0);
            held.iter().for_each(|change| change.show(offset, out));
            Ok(())
        })?;
        if self.remember(offset, out, false) { Ok(()) } else { Err(damaged("a page").into()) }
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut checksums = self.0.checksums.lock().unwrap_or_else(PoisonError::into_inner);
        checksums.truncate(len as usize / PAGE_BYTES);
        drop(checksums);
        self.change(|| Change::Resize(len), |file| file.resize(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|| Change::Sync, |file| file.sync())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.remember(offset, data, true);
        self.change(|| Change::Write(offset, data.to_vec()), |file| file.write_at(offset, data))
    }
}
