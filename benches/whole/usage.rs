//! What processes take of the machine.

use std::fs;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::support::Process;

#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) cpu: Duration,
    /// How often a thread slept, and so had to be woken.
    pub(crate) wakeups: u64,
}

impl Usage {
    pub(crate) fn of(process: Process) -> Self {
        let sleeps = |thread: Process| thread.field("voluntary_ctxt_switches")?.parse::<u64>().ok();
        Self { cpu: cpu_time(process), wakeups: process.threads().filter_map(sleeps).sum() }
    }

    /// The result of `work`, and the usage of the children that it waited for.
    pub(crate) fn of_children<T>(work: impl FnOnce() -> T) -> (T, Self) {
        let total = || {
            let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
            let micros = (usage.user_time() + usage.system_time()).num_microseconds();
            let wakeups = usage.voluntary_context_switches() as u64;
            Self { cpu: Duration::from_micros(micros as u64), wakeups }
        };
        let before = total();
        (work(), total().since(before))
    }

    pub(crate) fn since(self, before: Self) -> Self {
        Self { cpu: self.cpu - before.cpu, wakeups: self.wakeups.saturating_sub(before.wakeups) }
    }
}

pub(crate) fn cpu_time(process: Process) -> Duration {
    clock_gettime(clock_getcpuclockid(Pid::from_raw(process.id())).unwrap()).unwrap().into()
}

pub(crate) fn cpu_time_by_thread(process: Process) -> Vec<Duration> {
    let time = |thread: Process| {
        let figures = fs::read_to_string(format!("/proc/{}/schedstat", thread.id())).ok()?;
        Some(Duration::from_nanos(figures.split(' ').next()?.parse().ok()?))
    };
    process.threads().filter_map(time).collect()
}
