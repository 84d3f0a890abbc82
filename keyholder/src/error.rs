//! Why a keyholder cannot run, and why a request fails.

use std::io;

use mesa_serf_proto::host::{Failure, Finding};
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
    #[error("the keyholder cannot go on: {0}; check the pier's disk and its free space")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Damage to one of the pier's files.
pub(crate) fn finding(file: &str, text: impl Into<String>) -> Finding {
    Finding { file: file.to_owned(), text: text.into(), mended: false }
}

/// A file that holds `what` could not be read.
pub(crate) fn unreadable_file(file: &str, what: &str, error: &io::Error) -> Finding {
    let state = match error.kind() {
        io::ErrorKind::NotFound => "is missing".to_owned(),
        io::ErrorKind::UnexpectedEof => "is cut short".to_owned(),
        io::ErrorKind::InvalidData => "is damaged".to_owned(),
        _ => format!("cannot be read ({error})"),
    };
    finding(file, format!("{what} {state}"))
}

pub(crate) fn mended(finding: Finding) -> Finding {
    Finding { mended: true, ..finding }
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

/// Whether a failure to read a file is that file's own, and so will not pass.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    // The last two are how file systems report their own checksums.
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
        || matches!(errno, Some(Errno::EIO | Errno::EBADMSG | Errno::EUCLEAN))
}

/// Stored bytes that are not what was written.
pub(crate) fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is damaged"))
}
