//! The threads that do the node's disk work and hashing.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, Select, Sender, bounded};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::{Completion, Event, Job, Node};

/// More than there are likely to be cores to spare, since most of their time is spent waiting.
const THREADS: usize = 4;
const QUEUED_JOBS: usize = 64;

pub(super) struct Workers {
    work: Sender<Job>,
    /// Commits have a thread of their own, so that a plea never waits behind bulk.
    commits: Sender<Job>,
    /// Jobs for which the queue has no room yet. The node's own limits bound these.
    overflow: VecDeque<Job>,
    completions: Receiver<Completion>,
    bell: Arc<EventFd>,
}

impl Workers {
    pub(super) fn start() -> io::Result<Self> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (finished, completions) = bounded(QUEUED_JOBS + THREADS);
        let spawn = |name: &str, jobs: Receiver<Job>| {
            let (finished, bell) = (finished.clone(), bell.clone());
            std::thread::Builder::new().name(name.to_owned()).spawn(move || {
                while let Some(job) = next_job(&jobs) {
                    // The node would wait for ever for a job that is lost, so start again instead.
                    let completion =
                        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| job.run()));
                    if finished.send(completion.unwrap_or_else(|_| std::process::abort())).is_err()
                        || bell.write(1).is_err()
                    {
                        return;
                    }
                }
            })
        };
        let ((work, jobs), (commits, commit_jobs)) = (bounded(QUEUED_JOBS), bounded(1));
        for _ in 0..THREADS {
            spawn("worker", jobs.clone())?;
        }
        spawn("committer", commit_jobs)?;
        Ok(Self { work, commits, overflow: VecDeque::new(), completions, bell })
    }

    pub(super) fn work(&mut self, job: Job) {
        self.overflow.push_back(job);
        self.feed();
    }

    /// The node has one commit out at a time, so this never blocks.
    pub(super) fn commit(&mut self, job: Job) {
        drop(self.commits.send(job));
    }

    /// Gives the node every job that has finished.
    pub(super) fn deliver(&mut self, node: &mut Node) {
        // The bell is cleared first, so that a job that ends from here on rings it again.
        let _ = self.bell.read();
        for completion in self.completions.try_iter() {
            node.handle(Instant::now(), Event::Finished(completion));
        }
        self.feed();
    }

    fn feed(&mut self) {
        while let Some(job) = self.overflow.pop_front() {
            if let Err(refused) = self.work.try_send(job) {
                return self.overflow.push_front(refused.into_inner());
            }
        }
    }
}

impl AsFd for Workers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// Sleeps at once if there is none. A plain `recv` spins first, on a core that others need.
fn next_job(jobs: &Receiver<Job>) -> Option<Job> {
    let mut select = Select::new();
    select.recv(jobs);
    select.select().recv(jobs).ok()
}
