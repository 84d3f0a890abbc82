//! An allocator that charges each allocation to the simulated process that made it.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The heap of one process.
#[derive(Default)]
pub(super) struct Account {
    bytes: AtomicUsize,
    peak_bytes: AtomicUsize,
}

type Payer = Option<&'static Account>;

thread_local! {
    static PAYER: Cell<Payer> = const { Cell::new(None) };
}

/// Keeps the payer after each allocation, since another process may be the one to free it.
struct Charging;

#[global_allocator]
static ALLOCATOR: Charging = Charging;

impl Account {
    /// It is never freed, as what is charged to it may outlive the world.
    pub(super) fn open() -> &'static Self {
        Box::leak(Box::default())
    }

    pub(super) fn charge<T>(&'static self, act: impl FnOnce() -> T) -> T {
        paid_by(Some(self), act)
    }

    pub(super) fn peak_bytes(&self) -> usize {
        self.peak_bytes.load(Relaxed)
    }
}

/// For the simulator's own allocations, when a process calls into it.
pub(super) fn uncounted<T>(act: impl FnOnce() -> T) -> T {
    paid_by(None, act)
}

fn paid_by<T>(payer: Payer, act: impl FnOnce() -> T) -> T {
    let outer = PAYER.replace(payer);
    let result = act();
    PAYER.set(outer);
    result
}

fn with_payer(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size() + size_of::<Payer>(), layout.align()).ok()
}

// SAFETY: each block comes from the system's allocator with the alignment that was asked for, and
// goes back with the layout that it was made with. The payer lies beyond what the caller may touch.
unsafe impl GlobalAlloc for Charging {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the larger layout is not empty.
        let block = with_payer(layout).map(|larger| unsafe { System.alloc(larger) });
        let Some(block) = block.filter(|block| !block.is_null()) else {
            return std::ptr::null_mut();
        };
        let payer = PAYER.get();
        // SAFETY: the block has room for a payer after the caller's bytes.
        unsafe { block.add(layout.size()).cast::<Payer>().write_unaligned(payer) };
        if let Some(account) = payer {
            let bytes = account.bytes.fetch_add(layout.size(), Relaxed) + layout.size();
            account.peak_bytes.fetch_max(bytes, Relaxed);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` wrote a payer there.
        if let Some(account) = unsafe { block.add(layout.size()).cast::<Payer>().read_unaligned() }
        {
            account.bytes.fetch_sub(layout.size(), Relaxed);
        }
        // SAFETY: `alloc` made the block with this same layout, so that exists.
        unsafe { System.dealloc(block, with_payer(layout).unwrap_unchecked()) };
    }
}
