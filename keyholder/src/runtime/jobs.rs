//! Work for other threads, and how much of it hosts may have in hand.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::BLOCK_BYTES;
use smart_default::SmartDefault;

use super::commits::Committed;
use super::{Action, Continuation, FollowUp, Runtime, Then, Turn, Turnstile, Work};

/// Past any of these, the node takes no more requests from hosts until it has caught up.
const MAX_UNFINISHED: usize = 4096;
const MAX_UNCOMMITTED_BYTES: usize = 16 << 20;
const MAX_HELD_BYTES: usize = 32 << 20;

/// Disk work or hashing, which must not hold up the event loop.
pub struct Job(pub(super) Box<dyn FnOnce() -> Finished + Send>);

/// The result of a [`Job`], for the node.
pub struct Completion(Finished);

pub(super) enum Finished {
    /// With the turn that it had, if it needed one.
    Work(Continuation, Option<Turn>),
    Commit(Committed),
}

/// Memory that work holds for a host. It is counted until this is dropped.
pub(crate) struct Held(usize, Arc<AtomicUsize>);

#[derive(Default)]
pub(super) struct Jobs {
    running: usize,
    held_bytes: Arc<AtomicUsize>,
    scratch: Scratch,
}

/// Working memory for jobs. Only running jobs hold any, so the threads bound it.
#[derive(Clone, SmartDefault)]
pub(crate) struct Scratch(#[default(Pool::new(usize::MAX))] Pool);

impl Scratch {
    pub(crate) const BYTES: usize = 4 * BLOCK_BYTES;

    pub(crate) fn take(&self) -> Arena {
        self.0.take([Self::BYTES]).expect("the pool has no budget to run out of")
    }
}

impl Job {
    /// Does the work.
    pub fn run(self) -> Completion {
        Completion(self.0())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0, Ordering::Relaxed);
    }
}

impl Runtime {
    /// Whether it has so much in hand that hosts should wait.
    pub(crate) fn is_busy(&self) -> bool {
        self.jobs.running + self.turns.waiting() + self.commits.waiting() >= MAX_UNFINISHED
            || self.records.uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES
            || self.jobs.held_bytes.load(Ordering::Relaxed) >= MAX_HELD_BYTES
    }

    /// Whether every job has finished and every change is durable.
    pub(crate) fn is_settled(&self) -> bool {
        self.jobs.running + self.turns.waiting() == 0 && self.are_records_settled()
    }

    pub(crate) fn scratch(&self) -> Scratch {
        self.jobs.scratch.clone()
    }

    pub(crate) fn hold(&mut self, bytes: usize) -> Held {
        self.jobs.held_bytes.fetch_add(bytes, Ordering::Relaxed);
        Held(bytes, self.jobs.held_bytes.clone())
    }

    pub(crate) fn start_job<T: Send + 'static>(&mut self, work: impl Work<T>, then: Then<T>) {
        self.launch(work, then, None);
    }

    pub(super) fn start_job_in_turn<T: Send + 'static>(
        &mut self,
        turnstile: Turnstile,
        work: impl Work<T>,
        then: Then<T>,
    ) {
        let start = Then::within::<Self>(|runtime, turn| runtime.launch(work, then, Some(turn)));
        self.await_turn(turnstile, start);
    }

    pub(crate) fn finish_job(&mut self, Completion(finished): Completion) {
        match finished {
            Finished::Work(then, _turn) => {
                self.jobs.running -= 1;
                self.follow_ups.push(FollowUp::Run(then));
            }
            Finished::Commit(result) => self.finish_commit(result),
        }
    }

    fn launch<T: Send + 'static>(&mut self, work: impl Work<T>, then: Then<T>, turn: Option<Turn>) {
        self.jobs.running += 1;
        let job = Job(Box::new(|| Finished::Work(then.with(work()), turn)));
        self.actions.push_back(Action::Work(job));
    }
}
