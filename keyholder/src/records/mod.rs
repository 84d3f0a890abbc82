//! The pier's records. Changes gather in a batch, which is committed whole or not at all.

mod database;
mod journal;
mod latest;
mod pages;
mod reserve;
mod salvage;
mod tree;
mod twins;
mod wreck;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

pub(crate) use database::{Database, TWIN_FILES};
pub(crate) use latest::Latest;
pub(crate) use reserve::RESERVE_FILE;
pub(crate) use salvage::{Remains, Unrepaired, salvage};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::error::damaged;

const CHECKSUM_BYTES: usize = 8;

/// A kind of record. The postcard forms of it and its key are part of the pier's format.
pub(crate) trait Record: Serialize + DeserializeOwned {
    const KIND: Kind;
    type Key: Serialize + DeserializeOwned;
}

/// The first byte of a record's key.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Identity = 1,
    Peer = 2,
    GroupKey = 3,
    Snubs = 4,
    Binding = 5,
    StoredFile = 6,
    Checkpoint = 7,
    Flow = 8,
    Queued = 9,
    Arrived = 10,
    Outcome = 11,
    Bones = 12,
    Retired = 13,
    Sponsee = 14,
    RemovedGroup = 15,
    Receipts = 16,
    Unvetted = 17,
    BoneFloor = 18,
    Mark = 19,

    Agreement = 20,
    Partial = 21,
    Fragment = 22,
    Explanations = 23,
    Cork = 24,
    Unanswered = 25,
    Away = 26,
    Unrepaired = 27,
    Series = 30,
    SpentTick = 31,
    Place = 32,
    Replica = 33,
    Folder = 34,
    SpareKey = 35,
    MoonWatch = 40,
    MoonSubscription = 41,
    SecondHalf = 42,
}

/// A key and its value.
type Entry = (Vec<u8>, Zeroizing<Vec<u8>>);
/// New values by key. `None` deletes.
type Batch = BTreeMap<Vec<u8>, Option<Zeroizing<Vec<u8>>>>;

/// The database, and the changes that await its next commit.
pub(crate) struct Records {
    database: Arc<Database>,
    batch: Batch,
    batch_bytes: usize,
}

/// Changes that have been taken to be committed.
pub(crate) struct Commit(Records);

impl Records {
    pub(crate) fn new(database: Database) -> Self {
        Self { database: Arc::new(database), batch: Batch::new(), batch_bytes: 0 }
    }

    pub(crate) fn database(&self) -> &Arc<Database> {
        &self.database
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.batch.is_empty()
    }

    pub(crate) fn uncommitted_bytes(&self) -> usize {
        self.batch_bytes
    }

    pub(crate) fn put<R: Record>(&mut self, key: &R::Key, record: &R) {
        let key = encode_key::<R>(key);
        // Sized first, so that no copy of a secret is left behind by growing.
        let size = postcard::serialize_with_flavor(record, postcard::ser_flavors::Size::default());
        let mut value = Zeroizing::new(Vec::with_capacity(size.unwrap_or(0) + CHECKSUM_BYTES));
        postcard::to_io(record, &mut *value).expect("every record has a postcard form");
        let checksum = checksum(&key, &value);
        value.extend(checksum);
        self.batch_bytes += value.len();
        self.batch.insert(key, Some(value));
    }

    pub(crate) fn remove<R: Record>(&mut self, key: &R::Key) {
        self.batch.insert(encode_key::<R>(key), None);
    }

    /// Commits on this thread, for start-up.
    pub(crate) fn commit_now(&mut self) -> io::Result<()> {
        if self.has_changes() { self.take_changes().run() } else { Ok(()) }
    }

    pub(crate) fn take_changes(&mut self) -> Commit {
        let (batch, batch_bytes) =
            (std::mem::take(&mut self.batch), std::mem::take(&mut self.batch_bytes));
        Commit(Self { database: self.database.clone(), batch, batch_bytes })
    }

    /// Puts the changes of a commit that failed before those made since.
    pub(crate) fn put_back(&mut self, Commit(mut failed): Commit) {
        failed.batch.append(&mut self.batch);
        (self.batch, self.batch_bytes) = (failed.batch, failed.batch_bytes + self.batch_bytes);
    }
}

impl Commit {
    pub(crate) fn run(&self) -> io::Result<()> {
        self.0.database.commit(&self.0.batch)
    }
}

fn encode_key<R: Record>(key: &R::Key) -> Vec<u8> {
    postcard::to_extend(key, vec![R::KIND as u8]).expect("every key has a postcard form")
}

fn decode_value<R: Record>(key: &[u8], value: &[u8]) -> io::Result<R> {
    verified_body(key, value)
        .and_then(|body| postcard::from_bytes(body).ok())
        .ok_or_else(|| damaged("a record in the pier"))
}

fn verified_body<'a>(key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (body, stored) = value.split_last_chunk()?;
    (checksum(key, body) == *stored).then_some(body)
}

/// Each record vouches for itself, so that it can be saved from a file that is damaged.
fn checksum(key: &[u8], body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut checksum = [0; CHECKSUM_BYTES];
    Zeroizing::new(blake3::Hasher::new())
        .update(key)
        .update(body)
        .finalize_xof()
        .fill(&mut checksum);
    checksum
}
