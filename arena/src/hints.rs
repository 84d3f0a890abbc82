//! Hints to the processor and the kernel about memory. They change no byte.
#![allow(unsafe_code)]

const CACHE_LINE_BYTES: usize = 64;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// How far ahead of a copy to fetch: about what it gets through while memory answers.
const PREFETCH_DISTANCE_BYTES: usize = 4096;

/// Starts fetching what a run of copies will soon reach, given the piece of `bytes` in hand.
/// Arenas are too large to stay in the cache, and short copies do not wake its own prefetcher.
#[inline]
pub fn prefetch_after(bytes: &[u8], offset: usize, length: usize) {
    let ahead = bytes.get(offset + PREFETCH_DISTANCE_BYTES..).unwrap_or_default();
    for line in ahead[..length.min(ahead.len())].chunks(CACHE_LINE_BYTES) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has this instruction, and it cannot fault.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
                line.as_ptr().cast(),
            );
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
}

/// Asks for huge pages under a large arena, which makes copies and direct I/O cheaper. Most arenas
/// are smaller than one, so this works where they lie side by side, and elsewhere does nothing.
pub(crate) fn prefer_huge_pages(memory: &[u8]) {
    /// `MADV_COLLAPSE`, which not every C library names.
    const COLLAPSE: libc::c_int = 25;
    if memory.len() < HUGE_PAGE_BYTES / 2 {
        return;
    }
    let range = memory.as_ptr_range();
    let first = range.start.addr() / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
    for page in (first..range.end.addr()).step_by(HUGE_PAGE_BYTES) {
        // SAFETY: this advice keeps every address's content, and fails where nothing is mapped.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(page), HUGE_PAGE_BYTES, COLLAPSE) };
    }
}
