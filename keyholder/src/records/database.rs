//! The redb database that holds the records, on top of a [`Disk`].

use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use redb::{BackendError, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use super::journal::Journal;
use super::{Batch, Record, decode_value, encode_key};
use crate::disk::{Disk, DiskFile};
use crate::error::damaged;

const FILE: &str = "records.redb";
const NEW_FILE: &str = "records.new";
const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("records");
/// The key of the number of the last batch. No kind of record is zero.
const LAST_BATCH_KEY: &[u8] = &[0];
const CACHE_BYTES: usize = 4 << 20;

/// What is committed. Any thread may read it.
pub(crate) struct Database {
    disk: Arc<dyn Disk>,
    /// After an I/O error redb must be opened again, and until that works, this says why not.
    redb: RwLock<io::Result<redb::Database>>,
    log: Mutex<Log>,
}

/// The journal, and the number of the last batch that the database has taken.
struct Log {
    journal: Journal,
    last: u64,
}

#[derive(Debug)]
struct Backend(Arc<dyn DiskFile>);

impl Database {
    pub(crate) fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let file = match disk.open(FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => create(&*disk)?,
            file => file?,
        };
        // An empty file would pass for a new database, and the pier would lose its identity.
        if file.size()? == 0 {
            return Err(damaged(FILE));
        }
        let mut log = Log { journal: Journal::open(&*disk)?, last: 0 };
        let redb = RwLock::new(Ok(log.recover(file)?));
        Ok(Self { disk, redb, log: Mutex::new(log) })
    }

    pub(crate) fn get<R: Record>(&self, key: &R::Key) -> io::Result<Option<R>> {
        let key = encode_key::<R>(key);
        self.with(|redb| {
            let value = redb
                .begin_read()?
                .open_table(TABLE)?
                .get(&key[..])?
                .map(|value| decode_value(&key, value.value()));
            Ok(value)
        })?
        .transpose()
    }

    pub(crate) fn all<R: Record>(&self) -> io::Result<Vec<(R::Key, R)>> {
        self.page(None, usize::MAX)
    }

    /// Up to `count` records of one kind, after a key. The order is fixed but has no meaning.
    pub(crate) fn page<R: Record>(
        &self,
        after: Option<&R::Key>,
        count: usize,
    ) -> io::Result<Vec<(R::Key, R)>> {
        let (first, end) = ([R::KIND as u8], [R::KIND as u8 + 1]);
        let after = after.map(encode_key::<R>);
        let start = after.as_deref().map_or(Bound::Included(&first[..]), Bound::Excluded);
        self.with(|redb| {
            let table = redb.begin_read()?.open_table(TABLE)?;
            let mut records = Vec::new();
            for entry in table.range((start, Bound::Excluded(&end[..])))?.take(count) {
                let (key, value) = entry?;
                let record = decode_value(key.value(), value.value())?;
                let key = postcard::from_bytes(&key.value()[1..]).map_err(|_| damaged(FILE))?;
                records.push((key, record));
            }
            Ok(records)
        })
    }

    /// Makes all of `batch` durable, or none of it.
    pub(super) fn commit(&self, batch: &Batch) -> io::Result<()> {
        let mut log = self.log.lock().unwrap_or_else(PoisonError::into_inner);
        let committed = self.with(|redb| log.commit(redb, batch));
        if committed.is_err() {
            let mut redb = self.redb.write().unwrap_or_else(PoisonError::into_inner);
            // The old one must close its file first.
            *redb = Err(ErrorKind::Other.into());
            *redb = self.disk.open(FILE).and_then(|file| log.recover(file));
        }
        committed
    }

    fn with<T>(
        &self,
        use_it: impl FnOnce(&redb::Database) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        let redb = self.redb.read().unwrap_or_else(PoisonError::into_inner);
        use_it(redb.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string()))?)
            .map_err(to_io)
    }
}

impl Log {
    /// Opens the database, and gives it the batches that it had not synced.
    fn recover(&mut self, file: Arc<dyn DiskFile>) -> io::Result<redb::Database> {
        let redb = attach(file)?;
        self.last = last_batch(&redb).map_err(to_io)?;
        for (number, batch) in self.journal.recover(self.last)? {
            write(&redb, number, &batch, Durability::None).map_err(to_io)?;
            self.last = number;
        }
        Ok(redb)
    }

    /// The database itself is synced only when the journal has no room.
    fn commit(&mut self, redb: &redb::Database, batch: &Batch) -> Result<(), redb::Error> {
        let number = self.last + 1;
        if self.journal.append(number, batch)? {
            write(redb, number, batch, Durability::None)?;
        } else {
            write(redb, number, batch, Durability::Immediate)?;
            self.journal.rewind();
        }
        self.last = number;
        Ok(())
    }
}

fn last_batch(redb: &redb::Database) -> Result<u64, redb::Error> {
    let table = redb.begin_read()?.open_table(TABLE)?;
    let number = table.get(LAST_BATCH_KEY)?.and_then(|bytes| bytes.value().try_into().ok());
    Ok(number.map_or(0, u64::from_le_bytes))
}

/// The database gets its name only once it is whole, so a crash never leaves half of one.
fn create(disk: &dyn Disk) -> io::Result<Arc<dyn DiskFile>> {
    Journal::create(disk)?;
    let file = disk.create(NEW_FILE)?;
    write(&attach(file.clone())?, 0, &Batch::new(), Durability::Immediate).map_err(to_io)?;
    file.sync()?;
    disk.rename(NEW_FILE, FILE)?;
    disk.sync_names("")?;
    Ok(file)
}

fn attach(file: Arc<dyn DiskFile>) -> io::Result<redb::Database> {
    let opened =
        redb::Builder::new().set_cache_size(CACHE_BYTES).create_with_backend(Backend(file));
    opened.map_err(|error| to_io(error.into()))
}

fn write(
    redb: &redb::Database,
    number: u64,
    batch: &Batch,
    durability: Durability,
) -> Result<(), redb::Error> {
    let mut transaction = redb.begin_write()?;
    transaction.set_durability(durability)?;
    let mut table = transaction.open_table(TABLE)?;
    table.insert(LAST_BATCH_KEY, &number.to_le_bytes()[..])?;
    for (key, value) in batch {
        match value {
            Some(value) => drop(table.insert(&key[..], &value[..])?),
            None => drop(table.remove(&key[..])?),
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

fn to_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        error => io::Error::other(format!("{FILE}: {error}")),
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_at(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_at(offset, data)?)
    }
}
