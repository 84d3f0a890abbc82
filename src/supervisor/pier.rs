//! The supervisor's part of a pier: the directory, its lock and the hosts' socket.

use std::fs::{self, File, Permissions};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{io, thread};

use anyhow::{Result, anyhow, bail};
use mesa_serf_proto::host::SOCKET_NAME;
use nix::sys::stat::{Mode, umask};

use crate::host::node::RETRY_PAUSE;
use crate::pier::{LOCK_NAME, LOCK_PATIENCE, try_lock};

pub(super) struct Pier {
    path: PathBuf,
    is_new: bool,
    hosts: UnixListener,
    lock: File,
}

impl Pier {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        let cannot =
            |error| anyhow!("cannot use {shown} as a pier: {error}; choose another with --pier");
        umask(Mode::S_IRWXG | Mode::S_IRWXO);
        let is_new = !path.exists();
        let path = fs::create_dir_all(path).and_then(|()| path.canonicalize()).map_err(cannot)?;
        mesa_keyholder::check_pier(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o700)).map_err(cannot)?;
        let Some(lock) = lock(&path).map_err(cannot)? else {
            bail!(
                "the pier {shown} is in use by another node; stop it, or choose another with --pier"
            );
        };
        let hosts = listen(&path).map_err(cannot)?;
        Ok(Self { path, is_new, hosts, lock })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn hosts(&self) -> BorrowedFd<'_> {
        self.hosts.as_fd()
    }

    pub(super) fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }
}

impl Drop for Pier {
    /// Whatever cannot be removed here does no harm to the next start.
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path.join(SOCKET_NAME));
        let holds_only_the_lock =
            fs::read_dir(&self.path).is_ok_and(|entries| entries.count() == 1);
        if self.is_new && holds_only_the_lock {
            let _ = fs::remove_file(self.path.join(LOCK_NAME));
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// Gives nothing if another node holds the lock.
fn lock(pier: &Path) -> io::Result<Option<File>> {
    let start = Instant::now();
    while start.elapsed() < LOCK_PATIENCE {
        match try_lock(pier)? {
            None => thread::sleep(RETRY_PAUSE),
            lock => return Ok(lock),
        }
    }
    Ok(None)
}

fn listen(pier: &Path) -> io::Result<UnixListener> {
    let path = pier.join(SOCKET_NAME);
    // We hold the lock, so any socket here is a dead node's.
    if path.symlink_metadata().is_ok() {
        fs::remove_file(&path)?;
    }
    let hosts = match std::os::unix::net::SocketAddr::from_pathname(&path) {
        Ok(address) => UnixListener::bind_addr(&address)?,
        // An address holds 108 bytes, but an open directory has a short name.
        Err(_) => {
            let pier = File::open(pier)?;
            UnixListener::bind(format!("/proc/self/fd/{}/{SOCKET_NAME}", pier.as_raw_fd()))?
        }
    };
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(hosts)
}
