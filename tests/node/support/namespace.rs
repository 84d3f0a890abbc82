//! Private networks, for what needs a well-known port or a shaped link. Only root can make one.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns, unshare};

use super::Job;

/// A network namespace. It has no name, so it ends with its last user.
pub(crate) struct Namespace(File);

impl Namespace {
    /// One with loopback up, or nothing if this user may not make one or `ip` is missing.
    pub(crate) fn new() -> Option<Self> {
        Command::new("ip").arg("-Version").output().ok()?;
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).ok()?;
            Some(Self(File::open("/proc/thread-self/ns/net").unwrap()))
        })?;
        namespace.run("ip link set lo up");
        Some(namespace)
    }

    /// Whatever sockets and processes `work` makes belong to the namespace.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        })
    }

    /// Runs a command line inside it.
    pub(crate) fn run(&self, line: &str) {
        let words: Vec<_> = line.split_whitespace().collect();
        self.enter(|| Job::start(Command::new(words[0]).args(&words[1..]))).finish().success();
    }

    /// The name by which `ip` can refer to it.
    pub(crate) fn handle(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|e| panic::resume_unwind(e))
}
