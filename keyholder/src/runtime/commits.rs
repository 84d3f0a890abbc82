//! When the records are committed. All that wait at one moment share one commit and one sync.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Reply, Wait};

use super::jobs::Finished;
use super::{Action, Asker, Continuation, FollowUp, Job, Runtime, Signal, Then};
use crate::error::{is_lack_of_space, mended};
use crate::records::{Commit, Database, Record, Records};

/// How long a change that no one waits for may stay uncommitted.
const LAZY_DELAY: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long after a commit the journal's twin is synced.
const TEND_DELAY: Duration = Duration::from_millis(200);

pub(super) type Committed = Result<(), (io::Error, Commit)>;

#[derive(Default)]
pub(super) struct Commits {
    next: Awaiting,
    under_way: Option<Awaiting>,
    /// When to commit though no one waits, or to try again after a failure.
    due_at: Option<Instant>,
    tend_at: Option<Instant>,
    /// Why the last commit failed, if it did.
    failure: Option<String>,
}

/// What waits for one commit.
#[derive(Default)]
struct Awaiting {
    success: Vec<Continuation>,
    /// What frees space, and so must not wait for a commit that has none.
    any_outcome: Vec<Continuation>,
    /// The requests among those, which are told if the commit fails.
    askers: Vec<Asker>,
}

impl Commits {
    pub(super) fn waiting(&self) -> usize {
        self.next.success.len()
    }
}

impl Runtime {
    pub(crate) fn put<R: Record>(&mut self, key: &R::Key, record: &R) {
        self.records.put(key, record);
    }

    pub(crate) fn remove<R: Record>(&mut self, key: &R::Key) {
        self.records.remove::<R>(key);
    }

    pub(crate) fn records(&mut self) -> &mut Records {
        &mut self.records
    }

    pub(crate) fn database(&self) -> Arc<Database> {
        self.records.database().clone()
    }

    /// Why commits are failing, if they are.
    pub(crate) fn commit_failure(&self) -> Option<&str> {
        self.commits.failure.as_deref()
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.commits.failure.is_some()
    }

    /// Why nothing new may be stored, if the disk is down to its reserve.
    pub(crate) fn shortage(&self) -> Option<&'static str> {
        let text =
            "the pier's disk is full; free some space, as with `mesa unpublish`, and try again";
        self.records.database().is_short_of_space().then_some(text)
    }

    /// Whether it is no time to take in a peer's data.
    pub(crate) fn is_out_of_room(&self) -> bool {
        self.is_stuck() || self.shortage().is_some()
    }

    /// Has the changes so far be committed without delay.
    pub(crate) fn hurry(&mut self) {
        self.await_commit(Box::new(|_| {}));
    }

    pub(crate) fn reply_when_durable(&mut self, asker: Asker, reply: Reply) {
        self.warn_of_disk(&asker);
        let then = Then::within::<Self>(move |runtime, reply| runtime.reply(&asker, reply));
        self.await_commit(then.with(reply));
    }

    pub(crate) fn okay_when_durable(&mut self, asker: Asker) {
        self.reply_when_durable(asker, Reply::Okay);
    }

    /// Says why a request that needs a commit will have to wait, if it will.
    pub(crate) fn warn_of_disk(&mut self, asker: &Asker) {
        match self.commits.failure.clone() {
            _ if !self.has_greeted(asker.host) => {}
            Some(text) => self.reply(asker, Reply::Waiting { reason: Wait::Disk, text }),
            None => self.commits.next.askers.push(asker.clone()),
        }
    }

    /// Starts a commit if one is due, and returns when one will be.
    pub(crate) fn poll_commits(&mut self) -> Option<Instant> {
        for damage in self.records.database().take_damage() {
            self.health.note_damage(mended(damage));
        }
        let commits = &mut self.commits;
        if commits.under_way.is_some() {
            return None;
        }
        if !self.records.has_changes() {
            let Awaiting { success, any_outcome, .. } = std::mem::take(&mut commits.next);
            success.into_iter().chain(any_outcome).for_each(|then| self.defer(then));
            return self.tend_when_due();
        }
        let due_at = *commits.due_at.get_or_insert(self.now + LAZY_DELAY);
        if self.now < due_at && (commits.next.success.is_empty() || commits.failure.is_some()) {
            return Some(due_at);
        }
        (commits.under_way, commits.due_at) = (Some(std::mem::take(&mut commits.next)), None);
        let commit = self.records.take_changes();
        let job = move || Finished::Commit(commit.run().map_err(|error| (error, commit)));
        self.actions.push_back(Action::Commit(Job(Box::new(job))));
        None
    }

    pub(super) fn await_commit(&mut self, then: Continuation) {
        self.commits.next.success.push(then);
    }

    pub(super) fn await_any_outcome(&mut self, then: Continuation) {
        if self.is_stuck() {
            return self.defer(then);
        }
        self.commits.next.any_outcome.push(then);
        self.hurry();
    }

    pub(super) fn are_records_settled(&self) -> bool {
        !self.records.has_changes()
            && self.commits.waiting() == 0
            && self.commits.under_way.is_none()
    }

    pub(super) fn finish_commit(&mut self, result: Committed) {
        let awaiting = self.commits.under_way.take().expect("only one commit is out at a time");
        if let Err((error, commit)) = result {
            return self.try_again(&error, commit, awaiting);
        }
        self.commits.tend_at.get_or_insert(self.now + TEND_DELAY);
        if self.commits.failure.take().is_some() {
            tracing::info!("the pier can be written to again");
        }
        let waiters = awaiting.success.into_iter().chain(awaiting.any_outcome);
        self.follow_ups.extend(waiters.map(FollowUp::Run));
    }

    /// Nothing is dropped and nothing goes ahead: the same changes are tried until they hold.
    fn try_again(&mut self, error: &io::Error, commit: Commit, failed: Awaiting) {
        let later = std::mem::take(&mut self.commits.next);
        self.records.put_back(commit);
        self.commits.next.success = failed.success.into_iter().chain(later.success).collect();
        self.commits.due_at = Some(self.now + RETRY_DELAY);
        let next_step = if is_lack_of_space(error) { "free some space" } else { "check its disk" };
        let text = format!(
            "the pier cannot be written to ({error}); {next_step}, and the node goes on by itself"
        );
        if self.commits.failure.replace(text.clone()).is_none() {
            tracing::error!("{text}");
            self.raise(Signal::DiskFailed(text));
        }
        failed.askers.iter().chain(&later.askers).for_each(|asker| self.warn_of_disk(asker));
        let releases = failed.any_outcome.into_iter().chain(later.any_outcome);
        self.follow_ups.extend(releases.map(FollowUp::Run));
    }

    /// Syncs the journal's twin and tops up the reserve, once commits have paused.
    fn tend_when_due(&mut self) -> Option<Instant> {
        if self.shortage().is_some() {
            self.commits.tend_at.get_or_insert(self.now + RETRY_DELAY);
        }
        if self.commits.tend_at.take_if(|at| *at <= self.now).is_some() {
            let database = self.database();
            self.start_job(move || database.tend(), Then::nothing());
        }
        self.commits.tend_at
    }
}
