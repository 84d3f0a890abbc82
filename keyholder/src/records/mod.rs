//! The pier's records. Changes gather in a batch, and all that wait share one commit and one sync.

mod database;
mod journal;
mod pages;
mod reserve;
mod salvage;
mod tree;
mod twins;
mod wreck;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use database::{Database, TWIN_FILES};
pub(crate) use reserve::RESERVE_FILE;
pub(crate) use salvage::{Remains, Unrepaired, salvage};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::error::{damaged, is_lack_of_space, mended};
use crate::node::{Action, Asker, Continuation, Job, Node};

/// How long a change that no one waits for may stay uncommitted.
const LAZY_DELAY: Duration = Duration::from_millis(100);

const RETRY_DELAY: Duration = Duration::from_millis(500);

/// How long after a commit the journal's twin is synced.
const TEND_DELAY: Duration = Duration::from_millis(200);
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
}

/// A key and its value.
type Entry = (Vec<u8>, Zeroizing<Vec<u8>>);
/// New values by key. `None` deletes.
type Batch = BTreeMap<Vec<u8>, Option<Zeroizing<Vec<u8>>>>;

pub(crate) struct Records {
    pub(crate) database: Arc<Database>,
    batch: Batch,
    batch_bytes: usize,
    waiters: Vec<Continuation>,
    /// What frees space, and so must not wait for a commit that has none.
    releases: Vec<Continuation>,
    /// The requests among those, which are told if the commit fails.
    pub(crate) askers: Vec<Asker>,
    is_committing: bool,
    /// When to commit though no one waits, or to try again after a failure.
    due_at: Option<Instant>,
    tend_at: Option<Instant>,
    /// Why the last commit failed, if it did.
    pub(crate) failure: Option<String>,
}

impl Records {
    pub(crate) fn new(database: Database) -> Self {
        Self {
            database: Arc::new(database),
            batch: Batch::new(),
            batch_bytes: 0,
            waiters: Vec::new(),
            releases: Vec::new(),
            tend_at: None,
            askers: Vec::new(),
            is_committing: false,
            due_at: None,
            failure: None,
        }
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

    /// How much awaits the next commit: bytes, and continuations.
    pub(crate) fn backlog(&self) -> (usize, usize) {
        (self.batch_bytes, self.waiters.len())
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.batch.is_empty() && self.waiters.is_empty() && !self.is_committing
    }

    /// Why nothing new may be stored, if the disk is down to its reserve.
    pub(crate) fn shortage(&self) -> Option<&'static str> {
        let text =
            "the pier's disk is full; free some space, as with `mesa unpublish`, and try again";
        self.database.is_short_of_space().then_some(text)
    }

    /// Commits on this thread, for start-up.
    pub(crate) fn commit_now(&mut self) -> io::Result<()> {
        self.batch_bytes = 0;
        let batch = std::mem::take(&mut self.batch);
        if batch.is_empty() { Ok(()) } else { self.database.commit(&batch) }
    }
}

impl Node {
    /// Runs `then` once every change made so far is durable.
    pub(crate) fn when_durable(&mut self, then: impl FnOnce(&mut Node) + Send + 'static) {
        self.records.waiters.push(Box::new(then));
    }

    /// Runs `then` once every change made so far is durable, or has failed to become so.
    pub(crate) fn when_durable_or_stuck(&mut self, then: impl FnOnce(&mut Node) + Send + 'static) {
        if self.records.failure.is_some() {
            return self.defer(Box::new(then));
        }
        self.records.releases.push(Box::new(then));
        self.when_durable(|_| {});
    }

    /// Starts a commit if one is due, and returns when one will be.
    pub(crate) fn poll_records(&mut self) -> Option<Instant> {
        for damage in self.records.database.take_damage() {
            self.health.note_damage(mended(damage));
        }
        let records = &mut self.records;
        if records.is_committing {
            return None;
        }
        if records.batch.is_empty() {
            records.askers.clear();
            let waiters = std::mem::take(&mut records.waiters);
            let releases = std::mem::take(&mut records.releases);
            waiters.into_iter().chain(releases).for_each(|then| self.defer(then));
            return self.tend_when_due();
        }
        let due_at = *records.due_at.get_or_insert(self.now + LAZY_DELAY);
        if self.now < due_at && (records.waiters.is_empty() || records.failure.is_some()) {
            return Some(due_at);
        }
        (records.is_committing, records.due_at) = (true, None);
        let bytes = std::mem::take(&mut records.batch_bytes);
        let (batch, waiters) =
            (std::mem::take(&mut records.batch), std::mem::take(&mut records.waiters));
        let (askers, releases) =
            (std::mem::take(&mut records.askers), std::mem::take(&mut records.releases));
        let database = records.database.clone();
        let commit = move || database.commit(&batch).map_err(|error| (error, batch));
        self.act(Action::Commit(Job::new(commit, move |node, result| match result {
            Ok(()) => node.commit_succeeded(waiters.into_iter().chain(releases)),
            Err((error, batch)) => {
                node.commit_failed(&error, batch, bytes, waiters);
                let later = std::mem::take(&mut node.records.askers);
                askers.iter().chain(&later).for_each(|asker| node.warn_of_disk(asker));
                let later = std::mem::take(&mut node.records.releases);
                releases.into_iter().chain(later).for_each(|then| then(node));
            }
        })));
        None
    }

    /// Syncs the journal's twin and tops up the reserve, once commits have paused.
    fn tend_when_due(&mut self) -> Option<Instant> {
        let records = &mut self.records;
        if records.shortage().is_some() {
            records.tend_at.get_or_insert(self.now + RETRY_DELAY);
        }
        if records.tend_at.take_if(|at| *at <= self.now).is_some() {
            let database = records.database.clone();
            self.work(move || database.tend(), |_, ()| {});
        }
        self.records.tend_at
    }

    fn commit_succeeded(&mut self, waiters: impl Iterator<Item = Continuation>) {
        self.records.is_committing = false;
        self.records.tend_at.get_or_insert(self.now + TEND_DELAY);
        if self.records.failure.take().is_some() {
            tracing::info!("the pier can be written to again");
        }
        waiters.for_each(|then| then(self));
    }

    /// Nothing is dropped and nothing goes ahead: the same changes are tried until they hold.
    fn commit_failed(
        &mut self,
        error: &io::Error,
        mut batch: Batch,
        bytes: usize,
        mut waiters: Vec<Continuation>,
    ) {
        let records = &mut self.records;
        batch.append(&mut records.batch);
        waiters.append(&mut records.waiters);
        (records.batch, records.waiters) = (batch, waiters);
        records.batch_bytes += bytes;
        (records.is_committing, records.due_at) = (false, Some(self.now + RETRY_DELAY));
        let next_step = if is_lack_of_space(error) { "free some space" } else { "check its disk" };
        let text = format!(
            "the pier cannot be written to ({error}); {next_step}, and the node goes on by itself"
        );
        if records.failure.replace(text.clone()).is_none() {
            tracing::error!("{text}");
            self.tell_reads_of_disk(&text);
        }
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
