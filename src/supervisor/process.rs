//! Child processes that cannot outlive this one, and the descriptors that they are handed.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{getpid, getppid};

const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A child, which is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    started: Instant,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> io::Result<Self> {
        Ok(Self { child: command.spawn()?, started: Instant::now() })
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    pub(super) fn wait_or_kill(mut self, patience: Duration) -> io::Result<ExitStatus> {
        let start = Instant::now();
        while self.exit_status()?.is_none() && start.elapsed() < patience {
            thread::sleep(EXIT_POLL_INTERVAL);
        }
        self.child.kill()?;
        self.child.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A command for the running executable, even if that has been replaced on disk. The child gets
/// `on_orphaning` when the calling thread ends, and leaves Ctrl-C to its parent.
pub(crate) fn this_program(on_orphaning: Signal) -> Command {
    let parent = getpid();
    let mut command = Command::new("/proc/self/exe");
    let prepare = move || {
        prctl::set_pdeathsig(on_orphaning)?;
        if getppid() != parent {
            return Err(Errno::ESRCH.into());
        }
        // Past a limit on file size, a write should fail like any other instead of killing.
        for ignored in [Signal::SIGINT, Signal::SIGXFSZ] {
            // SAFETY: ignoring a signal runs no code.
            unsafe { signal(ignored, SigHandler::SigIgn) }?;
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: between fork and exec, the closure makes only async-signal-safe system calls.
    unsafe { command.arg0("mesa").pre_exec(prepare) };
    command
}

/// Leaves a descriptor open in the child, under the same number. It must outlive the spawn.
pub(crate) fn bequeath(command: &mut Command, descriptor: BorrowedFd) {
    let number = descriptor.as_raw_fd();
    // SAFETY: clearing a descriptor's flags touches no memory.
    let keep_open = move || Errno::result(unsafe { libc::fcntl(number, libc::F_SETFD, 0) });
    // SAFETY: `fcntl` is async-signal-safe.
    unsafe { command.pre_exec(move || Ok(keep_open().map(drop)?)) };
}

/// Takes the descriptors that the supervisor left open, and closes any others that came down from
/// whoever started it. A child does this once, before it opens anything.
pub(crate) fn inherit<const N: usize>(
    required: [RawFd; N],
    optional: Option<RawFd>,
) -> Result<([OwnedFd; N], Option<OwnedFd>)> {
    let listed: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    let mut inherited: Vec<OwnedFd> = (listed.into_iter())
        // The listing's own descriptor is among them, and is closed by now.
        .filter(|number| *number > libc::STDERR_FILENO)
        .filter(|number| fs::symlink_metadata(format!("/proc/self/fd/{number}")).is_ok())
        // SAFETY: it is open, and nothing in this process has opened or claimed it.
        .map(|number| unsafe { OwnedFd::from_raw_fd(number) })
        .collect();
    let mut take = |number| {
        let index = inherited.iter().position(|descriptor| descriptor.as_raw_fd() == number)?;
        Some(inherited.swap_remove(index))
    };
    let (required, taken) = (required.map(&mut take), optional.and_then(take));
    ensure!(
        required.iter().all(Option::is_some) && taken.is_some() == optional.is_some(),
        "this verb is only for `mesa run` to use; run that instead"
    );
    Ok((required.map(|descriptor| descriptor.expect("checked above")), taken))
}

/// Undoes an inherited `SIG_IGN` for `SIGCHLD`, under which the kernel reports no child's death.
pub(super) fn keep_exit_statuses() -> nix::Result<()> {
    // SAFETY: the default action runs no code.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }.map(drop)
}
