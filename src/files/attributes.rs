//! A file's extended attributes, which include its ACL and its security label.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

/// Linux allows no longer list of names, and no longer value.
const MAX_BYTES: usize = 64 << 10;

/// Gives nothing if any cannot be read.
pub(super) fn of(file: &File) -> Option<BTreeMap<CString, Vec<u8>>> {
    let (descriptor, mut names) = (file.as_raw_fd(), vec![0u8; MAX_BYTES]);
    // SAFETY: the buffer is as long as we say.
    let length = unsafe { libc::flistxattr(descriptor, names.as_mut_ptr().cast(), names.len()) };
    match Errno::result(length) {
        Err(Errno::EOPNOTSUPP) => names.clear(),
        length => names.truncate(length.ok()?.cast_unsigned()),
    }
    let read = |name| {
        let (name, mut value) = (CStr::from_bytes_with_nul(name).ok()?, vec![0u8; MAX_BYTES]);
        // SAFETY: the name ends in a zero, and the buffer is as long as we say.
        let length = unsafe {
            libc::fgetxattr(descriptor, name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        };
        Some((name.to_owned(), value[..usize::try_from(length).ok()?].to_vec()))
    };
    names.split_inclusive(|&byte| byte == 0).map(read).collect()
}
