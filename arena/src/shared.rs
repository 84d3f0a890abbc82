//! Memory that two processes have mapped, and that neither trusts.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use crate::copy::copy_past_cache;

/// The other process may write to it at any moment, so it lends no reference: bytes are only copied
/// in and out, and the worst that can come out is the wrong bytes.
pub struct SharedMemory {
    start: NonNull<c_void>,
    length: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for SharedMemory {}

impl SharedMemory {
    /// Makes `length` bytes to share. They are sealed at that length, since a process that could
    /// cut them short could crash the other.
    pub fn create(length: usize) -> io::Result<OwnedFd> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"mesa-pipe", flags)?);
        file.set_len(length as u64)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(file.into())
    }

    /// Maps what [`create`](Self::create) made, and closes the descriptor.
    pub fn map(memory: OwnedFd) -> io::Result<Self> {
        let file = File::from(memory);
        let length = file.metadata()?.len() as usize;
        let mapped = NonZeroUsize::new(length).ok_or(io::ErrorKind::InvalidInput)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks an address that nothing else has.
        let start = unsafe { mmap(None, mapped, access, MapFlags::MAP_SHARED, &file, 0) }?;
        Ok(Self { start, length })
    }

    /// Its length.
    pub fn bytes(&self) -> usize {
        self.length
    }

    /// Copies `bytes` in at `offset`.
    pub fn store(&mut self, offset: usize, bytes: &[u8]) {
        // SAFETY: the range is mapped, and no reference points into the mapping.
        unsafe { copy_past_cache(bytes.as_ptr(), self.range(offset, bytes.len()), bytes.len()) }
    }

    /// Fills `out` from `offset`.
    pub fn load(&self, offset: usize, out: &mut [u8]) {
        // SAFETY: as above. Each byte is read once, and any value is a valid one.
        unsafe { copy_past_cache(self.range(offset, out.len()), out.as_mut_ptr(), out.len()) }
    }

    fn range(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset <= self.length && length <= self.length - offset);
        self.start.as_ptr().cast::<u8>().wrapping_add(offset)
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing points into it.
        let _ = unsafe { munmap(self.start, self.length) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_mappings_share_bytes_that_no_one_can_cut_short() {
        let memory = SharedMemory::create(8192).unwrap();
        let [mut one, other] =
            [(); 2].map(|()| SharedMemory::map(memory.try_clone().unwrap()).unwrap());
        assert!(File::from(memory).set_len(4096).is_err());
        one.store(8000, &[7; 192]);
        let mut out = [1; 193];
        other.load(7999, &mut out);
        assert_eq!((out[0], &out[1..]), (0, &[7; 192][..]));
    }
}
