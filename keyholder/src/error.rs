//! Why a keyholder cannot run, and why a request fails.

use std::io;

use mesa_serf_proto::host::Failure;
use nix::errno::Errno;

/// Why a keyholder cannot start or go on, in one line that names the next step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The directory is not a pier that this version can open.
    #[error("{0}")]
    Pier(String),
    /// The flags or the key file do not fit the pier.
    #[error("{0}")]
    Identity(String),
    /// The disk or a socket failed.
    #[error("the keyholder cannot go on: {0}")]
    Io(#[from] io::Error),
}

/// What a host hears when the disk fails while the node tries to do something for it.
pub(crate) fn disk_failure(doing: &str, error: &io::Error) -> Failure {
    let next_step = match error.kind() {
        _ if is_lack_of_space(error) => "free some space and try again",
        io::ErrorKind::InvalidInput => {
            return Failure::new("file", format!("cannot {doing}: {error}"));
        }
        _ => "check the file and its disk, and try again",
    };
    Failure::new("disk", format!("cannot {doing}: {error}; {next_step}"))
}

pub(crate) fn is_lack_of_space(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Whether the process has run out of descriptors or memory, which says nothing of any file.
pub(crate) fn is_lack_of_means(error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM))
}

/// Stored bytes that are not what was written.
pub(crate) fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is damaged"))
}
