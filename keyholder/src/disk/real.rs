//! The real file system.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use mesa_arena::ALIGNMENT;
use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};

use super::{Disk, DiskFile};
use crate::error::is_lack_of_means;

/// A write of at least this much is bulk, which goes to the disk at once and not at the next sync.
const MIN_BULK_BYTES: usize = 256 << 10;

pub(crate) struct RealDisk {
    pier: PathBuf,
}

#[derive(Debug)]
struct RealFile {
    file: File,
    /// The flags of a host's file, whose bulk bypasses the page cache: we never read it back, and
    /// filling the cache costs more than hashing. The pier's files stay there, to be served.
    direct: Option<OFlag>,
}

impl RealDisk {
    pub(crate) fn new(pier: PathBuf) -> Self {
        Self { pier }
    }

    fn open_with(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let mut options = File::options();
        options.read(true).write(true).create(create).truncate(create).mode(0o600);
        let path = self.pier.join(name);
        // A backup may be on a disk that can only be read.
        let read_only = |error: io::Error| match error.kind() {
            ErrorKind::ReadOnlyFilesystem if !create => File::open(&path),
            _ => Err(error),
        };
        let file = options.open(&path).or_else(read_only).map_err(|error| match error {
            error if is_lack_of_means(&error) => error,
            error => io::Error::new(error.kind(), format!("{}: {error}", path.display())),
        })?;
        Ok(Arc::new(RealFile { file, direct: None }))
    }
}

impl Disk for RealDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.open_with(name, false)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        if let Some((folder, _)) = name.split_once('/') {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(self.pier.join(folder))?;
        }
        self.open_with(name, true)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.pier.join(from), self.pier.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.pier.join(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match fs::read_dir(self.pier.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => {
                entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
            }
        }
    }

    fn sync_names(&self, folder: &str) -> io::Result<()> {
        File::open(self.pier.join(folder))?.sync_all()?;
        // The folder itself may be new.
        if folder.is_empty() { Ok(()) } else { self.sync_names("") }
    }

    fn adopt(&self, file: File) -> io::Result<Arc<dyn DiskFile>> {
        let flags = OFlag::from_bits_retain(fcntl(&file, FcntlArg::F_GETFL)?) - OFlag::O_DIRECT;
        if !file.metadata()?.is_file() || flags.contains(OFlag::O_APPEND) {
            let cause = "it must be a regular file that is not open for appending";
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        // A keyholder that was killed in mid-write leaves the host's file set to direct I/O.
        fcntl(&file, FcntlArg::F_SETFL(flags))?;
        Ok(Arc::new(RealFile { file, direct: Some(flags) }))
    }

    fn lend(&self, name: &str) -> io::Result<File> {
        File::open(self.pier.join(name))
    }

    fn birthmark(&self, name: &str) -> io::Result<u128> {
        // Unlike the time of the last write, that of the last change cannot be set.
        let metadata = fs::metadata(self.pier.join(name))?;
        Ok(stamp(metadata.ctime(), metadata.ctime_nsec(), metadata.ino()))
    }
}

impl RealFile {
    /// Writes past the page cache if it can. `None` means to do it the usual way.
    fn write_direct(&self, offset: u64, bytes: &[u8]) -> Option<io::Result<()>> {
        let bounds = offset as usize | bytes.as_ptr().addr() | bytes.len();
        let flags = self.direct.filter(|_| bounds.is_multiple_of(ALIGNMENT))?;
        fcntl(&self.file, FcntlArg::F_SETFL(flags | OFlag::O_DIRECT)).ok()?;
        let result = self.file.write_all_at(bytes, offset);
        if let Err(error) = fcntl(&self.file, FcntlArg::F_SETFL(flags)) {
            return Some(Err(error.into()));
        }
        Some(result).filter(
            |result| !matches!(result, Err(error) if error.kind() == ErrorKind::InvalidInput),
        )
    }

    /// Starts the disk on the bytes, and does not wait. The next sync reports any failure there.
    #[allow(unsafe_code)]
    fn write_behind(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        use nix::libc::{SYNC_FILE_RANGE_WRITE, sync_file_range};
        self.file.write_all_at(bytes, offset)?;
        let file = self.file.as_raw_fd();
        // SAFETY: the call takes no pointer.
        unsafe { sync_file_range(file, offset as _, bytes.len() as _, SYNC_FILE_RANGE_WRITE) };
        Ok(())
    }
}

impl DiskFile for RealFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn generation(&self) -> io::Result<u128> {
        let metadata = self.file.metadata()?;
        Ok(stamp(metadata.mtime(), metadata.mtime_nsec(), metadata.len()))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() < MIN_BULK_BYTES {
            return self.file.write_all_at(bytes, offset);
        }
        self.write_direct(offset, bytes).unwrap_or_else(|| self.write_behind(offset, bytes))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn forget_cache(&self) -> io::Result<()> {
        // Only clean pages are dropped.
        self.sync()?;
        Ok(posix_fadvise(&self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
    }

    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        match fallocate(&self.file, FallocateFlags::empty(), offset as i64, bytes as i64) {
            Err(Errno::EOPNOTSUPP) => self.write_at(offset, &vec![0; bytes as usize]),
            allocated => Ok(allocated?),
        }
    }
}

fn stamp(seconds: i64, nanos: i64, number: u64) -> u128 {
    let nanos = (seconds as u64).wrapping_mul(1_000_000_000).wrapping_add(nanos as u64);
    u128::from(nanos) << 64 | u128::from(number)
}
