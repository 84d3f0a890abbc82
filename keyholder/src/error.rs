//! Why a keyholder cannot run, and why a request fails.

use std::fmt::{self, Display};
use std::io;

use mesa_serf_proto::host::Finding;
use nix::errno::Errno;
use serde::Serialize;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// What a driver sent that broke the pipe's protocol.
pub(crate) type Offence = &'static str;

/// Why a request fails. The text is one line for people, with the next step.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Failure {
    pub(crate) cause: Cause,
    pub(crate) text: String,
}

/// A host sees each as a tag, such as `%too-large`. The manual says what they mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Cause {
    Absent,
    Breach,
    Bundle,
    Busy,
    Cancelled,
    Clog,
    Closed,
    Cursor,
    Deleted,
    Disk,
    File,
    Key,
    LegacyOff,
    Limit,
    NotAFile,
    Number,
    OutOfDate,
    Path,
    Refused,
    Restarted,
    Starting,
    Taken,
    Ticket,
    Token,
    TooLarge,
    TwoValues,
    Unknown,
    UnknownFlow,
    UnknownGroup,
    UnknownPeer,
    UnknownPlea,
    Value,
    /// The request was cancelled, so its host hears nothing.
    Withdrawn,
}

/// Says what the node was doing when the disk failed.
pub(crate) trait Doing<T> {
    fn doing(self, what: &str) -> Result<T>;
}

/// Makes a [`Failure`] of a cause and a format string.
macro_rules! failure {
    ($cause:ident, $($text:tt)+) => {
        $crate::error::Cause::$cause.says(format_args!($($text)+))
    };
}

/// Returns one.
macro_rules! bail {
    ($($failure:tt)+) => {
        return Err(failure!($($failure)+))
    };
}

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
    Io(#[from] io::Error),
}

impl Cause {
    pub(crate) fn says(self, text: impl Display) -> Failure {
        Failure { cause: self, text: text.to_string() }
    }
}

impl Display for Cause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, what: &str) -> Result<T> {
        self.map_err(|error| disk_failure(what, &error))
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
            return failure!(File, "cannot {doing}: {error}");
        }
        _ => "check the file and its disk, and try again",
    };
    failure!(Disk, "cannot {doing}: {error}; {next_step}")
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
