//! Signals to, and readings of, a process that a test started.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{KIB, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(Pid);

impl Process {
    pub(crate) fn new(id: u32) -> Self {
        assert!(id > 1, "{id} is not one of our processes");
        Self(Pid::from_raw(id.try_into().unwrap()))
    }

    pub(crate) fn id(self) -> i32 {
        self.0.as_raw()
    }

    pub(crate) fn signal(self, signal: Signal) {
        kill(self.0, signal).unwrap();
    }

    /// Sends `SIGKILL`, and waits for it to take effect.
    pub(crate) fn kill(self) {
        self.signal(Signal::SIGKILL);
        self.wait_for_exit();
    }

    /// A process shows as a zombie while a thread that is in a sync still holds its files and locks.
    pub(crate) fn wait_for_exit(self) {
        wait_until("a process to end", || {
            self.field("State").is_none_or(|state| state.starts_with('Z'))
                && self.field("Threads").is_none_or(|threads| threads == "1")
        });
    }

    /// The most memory that it has ever had resident.
    pub(crate) fn peak_bytes(self) -> u64 {
        self.field("VmHWM").unwrap().trim_end_matches(" kB").parse::<u64>().unwrap() * KIB
    }

    /// Its threads, oldest first.
    pub(crate) fn threads(self) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(format!("/proc/{}/task", self.0)).unwrap().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self::new)
    }

    /// A line of `/proc/PID/status`.
    pub(crate) fn field(self, name: &str) -> Option<String> {
        self.line_of("status", name)
    }

    /// A line of `/proc/PID/io`.
    pub(crate) fn io_count(self, name: &str) -> Option<u64> {
        self.line_of("io", name)?.parse().ok()
    }

    fn line_of(self, file: &str, name: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0)).ok()?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        Some(value.trim().to_owned())
    }
}
