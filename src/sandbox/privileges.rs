//! Giving up what a process holds beyond its user's rights, and the means to get it back.
#![allow(unsafe_code)]

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};

const CAPABILITY_VERSION_3: u32 = 0x2008_0522;

pub(super) fn forbid_new() -> Result<()> {
    Ok(prctl::set_no_new_privs()?)
}

/// Also keeps other processes of the same user out of this one's memory.
pub(super) fn forbid_dumps() -> Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    Ok(prctl::set_dumpable(false)?)
}

/// The bounding set can stay, since no new privileges means that nothing in it can be regained.
pub(super) fn drop_capabilities() -> Result<()> {
    let mut header = [CAPABILITY_VERSION_3, 0];
    let sets = [[0u32; 3]; 2];
    // SAFETY: these have the layout of a version 3 header for this thread, and of its two words
    // each of effective, permitted and inheritable capabilities.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) })?;
    Ok(())
}
