//! The file that a download is written to until it is whole.
//!
//! Its name follows from what is being fetched, so running the command again finds it. It is
//! locked while in use. The node shares that lock, as it holds the same open file.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::unistd::geteuid;

use crate::host::node::RETRY_PAUSE;
use crate::terminal::interrupt;

const EXTENSION: &str = "mesa-part";
/// How much of a file's name shows in its partial's name, which must fit in 255 bytes.
const MAX_STEM_BYTES: usize = 128;
/// How long the node may take to finish a write for an earlier run.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const MAX_SPOOLS_PER_VALUE: usize = 1024;

/// Removed when dropped, if it is empty.
pub(crate) struct Partial {
    path: PathBuf,
    file: File,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot create {}: {error}; choose a directory that you can write to", path.display())]
pub(crate) struct CannotCreate {
    path: PathBuf,
    pub(crate) error: io::Error,
}

impl Partial {
    /// The hidden partial file beside `target`, an absolute path.
    pub(crate) fn beside(target: &Path, mode: u32) -> Result<Self> {
        let name = target.file_name().unwrap_or_default();
        let stem = name.to_string_lossy();
        let stem = &stem[..stem.floor_char_boundary(MAX_STEM_BYTES)];
        let path =
            target.with_file_name(format!(".{stem}.{}.{EXTENSION}", digest(name.as_bytes())));
        Self::open_for(target, &path, mode)
    }

    /// The partial file in the pier for `target`, which can have none beside it.
    pub(crate) fn in_spool_for(pier: &Path, target: &Path) -> Result<Self> {
        let name = format!("{}.{EXTENSION}", digest(target.as_os_str().as_bytes()));
        Self::open_for(target, &spool_directory(pier)?.join(name), 0o600)
    }

    /// The first partial file in the pier that is named for `value` and not in use.
    pub(crate) fn in_spool(pier: &Path, value: &str) -> Result<Self> {
        let spool = spool_directory(pier)?;
        for index in 0..MAX_SPOOLS_PER_VALUE {
            let path = spool.join(format!("{}.{index}.{EXTENSION}", digest(value.as_bytes())));
            if let Some(partial) = Self::try_open(&path, 0o600)? {
                return Ok(partial);
            }
        }
        bail!(
            "that value is being exported {MAX_SPOOLS_PER_VALUE} times already; wait for one to end"
        )
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The name that the node keeps the checkpoint under: the path, with `%` and any bytes that are
    /// not UTF-8 written as `%ff`.
    pub(crate) fn label(&self) -> String {
        let mut label = String::new();
        for chunk in self.path.as_os_str().as_bytes().utf8_chunks() {
            label.push_str(&chunk.valid().replace('%', "%25"));
            label.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02x}")));
        }
        label
    }

    pub(crate) fn remove(&self) {
        if self.is_in_place() {
            // What cannot be removed is only wasted space.
            let _ = fs::remove_file(&self.path);
        }
    }

    fn open_for(target: &Path, path: &Path, mode: u32) -> Result<Self> {
        let start = Instant::now();
        while start.elapsed() < LOCK_PATIENCE {
            if let Some(partial) = Self::try_open(path, mode)? {
                return Ok(partial);
            }
            interrupt::check()?;
            thread::sleep(RETRY_PAUSE);
        }
        bail!(
            "another download is writing {}; wait for it, or choose another name",
            target.display()
        )
    }

    /// Gives nothing if the file is in use.
    fn try_open(path: &Path, mode: u32) -> Result<Option<Self>> {
        let shown = path.display();
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(mode).custom_flags(libc::O_NOFOLLOW);
        let file = options.open(path).map_err(|error| match path.symlink_metadata() {
            Ok(_) => anyhow!("cannot open {shown}: {error}; remove it, or choose another name"),
            Err(_) => CannotCreate { path: path.to_owned(), error }.into(),
        })?;
        let metadata = file.metadata()?;
        ensure!(
            metadata.is_file() && metadata.nlink() <= 1 && !is_planted(path, &metadata),
            "{shown} is in the way and is not ours; remove it, or choose another name"
        );
        match file.try_lock() {
            // The last holder of the lock may have renamed or removed the file.
            Ok(()) => Ok(Some(Self { path: path.to_owned(), file }).filter(Self::is_in_place)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => bail!("cannot lock {shown}: {error}"),
        }
    }

    pub(crate) fn is_in_place(&self) -> bool {
        match (fs::symlink_metadata(&self.path), self.file.metadata()) {
            (Ok(named), Ok(held)) => is_same_file(&named, &held),
            _ => false,
        }
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if self.file.metadata().is_ok_and(|metadata| metadata.len() == 0) {
            self.remove();
        }
    }
}

/// The partial file that a label names. Other hosts' labels name none.
pub(crate) fn path_of_label(label: &str) -> Option<PathBuf> {
    let mut parts = label.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    let path = Path::new(OsStr::from_bytes(&bytes));
    (path.is_absolute() && path.extension()? == EXTENSION).then(|| path.to_owned())
}

/// Where the command keeps data that is on its way into or out of a pipe.
pub(crate) fn spool_directory(pier: &Path) -> Result<PathBuf> {
    let spool = pier.join("spool");
    match DirBuilder::new().mode(0o700).create(&spool) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => spool.canonicalize(),
    }
    .with_context(|| format!("cannot create {}", spool.display()))
}

pub(crate) fn is_same_file(one: &fs::Metadata, other: &fs::Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Whether someone else could have left it in a directory like /tmp, to read later. Elsewhere a
/// new file's owner may differ from us for a good reason, as on a FAT or NFS mount.
pub(crate) fn is_planted(path: &Path, found: &fs::Metadata) -> bool {
    let directory = path.parent().and_then(|directory| directory.metadata().ok());
    found.uid() != geteuid().as_raw()
        && directory.is_none_or(|directory| directory.mode() & libc::S_ISVTX != 0)
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(&blake3::hash(bytes).as_bytes()[..8])
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn progress_is_kept_and_an_empty_file_is_not() {
        let directory = tempfile::tempdir().unwrap();
        let entries = || fs::read_dir(&directory).unwrap().count();
        let target = directory.path().join("é".repeat(127));
        drop(Partial::beside(&target, 0o600).unwrap());
        assert_eq!(entries(), 0);
        Partial::beside(&target, 0o600).unwrap().file().write_all(b"kept").unwrap();
        assert!(!target.exists());
        let partial = Partial::beside(&target, 0o600).unwrap();
        assert_eq!((fs::read(partial.path()).unwrap(), entries()), (b"kept".to_vec(), 1));
    }

    #[test]
    fn two_exports_of_one_value_get_two_files() {
        let pier = tempfile::tempdir().unwrap();
        let open = || Partial::in_spool(pier.path(), "value").unwrap();
        let (first, second) = (open(), open());
        assert_ne!(first.label(), second.label());
        let label = first.label();
        drop(first);
        assert_eq!(open().label(), label);
    }

    #[test]
    fn a_link_in_the_way_is_not_written_through() {
        let directory = tempfile::tempdir().unwrap();
        let [target, victim] = ["target", "victim"].map(|name| directory.path().join(name));
        fs::write(&victim, "precious").unwrap();
        let path = Partial::beside(&target, 0o600).unwrap().path().to_owned();
        std::os::unix::fs::symlink(&victim, &path).unwrap();
        assert!(Partial::beside(&target, 0o600).is_err());
        fs::remove_file(&path).unwrap();
        fs::hard_link(&victim, &path).unwrap();
        assert!(Partial::beside(&target, 0o600).is_err());
    }

    #[test]
    fn a_label_leads_back_only_to_a_partial_file() {
        let directory = tempfile::tempdir().unwrap();
        let odd = directory.path().join(OsStr::from_bytes(b"100%\xff"));
        fs::create_dir(&odd).unwrap();
        let partial = Partial::beside(&odd.join("file"), 0o600).unwrap();
        assert_eq!(path_of_label(&partial.label()).as_deref(), Some(partial.path()));
        for label in ["", "/home/me/thesis.pdf", "relative.mesa-part", "/%.mesa-part"] {
            assert_eq!(path_of_label(label), None);
        }
    }
}
