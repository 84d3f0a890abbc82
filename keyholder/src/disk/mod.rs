//! The keyholder's whole view of storage, so that a simulator can stand in for it.

mod bytes;
mod memory;
mod real;

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::sync::Arc;

pub(crate) use bytes::{Bytes, scratch_file};
pub(crate) use memory::MemoryFile;
pub(crate) use real::RealDisk;

/// A pier's directory, and the files that hosts hand over. Names are relative to the pier, and a
/// change to them is durable only after [`sync_names`](Self::sync_names).
pub trait Disk: Send + Sync {
    /// Opens a file for reading and writing.
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// Makes an empty file, replacing any of that name, and its folder if need be.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// Renames a file, atomically.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Deletes a file.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// The names of the files in a folder, without the folder's. A missing folder has none.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// Makes the names in a folder durable. The pier's own folder is `""`.
    fn sync_names(&self, folder: &str) -> io::Result<()>;

    /// Takes a regular file from a host.
    fn adopt(&self, file: File) -> io::Result<Arc<dyn DiskFile>>;

    /// Opens a file for a host to read.
    fn lend(&self, name: &str) -> io::Result<File>;
    /// A number that a file keeps for as long as it is left alone, and that no copy of it has.
    fn birthmark(&self, name: &str) -> io::Result<u128>;
}

/// An open file. Its content is durable only after [`sync`](Self::sync).
pub trait DiskFile: Debug + Send + Sync {
    /// Its length.
    fn size(&self) -> io::Result<u64>;

    /// A number that changes whenever the file is written to.
    fn generation(&self) -> io::Result<u128>;

    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`, or fails.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Cuts it, or extends it with zeros.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Makes its content and length durable.
    fn sync(&self) -> io::Result<()>;
    /// Has later reads come from the disk itself. After a failed sync, Linux keeps pages in its
    /// cache that it never wrote.
    fn forget_cache(&self) -> io::Result<()> {
        Ok(())
    }
    /// Takes space on the disk for a range, whose content does not matter.
    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        self.write_at(offset, &vec![0; bytes as usize])
    }
}
