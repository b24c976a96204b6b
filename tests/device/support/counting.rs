//! The global allocator of the tests.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// The bytes that this thread has allocated, less those that it has freed.
    pub static HOST_BYTES: Cell<isize> = const { Cell::new(0) };
    /// How many allocations this thread has made, and their bytes.
    pub static TAKEN: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// Counts for each thread apart, so that tests which run alongside do not show.
pub struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

// SAFETY: forwards to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    // The simulator relies on zeroed pages costing nothing.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: the caller's contract.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        HOST_BYTES.set(HOST_BYTES.get().wrapping_sub_unsigned(layout.size()));
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(memory, layout) }
    }
}

fn count(layout: Layout) {
    HOST_BYTES.set(HOST_BYTES.get().wrapping_add_unsigned(layout.size()));
    let (allocations, bytes) = TAKEN.get();
    TAKEN.set((allocations + 1, bytes.wrapping_add(layout.size())));
}
