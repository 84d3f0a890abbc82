//! A pier as a whole, for the verbs that work on one whether or not its node is running.

mod copy;

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
pub(crate) use copy::copy;
use mesa_keyholder::{Error, StoppedPier, pier_disk};
use mesa_serf_proto::host::Client;

use crate::host::node::{Node, RETRY_PAUSE};

pub(crate) const LOCK_NAME: &str = "lock";
/// The keyholder of a node that was just killed holds the lock until its last write ends.
pub(crate) const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) enum Access {
    Running(Box<Node>),
    Stopped(Stopped),
}

/// A pier on which no node can start for as long as this lasts.
pub(crate) struct Stopped {
    path: PathBuf,
    _lock: Option<File>,
}

impl Access {
    pub(crate) fn to(path: &Path) -> Result<Self> {
        let (start, shown) = (Instant::now(), path.display());
        let stopped = |lock| Stopped { path: path.to_owned(), _lock: lock };
        while start.elapsed() < LOCK_PATIENCE {
            if Client::connect(path).is_ok() {
                return Node::connect(path).map(|node| Self::Running(node.into()));
            }
            // No lock file is left in what is not a pier.
            stopped(None).apply(|_| Ok(()))?;
            match try_lock(path) {
                Ok(None) => thread::sleep(RETRY_PAUSE),
                Ok(lock) => return Ok(Self::Stopped(stopped(lock))),
                // No node can run from there either.
                Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {
                    return Ok(Self::Stopped(stopped(None)));
                }
                Err(error) => bail!("cannot lock the pier {shown}: {error}; run as its owner"),
            }
        }
        bail!("the pier {shown} is in use by another command; wait for that to end")
    }

    fn path(&self) -> &Path {
        match self {
            Self::Running(node) => node.pier(),
            Self::Stopped(stopped) => &stopped.path,
        }
    }
}

impl Stopped {
    pub(crate) fn apply<T>(&self, act: impl FnOnce(&StoppedPier) -> Result<T, Error>) -> Result<T> {
        let outcome = StoppedPier::open(pier_disk(self.path.clone())).and_then(|pier| act(&pier));
        outcome.map_err(|error| explain(&self.path, &error))
    }
}

/// Gives nothing if another process holds the lock.
pub(crate) fn try_lock(pier: &Path) -> io::Result<Option<File>> {
    let file = File::options().append(true).create(true).mode(0o600).open(pier.join(LOCK_NAME))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

pub(crate) fn entropy() -> io::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

fn explain(path: &Path, error: &Error) -> anyhow::Error {
    match error {
        Error::Io(error) => {
            anyhow!("cannot work on {}: {error}; check it and its disk", path.display())
        }
        error => anyhow!("{}: {error}", path.display()),
    }
}
