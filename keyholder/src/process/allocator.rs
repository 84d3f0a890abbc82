//! Having the C library give large buffers back to the system.
#![allow(unsafe_code)]

/// Above a block, which is allocated too often to be mapped each time.
#[cfg(target_env = "gnu")]
const MAPPED_FROM_BYTES: i32 = 2 << 20;

/// Left alone, glibc keeps freed buffers of up to 32 MiB for each thread, which no budget sees.
pub(super) fn return_large_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these take no pointer, and may be set at any time.
    unsafe {
        use nix::libc::{M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        mallopt(M_MMAP_THRESHOLD, MAPPED_FROM_BYTES);
        mallopt(M_TRIM_THRESHOLD, 2 * MAPPED_FROM_BYTES);
    }
}
