//! One copy of the records: a redb database with one table.

use std::io;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition};
use zeroize::Zeroizing;

use super::pages::Pages;
use super::{Batch, Entry};
use crate::disk::{Disk, DiskFile};
use crate::error::damaged;

pub(super) const TABLE_NAME: &str = "records";
/// The key of the number of the last batch. No kind of record is zero.
pub(super) const LAST_BATCH_KEY: &[u8] = &[0];
/// A copy has this name until it is whole, so a crash never leaves half of one.
pub(super) const DRAFT_FILE: &str = "records.new";
const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new(TABLE_NAME);
const CACHE_BYTES: usize = 2 << 20;

pub(super) struct Tree {
    redb: redb::Database,
    pages: Pages,
    last: AtomicU64,
}

/// A tree as it was at one moment.
pub(super) struct View {
    table: redb::ReadOnlyTable<&'static [u8], &'static [u8]>,
    pub(super) last: u64,
}

/// A change in the making.
pub(super) struct Edit<'a>(redb::Table<'a, &'static [u8], &'static [u8]>);

impl Tree {
    /// Checks every page as it is on the disk. Nothing is written before the first edit.
    pub(super) fn open(disk: &dyn Disk, name: &str) -> io::Result<Self> {
        let file = disk.open(name)?;
        file.forget_cache()?;
        // An empty file would pass for a new database.
        if file.size()? == 0 {
            return Err(damaged("its length"));
        }
        let tree = Self::attach(file)?;
        tree.last.store(tree.view()?.last, Ordering::Relaxed);
        Ok(tree)
    }

    /// An empty one, in an empty file.
    pub(super) fn create(file: Arc<dyn DiskFile>) -> io::Result<Self> {
        let tree = Self::attach(file)?;
        tree.edit(0, |_| Ok(()))?;
        Ok(tree)
    }

    pub(super) fn last(&self) -> u64 {
        self.last.load(Ordering::Relaxed)
    }

    pub(super) fn file_bytes(&self) -> io::Result<u64> {
        self.pages.size()
    }

    pub(super) fn view(&self) -> io::Result<View> {
        let table = self.redb.begin_read().map_err(to_io)?.open_table(TABLE).map_err(to_io)?;
        let number = table.get(LAST_BATCH_KEY).map_err(to_io)?;
        let number = number.and_then(|bytes| bytes.value().try_into().ok());
        Ok(View { last: number.map(u64::from_le_bytes).ok_or_else(|| damaged("it"))?, table })
    }

    /// Makes all of a change durable, as the batch with this number, or none of it.
    pub(super) fn edit<T>(
        &self,
        number: u64,
        change: impl FnOnce(&mut Edit<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.pages.release()?;
        let transaction = self.redb.begin_write().map_err(to_io)?;
        let mut edit = Edit(transaction.open_table(TABLE).map_err(to_io)?);
        edit.put(LAST_BATCH_KEY, &number.to_le_bytes())?;
        let outcome = change(&mut edit)?;
        drop(edit);
        transaction.commit().map_err(to_io)?;
        self.last.store(number, Ordering::Relaxed);
        Ok(outcome)
    }

    /// After a failure nothing more may be read or written through it, by any thread.
    pub(super) fn cut_off(&self) {
        self.pages.cut_off();
    }

    fn attach(file: Arc<dyn DiskFile>) -> io::Result<Self> {
        let pages = Pages::holding(file);
        let mut builder = redb::Builder::new();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        let redb = builder.create_with_backend(pages.clone()).map_err(to_io)?;
        Ok(Self { redb, pages, last: AtomicU64::new(0) })
    }
}

impl View {
    pub(super) fn get(&self, key: &[u8]) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.table.get(key).map_err(to_io)?.map(|value| value.value().to_vec().into()))
    }

    pub(super) fn range(
        &self,
        keys: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> io::Result<impl Iterator<Item = io::Result<Entry>>> {
        Ok(self.table.range(keys).map_err(to_io)?.map(|entry| {
            let (key, value) = entry.map_err(to_io)?;
            Ok((key.value().to_vec(), value.value().to_vec().into()))
        }))
    }
}

impl Edit<'_> {
    pub(super) fn put(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.0.insert(key, value).map(drop).map_err(to_io)
    }

    pub(super) fn apply(&mut self, batch: &Batch) -> io::Result<()> {
        batch.iter().try_for_each(|(key, value)| match value {
            Some(value) => self.put(key, value),
            None => self.0.remove(&key[..]).map(drop).map_err(to_io),
        })
    }

    /// Makes the records those of another tree, writing only what differs.
    pub(super) fn become_like(&mut self, other: &View) -> io::Result<()> {
        let mut failure = None;
        let is_kept = |key: &[u8], _: &[u8]| {
            other.get(key).map_err(|error| failure = Some(error)).is_ok_and(|it| it.is_some())
        };
        self.0.retain(is_kept).map_err(to_io)?;
        failure.map_or(Ok(()), Err)?;
        for entry in other.range((Bound::Excluded(LAST_BATCH_KEY), Bound::Unbounded))? {
            let (key, value) = entry?;
            if self.0.get(&key[..]).map_err(to_io)?.is_none_or(|old| old.value() != &value[..]) {
                self.put(&key, &value)?;
            }
        }
        Ok(())
    }

    pub(super) fn has(&self, key: &[u8]) -> io::Result<bool> {
        Ok(self.0.get(key).map_err(to_io)?.is_some())
    }

    /// With the batch's number, which is an entry too.
    pub(super) fn entries(&self) -> io::Result<u64> {
        self.0.len().map_err(to_io)
    }
}

fn to_io(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) => error,
        error => io::Error::new(io::ErrorKind::InvalidData, error.to_string()),
    }
}
