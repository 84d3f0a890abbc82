//! What is committed: the two trees, and the batches since their last checkpoint.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};

use mesa_serf_proto::host::Finding;
use serde::Serialize;

use super::journal::{self, Journal, Tail};
use super::reserve::Reserve;
use super::tree::{LAST_BATCH_KEY, Tree};
use super::twins::{self, Twins};
use super::wreck::Wreck;
use super::{Batch, Record, decode_value, encode_key, verified_body};
use crate::disk::{Disk, DiskFile};
use crate::error::{damaged, finding, is_lack_of_space};

/// The files that a pier of format 1 lacks.
pub(crate) const TWIN_FILES: [&str; 2] = [twins::FILES[1], journal::FILES[1]];

const RECORDS_A_PAGE: usize = 256;

/// Any thread may read it.
pub(crate) struct Database {
    disk: Arc<dyn Disk>,
    twins: Twins,
    /// What only the journal holds.
    recent: RwLock<Batch>,
    log: Mutex<Log>,
    is_short_of_space: AtomicBool,
    journal_damage: Mutex<Vec<Finding>>,
}

struct Log {
    /// Whether it is more than being looked at.
    is_writable: bool,
    /// `None` until both of its files have been made whole.
    journal: Option<Journal>,
    /// The number of the last batch that was tried, and of the last that both trees took.
    last: u64,
    checkpoint: u64,
    reserve: Reserve,
}

impl Database {
    /// Makes an empty one, over whatever an unfinished one has left.
    pub(crate) fn create(disk: &dyn Disk) -> io::Result<()> {
        for name in twins::FILES {
            twins::draft(disk, name, Ok)?;
        }
        Journal::create(disk)
    }

    /// Adds what a [snapshot](Self::snapshot) in the first tree's file lacks to be opened.
    pub(crate) fn surround_snapshot(disk: &dyn Disk) -> io::Result<()> {
        Journal::create(disk)
    }

    /// Reads it without writing. If some change is in none of its files, this gives their damage.
    pub(crate) fn inspect(disk: Arc<dyn Disk>) -> io::Result<Result<Self, Vec<Finding>>> {
        let (twins, checkpoint) = Twins::open(disk.clone())?;
        let Some(checkpoint) = checkpoint else { return Ok(Err(twins.take_damage().collect())) };
        let tail = Tail::read(&*disk, checkpoint)?;
        // Only a crash during a checkpoint leaves the second tree behind with no entry after it.
        if tail.last() > checkpoint {
            twins.note_lag();
        }
        if !tail.is_complete() {
            let mut damage: Vec<_> = twins.take_damage().chain(tail.damage()).collect();
            // redb goes back to its last commit but one, without a word, if the last is damaged.
            if damage.is_empty() {
                let text = "it is damaged or old, and lacks changes that the journal follows";
                damage.extend(twins::FILES.map(|file| finding(file, text)));
            }
            return Ok(Err(damage));
        }
        let recent = tail.batches().flat_map(|(batch, _)| batch.clone()).collect();
        let log = Log {
            is_writable: false,
            journal: None,
            last: tail.last(),
            checkpoint,
            reserve: Reserve::default(),
        };
        Ok(Ok(Self {
            disk,
            twins,
            recent: RwLock::new(recent),
            log: Mutex::new(log),
            is_short_of_space: AtomicBool::new(false),
            journal_damage: Mutex::new(tail.damage().collect()),
        }))
    }

    /// Readies one that was inspected for commits, and mends each file from its twin.
    pub(crate) fn start_writing(&self) -> io::Result<()> {
        let mut log = self.lock();
        log.is_writable = true;
        // A full disk must not stop a start, since only a running node can free some of it.
        match self.with_reserve(&mut log, |log| self.open_journal(log).map(drop)) {
            Err(error) if is_lack_of_space(&error) => {}
            opened => opened?,
        }
        if let Err(error) = self.with_reserve(&mut log, |log| self.twins.mend(log.checkpoint)) {
            tracing::warn!("the pier's records are kept only once for now: {error}");
        }
        Ok(())
    }

    /// Whether every file is there twice.
    pub(crate) fn is_twinned(&self) -> bool {
        self.lock().journal.is_some() && self.twins.are_both_open()
    }

    pub(crate) fn get<R: Record>(&self, key: &R::Key) -> io::Result<Option<R>> {
        let key = encode_key::<R>(key);
        let recent = self.recent().get(&key).cloned();
        let value = recent.map_or_else(|| self.read(|tree| tree.view()?.get(&key)), Ok)?;
        value.map(|value| decode_value(&key, &value)).transpose()
    }

    pub(crate) fn all<R: Record<Key: Ord>>(&self) -> io::Result<BTreeMap<R::Key, R>> {
        Ok(self.page(None, usize::MAX)?.into_iter().collect())
    }

    /// Up to `count` records of one kind, after a key. The order is fixed but has no meaning.
    pub(crate) fn page<R: Record>(
        &self,
        after: Option<&R::Key>,
        count: usize,
    ) -> io::Result<Vec<(R::Key, R)>> {
        self.page_under(&(), after, count)
    }

    /// Shows `see` each record whose key starts as `prefix` does, which is `()` or ends in an enum.
    pub(crate) fn for_each<R: Record<Key: Clone>>(
        &self,
        prefix: &impl Serialize,
        mut see: impl FnMut(R::Key, R),
    ) -> io::Result<()> {
        let mut after = None;
        loop {
            let page = self.page_under::<R>(prefix, after.as_ref(), RECORDS_A_PAGE)?;
            after = page.get(RECORDS_A_PAGE - 1).map(|(key, _)| key.clone());
            page.into_iter().for_each(|(key, record)| see(key, record));
            if after.is_none() {
                return Ok(());
            }
        }
    }

    fn page_under<R: Record>(
        &self,
        prefix: &impl Serialize,
        after: Option<&R::Key>,
        count: usize,
    ) -> io::Result<Vec<(R::Key, R)>> {
        let first = postcard::to_extend(prefix, vec![R::KIND as u8]).map_err(io::Error::other)?;
        let mut end = first.clone();
        *end.last_mut().expect("it has its kind") += 1;
        let after = after.map(encode_key::<R>);
        let start = after.as_deref().map_or(Bound::Included(&first[..]), Bound::Excluded);
        let keys = (start, Bound::Excluded(&end[..]));
        let recent: Batch =
            self.recent().range::<[u8], _>(keys).map(|(k, v)| (k.clone(), v.clone())).collect();
        let older = |tree: &Tree| {
            let view = tree.view()?;
            let entries = view.range(keys)?;
            let kept = entries.filter(|it| !matches!(it, Ok((key, _)) if recent.contains_key(key)));
            kept.take(count).collect::<io::Result<BTreeMap<_, _>>>()
        };
        let mut entries = self.read(older)?;
        entries.extend(recent.into_iter().filter_map(|(key, value)| Some((key, value?))));
        let decode = |(key, value): super::Entry| {
            let record = decode_value(&key, &value)?;
            Ok((postcard::from_bytes(&key[1..]).map_err(|_| damaged("a record's key"))?, record))
        };
        entries.into_iter().take(count).map(decode).collect()
    }

    /// Looks for damage that redb has passed over, in a tree that has no twin.
    pub(crate) fn find_bad_record(&self) -> io::Result<Option<Finding>> {
        // redb takes damage to its last commit for a crash, and goes back to the one before.
        let claimed =
            self.disk.open(twins::FILES[0]).ok().and_then(Wreck::open).and_then(|it| it.last);
        if claimed > Some(self.lock().last) {
            return Ok(Some(finding(twins::FILES[0], "its last change is damaged")));
        }
        self.read(|tree| {
            for entry in tree.view()?.range((Bound::Excluded(LAST_BATCH_KEY), Bound::Unbounded))? {
                let (key, value) = entry?;
                if verified_body(&key, &value).is_none() {
                    return Ok(Some(finding(twins::FILES[0], "a record in it is damaged")));
                }
            }
            Ok(None)
        })
    }

    /// Whether the disk lacks room even for the reserve.
    pub(crate) fn is_short_of_space(&self) -> bool {
        self.is_short_of_space.load(Ordering::Relaxed)
    }

    /// What has been found since this was last called.
    pub(crate) fn take_damage(&self) -> Vec<Finding> {
        let mut journal = self.journal_damage.lock().unwrap_or_else(PoisonError::into_inner);
        self.twins.take_damage().chain(journal.drain(..)).collect()
    }

    /// Reads every file from the disk, and mends what differs. Commits wait meanwhile.
    pub(crate) fn scrub(&self) -> io::Result<()> {
        let mut log = self.lock();
        for side in 0..twins::FILES.len() {
            self.twins.doubt(side);
            self.with_reserve(&mut log, |log| self.twins.mend(log.checkpoint))?;
        }
        let tail = Tail::read(&*self.disk, log.checkpoint)?;
        *self.journal_damage.lock().unwrap_or_else(PoisonError::into_inner) =
            tail.damage().collect();
        self.with_reserve(&mut log, |log| {
            self.checkpoint(log, &Batch::new())?;
            // Its files may have been deleted or replaced.
            log.journal = None;
            self.open_journal(log).map(drop)
        })
    }

    /// Writes the records as they are at one moment into an empty file, while commits go on.
    pub(crate) fn snapshot(&self, file: Arc<dyn DiskFile>) -> io::Result<()> {
        let log = self.lock();
        let view = self.twins.read(Tree::view)?;
        // A tree that took a checkpoint which its twin refused has all of this, and more.
        let recent = if view.last > log.checkpoint { Batch::new() } else { self.recent().clone() };
        let last = log.last;
        drop(log);
        Tree::create(file)?.edit(last, |edit| edit.become_like(&view).and(edit.apply(&recent)))
    }

    /// Makes all of `batch` durable, or none of it. After a failure, the next must include it.
    pub(super) fn commit(&self, batch: &Batch) -> io::Result<()> {
        self.with_reserve(&mut self.lock(), |log| {
            let number = log.last + 1;
            let appended = self.open_journal(log)?.append(number, batch);
            // What a failure leaves behind must not share a number with what comes next.
            if !appended.inspect_err(|_| log.last = number)? {
                return self.checkpoint(log, batch);
            }
            log.last += 1;
            let mut recent = self.recent.write().unwrap_or_else(PoisonError::into_inner);
            recent.extend(batch.iter().map(|(key, value)| (key.clone(), value.clone())));
            Ok(())
        })
    }

    /// The work that no commit waits for. What fails here is put right by the next checkpoint.
    pub(crate) fn tend(&self) {
        let mut log = self.lock();
        if let Some(Err(error)) = log.journal.as_mut().map(Journal::sync_twin) {
            tracing::warn!("cannot sync the journal's twin: {error}");
        }
        self.fill_reserve(&mut log);
    }

    /// Moves the journal's batches into the trees, as at a clean stop.
    pub(crate) fn flush(&self) -> io::Result<()> {
        if self.recent().is_empty() {
            return Ok(());
        }
        self.with_reserve(&mut self.lock(), |log| self.checkpoint(log, &Batch::new()))
    }

    fn checkpoint(&self, log: &mut Log, batch: &Batch) -> io::Result<()> {
        log.journal.iter_mut().for_each(Journal::close);
        self.twins.mend(log.checkpoint)?;
        log.last += 1;
        self.twins.write(log.last, [&self.recent(), batch])?;
        self.recent.write().unwrap_or_else(PoisonError::into_inner).clear();
        log.checkpoint = log.last;
        log.start_lap();
        Ok(())
    }

    fn open_journal<'a>(&self, log: &'a mut Log) -> io::Result<&'a mut Journal> {
        assert!(log.is_writable, "a pier that is being looked at takes no change");
        let journal = match log.journal.take() {
            Some(journal) => journal,
            None => {
                let tail = Tail::read(&*self.disk, log.checkpoint)?;
                let mut journal = Journal::open(&*self.disk, &tail)?;
                // What it lacks is in memory, and goes to the trees with the next batch.
                if !tail.is_complete() || tail.last() != log.last {
                    journal.close();
                }
                journal
            }
        };
        Ok(log.journal.insert(journal))
    }

    /// If there is no room for `write`, tries it again in the reserve's, and takes back the rest.
    fn with_reserve(
        &self,
        log: &mut Log,
        write: impl Fn(&mut Log) -> io::Result<()>,
    ) -> io::Result<()> {
        match write(log) {
            Err(error) if is_lack_of_space(&error) => {
                let retried = if log.reserve.spend(&*self.disk) { write(log) } else { Err(error) };
                self.fill_reserve(log);
                retried
            }
            written => written,
        }
    }

    fn fill_reserve(&self, log: &mut Log) {
        let database_bytes = self.twins.read(Tree::file_bytes).unwrap_or(0);
        if let Err(error) = log.reserve.fill(&*self.disk, database_bytes) {
            tracing::debug!("cannot set space aside: {error}");
        }
        self.is_short_of_space.store(log.reserve.is_short(), Ordering::Relaxed);
    }

    /// A tree that fails is mended here, since a node that only serves makes no commits.
    fn read<T>(&self, read: impl Fn(&Tree) -> io::Result<T>) -> io::Result<T> {
        let were_open = self.twins.are_both_open();
        let found = self.twins.read(&read);
        if found.is_ok() && (!were_open || self.twins.are_both_open()) {
            return found;
        }
        let log = self.lock();
        if let Some(Err(error)) = log.is_writable.then(|| self.twins.mend(log.checkpoint)) {
            tracing::debug!("cannot mend the pier's records yet: {error}");
        }
        found.or_else(|_| self.twins.read(&read))
    }

    fn recent(&self) -> RwLockReadGuard<'_, Batch> {
        self.recent.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Log {
    /// The first entry is an empty one. It shows that both trees took the checkpoint, so that trees
    /// which have gone back to the one before are not believed.
    fn start_lap(&mut self) {
        if let Some(journal) = &mut self.journal {
            journal.rewind();
            self.last += 1;
            // The journal is then closed, and the checkpoint stands.
            _ = journal.append(self.last, &Batch::new());
        }
    }
}
