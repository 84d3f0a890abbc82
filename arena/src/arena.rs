//! One arena, and the regions that are carved from it.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ptr::NonNull;

use bumpalo::Bump;

use crate::{Pool, hints};

/// The first region of an arena starts on a page, as direct I/O needs.
pub const ALIGNMENT: usize = 4096;

const MAX_REGIONS: usize = 3;

/// A few byte regions that are used together and freed together. They hold whatever the arena's
/// last user left there. Dropping the arena returns its memory to the pool.
pub struct Arena {
    memory: Option<Memory>,
    regions: [NonNull<[u8]>; MAX_REGIONS],
    pool: Pool,
}

// SAFETY: the regions point into `memory`, which the arena owns and which may move between threads.
unsafe impl Send for Arena {}
// SAFETY: a shared arena only reads its regions, and never reaches the bump allocator.
unsafe impl Sync for Arena {}

impl Arena {
    /// An arena with a pool of its own, for a buffer that lasts as long as its owner.
    pub fn standalone<const N: usize>(lengths: [usize; N]) -> Self {
        Pool::new(Pool::cost(lengths)).take(lengths).expect("the pool is that size")
    }

    pub(crate) fn carve<const N: usize>(memory: Memory, lengths: [usize; N], pool: Pool) -> Self {
        const { assert!(N <= MAX_REGIONS) };
        let mut regions = [NonNull::slice_from_raw_parts(NonNull::dangling(), 0); MAX_REGIONS];
        for (index, (region, length)) in regions.iter_mut().zip(lengths).enumerate() {
            let alignment = if index == 0 { ALIGNMENT } else { 1 };
            *region = NonNull::slice_from_raw_parts(memory.allocate(length, alignment), length);
        }
        Self { memory: Some(memory), regions, pool }
    }

    /// The first `N` regions.
    #[inline]
    pub fn regions<const N: usize>(&self) -> [&[u8]; N] {
        // SAFETY: each region is initialised memory that lives until the arena is dropped.
        std::array::from_fn(|index| unsafe { self.regions[index].as_ref() })
    }

    /// The first `N` regions, to write to.
    #[inline]
    pub fn regions_mut<const N: usize>(&mut self) -> [&mut [u8]; N] {
        // SAFETY: as above; the regions do not overlap, and `self` is borrowed exclusively.
        std::array::from_fn(|index| unsafe { self.regions[index].as_mut() })
    }

    /// The first region.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.regions::<1>()[0]
    }

    /// The first region, to write to.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        let [bytes] = self.regions_mut();
        bytes
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if let Some(mut memory) = self.memory.take() {
            memory.bump.reset();
            self.pool.give_back(memory);
        }
    }
}

impl std::fmt::Debug for Arena {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Arena").field(&self.regions.map(NonNull::len)).finish()
    }
}

/// A bump allocator with one chunk, every byte of which has been written.
pub(crate) struct Memory {
    bump: Bump,
    pub(crate) capacity: usize,
}

impl Memory {
    pub(crate) fn new(capacity: usize) -> Self {
        let mut bump = Bump::with_capacity(capacity);
        // The chunk may be larger than asked for, but a bump allocator fills it from one end, so
        // only these bytes are ever handed out.
        hints::prefer_huge_pages(bump.alloc_slice_fill_copy(capacity, 0u8));
        bump.reset();
        bump.set_allocation_limit(Some(bump.allocated_bytes()));
        Self { bump, capacity }
    }

    /// The pool has checked that all of an arena's regions, with alignment, fit in `capacity`.
    fn allocate(&self, length: usize, alignment: usize) -> NonNull<u8> {
        let layout = Layout::from_size_align(length, alignment).expect("it fits the capacity");
        self.bump.alloc_layout(layout.pad_to_align())
    }
}
