//! What `-o` names. It ends up as if it had been opened and written, but a file keeps its old
//! content until the new is whole.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, OFlag, OpenHow, ResolveFlag, fallocate, openat2};
use nix::sys::statvfs::fstatvfs;

use super::attributes;
use crate::files::partial::{self, CannotCreate, Partial};

pub(crate) enum Destination {
    File(Target),
    Stream(File),
}

/// A regular file that may be written, or a name for a new one.
pub(crate) struct Target {
    /// Absolute, and with no link in it unless it leads to a descriptor.
    path: PathBuf,
    /// Whether it is like `/dev/fd/3`, which stands for an open file and not for a name.
    is_descriptor: bool,
}

impl Destination {
    /// Refuses what cannot be written. Waits for a FIFO to have a reader.
    pub(crate) fn open(output: Option<&Path>) -> Result<Self> {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let Some(path) = output.filter(|path| *path != Path::new("-")) else {
            return Ok(Self::Stream(stdout));
        };
        match fs::metadata(path) {
            Ok(found) if partial::is_same_file(&found, &stdout.metadata()?) => {
                Ok(Self::Stream(stdout))
            }
            Ok(found) if !found.is_file() && !found.is_dir() => {
                let out = File::options().write(true).custom_flags(libc::O_NOCTTY).open(path);
                out.map(Self::Stream).map_err(|error| cannot_write(path, &error))
            }
            _ => Target::new(path).map(Self::File),
        }
    }
}

impl Target {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let (shown, cannot) = (path.display(), |error| cannot_write(path, &error));
        let absolute = std::path::absolute(path).map_err(cannot)?;
        let resolved = match fs::metadata(path) {
            Ok(found) if found.is_dir() => bail!("{shown} is a directory; name a file in it"),
            Ok(_) => {
                open_regular(path, 0).map_err(cannot)?;
                if leads_through_descriptor(path) {
                    return Ok(Self { path: absolute, is_descriptor: true });
                }
                path.canonicalize()
            }
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            Err(_) if path.is_symlink() => follow_dangling(path),
            Err(_) => {
                let bytes = path.as_os_str().as_encoded_bytes();
                let (directory, name) = (absolute.parent().zip(absolute.file_name()))
                    .filter(|_| !bytes.ends_with(b"/") && !bytes.ends_with(b"/."))
                    .with_context(|| format!("{shown} is not a file's name; check the path"))?;
                directory.canonicalize().map(|directory| directory.join(name))
            }
        };
        Ok(Self { path: resolved.map_err(cannot)?, is_descriptor: false })
    }

    /// A name that we chose. In a shared directory, someone else could have foreseen it.
    pub(crate) fn chosen(path: &Path) -> Result<Self> {
        ensure!(
            !fs::symlink_metadata(path).is_ok_and(|found| partial::is_planted(path, &found)),
            "{} is in the way and is not ours; remove it, or choose another directory",
            path.display()
        );
        Self::new(path)
    }

    /// Where to put the content until it is whole: beside the file if that can be, or else in the
    /// pier. `mode` is for a new file.
    pub(crate) fn partial(&self, mode: u32, pier: Option<&Path>) -> Result<Partial> {
        if !self.path.exists() {
            return Partial::beside(&self.path, mode).map_err(|error| match error.downcast() {
                Ok(CannotCreate { error, .. }) => cannot_write(&self.path, &error),
                Err(error) => error,
            });
        }
        let partial = match pier {
            Some(pier) if self.is_descriptor => Partial::in_spool_for(pier, &self.path),
            _ => Partial::beside(&self.path, 0o600).or_else(|error| match pier {
                Some(pier) if error.is::<CannotCreate>() => Partial::in_spool_for(pier, &self.path),
                _ => Err(error),
            }),
        }?;
        // An earlier run may have made it for a new file. A file system with no modes refuses.
        let _ = partial.file().set_permissions(Permissions::from_mode(0o600));
        Ok(partial)
    }

    /// Whether only the file's own file system, and not that of `partial`, has room for `bytes`. If
    /// that is another one and has none, the download could never be put in its place.
    pub(crate) fn alone_has_room(&self, partial: &Partial, bytes: u64) -> Result<bool> {
        let room = |file: &File| {
            let (metadata, disk) = (file.metadata().ok()?, fstatvfs(file).ok()?);
            let free_bytes = disk.blocks_available().saturating_mul(disk.fragment_size());
            Some((metadata.dev(), free_bytes.saturating_add(metadata.blocks() * 512) >= bytes))
        };
        let own = self.existing().ok().flatten().and_then(|file| room(&file));
        match own.zip(room(partial.file())).filter(|((one, _), (other, _))| one != other) {
            Some(((_, false), _)) => Err(anyhow::anyhow!(
                "the disk of {} has no room for the value; free some space",
                self.path.display()
            )),
            rooms => Ok(rooms.is_some_and(|(_, (_, has_room))| !has_room)),
        }
    }

    /// Gives up the old content, for the new to be written straight in.
    pub(crate) fn emptied(&self) -> Result<File> {
        let file = open_regular(&self.path, self.flags() | libc::O_TRUNC);
        file.map_err(|error| cannot_write(&self.path, &error))
    }

    /// Gives it the content of `partial`, which must be synced already.
    pub(crate) fn finish(&self, partial: Partial) -> Result<()> {
        let finished = self.existing().and_then(|existing| {
            let Some(file) = existing else { return rename(&partial, &self.path) };
            let is_replaced = !self.is_descriptor
                && make_alike(partial.file(), &file)
                && rename(&partial, &self.path).is_ok();
            if is_replaced {
                Ok(())
            } else {
                copy(partial.file(), &file).map(|()| partial.remove())
            }
        });
        finished.map_err(|error| {
            let (target, partial) = (self.path.display(), partial.path().display());
            anyhow!("cannot write to {target}: {error}; its content is whole in {partial}")
        })
    }

    /// The file as it is now, since a download can take long.
    fn existing(&self) -> io::Result<Option<File>> {
        match fs::symlink_metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            _ => open_regular(&self.path, self.flags()).map(Some),
        }
    }

    fn flags(&self) -> i32 {
        if self.is_descriptor { 0 } else { libc::O_NOFOLLOW }
    }
}

/// It asks to create even a file that exists, as only then does the kernel guard against one that
/// was planted in a shared directory.
fn open_regular(path: &Path, flags: i32) -> io::Result<File> {
    let flags = flags | libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().write(true).create(true).custom_flags(flags).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("not a regular file")) }
}

/// The kernel makes the file for a moment, so that its own rules decide which links are followed.
fn follow_dangling(link: &Path) -> io::Result<PathBuf> {
    let (made, path) = (open_regular(link, 0)?.metadata()?, link.canonicalize()?);
    if !partial::is_same_file(&made, &path.metadata()?) || made.len() > 0 {
        return Err(io::Error::other("it changed as it was opened"));
    }
    fs::remove_file(&path).map(|()| path)
}

fn leads_through_descriptor(path: &Path) -> bool {
    let how = OpenHow::new().flags(OFlag::O_PATH).resolve(ResolveFlag::RESOLVE_NO_MAGICLINKS);
    match openat2(AT_FDCWD, path, how) {
        Ok(_) => false,
        Err(Errno::ELOOP) => true,
        // Where that call is missing, any link might.
        Err(_) => path.is_symlink(),
    }
}

/// Gives `new` the owner and mode of `old`, and says whether it can now take its place unnoticed.
fn make_alike(new: &File, old: &File) -> bool {
    let (Ok(found), Ok(own)) = (old.metadata(), new.metadata()) else { return false };
    // Whether a write clears these bits is for the kernel to say.
    let is_plain = found.nlink() == 1 && found.mode() & (libc::S_ISUID | libc::S_ISGID) == 0;
    let has_owner = (own.uid(), own.gid()) == (found.uid(), found.gid());
    is_plain
        && attributes::of(old).is_some_and(|old| Some(old) == attributes::of(new))
        && (has_owner || fchown(new, Some(found.uid()), Some(found.gid())).is_ok())
        && new.set_permissions(found.permissions()).is_ok()
        && new.sync_all().is_ok()
}

fn rename(partial: &Partial, target: &Path) -> io::Result<()> {
    fs::rename(partial.path(), target)?;
    // A directory that can be written to but not read cannot be opened to be synced.
    target.parent().and_then(|it| File::open(it).ok()).map_or(Ok(()), |it| it.sync_all())
}

/// No signal stops this, and the space is set aside before any old byte is touched.
fn copy(mut from: &File, mut to: &File) -> io::Result<()> {
    let bytes = from.metadata()?.len();
    let reserved = fallocate(to, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, bytes.cast_signed());
    if let Err(errno @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG)) = reserved {
        // That frees whatever part was set aside.
        to.set_len(to.metadata()?.len())?;
        return Err(errno.into());
    }
    from.rewind()?;
    io::copy(&mut from, &mut to)?;
    match to.set_len(bytes).and_then(|()| to.sync_all()) {
        // A file in /proc has no length, and no disk.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

pub(crate) fn cannot_write(path: &Path, error: &io::Error) -> anyhow::Error {
    let next_step = match error.kind() {
        ErrorKind::PermissionDenied => "change the permissions, or choose another place",
        ErrorKind::ReadOnlyFilesystem => "choose another place",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space",
        ErrorKind::InvalidFilename => "choose a shorter name",
        ErrorKind::ExecutableFileBusy => "stop the program, or choose another name",
        _ => "check the path",
    };
    anyhow!("cannot write to {}: {error}; {next_step}", path.display())
}
