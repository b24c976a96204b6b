//! Which memory types have lately had no room, so that requests pass them by at no cost.

use super::policy::freed_before_retry;
use erupt::vk;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

struct Heap {
    /// One bit for each of its memory types.
    types: u32,
    freed_before_retry: u64,
    /// The bytes of allocations that were freed while one of those was barred.
    freed: AtomicU64,
}

pub(crate) struct Bars {
    types: AtomicU32,
    /// By memory type, the smallest size that is barred.
    from: [AtomicU64; vk::MAX_MEMORY_TYPES as usize],
    heaps: Vec<Heap>,
}

impl Bars {
    /// For heaps of these memory types and sizes.
    pub fn new(heaps: impl Iterator<Item = (u32, u64)>) -> Self {
        let heap = |(types, size)| Heap {
            types,
            freed_before_retry: freed_before_retry(size),
            freed: AtomicU64::new(0),
        };
        Self {
            types: AtomicU32::new(0),
            from: Default::default(),
            heaps: heaps.map(heap).collect(),
        }
    }

    /// Whether a request of this size has lately found no way to make room in the type.
    #[inline]
    pub fn is_barred(&self, memory_type: u32, size: u64) -> bool {
        self.types.load(Relaxed) & 1 << memory_type != 0
            && size >= self.from[memory_type as usize].load(Relaxed)
    }

    #[inline(always)]
    pub fn any(&self) -> bool {
        self.types.load(Relaxed) != 0
    }

    /// Sends requests from `size` up past the type.
    pub(super) fn bar(&self, memory_type: u32, size: u64) {
        if !self.is_barred(memory_type, size) {
            self.from[memory_type as usize].store(size, Relaxed);
            self.types.fetch_or(1 << memory_type, Relaxed);
        }
    }

    pub(super) fn lift(&self, types: u32) {
        self.types.fetch_and(!types, Relaxed);
    }

    fn barred_heap_of(&self, memory_type: u32) -> Option<&Heap> {
        let heap = (self.heaps.iter()).find(|heap| heap.types & 1 << memory_type != 0);
        heap.filter(|heap| heap.types & self.types.load(Relaxed) != 0)
    }

    /// Has requests try the type's heap again: it has a block that could be given up.
    pub fn note_emptied(&self, memory_type: u32) {
        if let Some(heap) = self.barred_heap_of(memory_type) {
            self.lift(heap.types);
        }
    }

    /// Does the same once enough allocations have been freed, wherever their room now waits.
    #[cold]
    pub fn note_freed(&self, memory_type: u32, size: u64) {
        if let Some(heap) = self.barred_heap_of(memory_type) {
            let freed = heap.freed.fetch_add(size, Relaxed).saturating_add(size);
            if freed >= heap.freed_before_retry {
                heap.freed.store(0, Relaxed);
                self.lift(heap.types);
            }
        }
    }
}
