//! How full each heap is, and its budget.

use erupt::vk;

use super::{lock, Instance};

#[derive(Default)]
pub struct Heap {
    bytes: u64,
    peak: u64,
    budget: Option<u64>,
    outside_usage: u64,
    overcommit: u64,
}

pub type Heaps = [Heap; vk::MAX_MEMORY_HEAPS as usize];

impl Instance {
    fn with_heap<T>(&self, heap: u32, access: impl FnOnce(&mut Heap) -> T) -> T {
        access(&mut lock(&self.heaps)[heap as usize])
    }

    /// The bytes allocated from a heap now.
    pub fn heap_bytes(&self, heap: u32) -> u64 {
        self.with_heap(heap, |heap| heap.bytes)
    }

    /// The most bytes that a heap has held since [`Self::reset_peaks`].
    pub fn peak_heap_bytes(&self, heap: u32) -> u64 {
        self.with_heap(heap, |heap| heap.peak)
    }

    pub fn reset_peaks(&self) {
        for heap in &mut *lock(&self.heaps) {
            heap.peak = heap.bytes;
        }
    }

    /// Lets a heap hold this much more than its size, as a driver does that pages memory out.
    pub fn allow_overcommit(&self, heap: u32, bytes: u64) {
        self.with_heap(heap, |heap| heap.overcommit = bytes);
    }

    /// Sets the `heapBudget` of `VK_EXT_memory_budget`, which starts as the heap's size.
    pub fn set_budget(&self, heap: u32, bytes: u64) {
        self.with_heap(heap, |heap| heap.budget = Some(bytes));
    }

    /// Adds to `heapUsage` memory that was not allocated through the simulator.
    pub fn set_outside_usage(&self, heap: u32, bytes: u64) {
        self.with_heap(heap, |heap| heap.outside_usage = bytes);
    }

    /// Takes `size` bytes of a heap that has `capacity`, unless they do not fit.
    pub(super) fn take_bytes(&self, heap: u32, size: u64, capacity: u64) -> bool {
        self.with_heap(heap, |heap| {
            let fits = size
                <= capacity
                    .saturating_add(heap.overcommit)
                    .saturating_sub(heap.bytes);
            heap.bytes += if fits { size } else { 0 };
            fits
        })
    }

    pub(super) fn return_bytes(&self, heap: u32, size: u64) {
        self.with_heap(heap, |heap| heap.bytes -= size);
    }

    pub(super) fn note_peak(&self, heap: u32) {
        self.with_heap(heap, |heap| heap.peak = heap.peak.max(heap.bytes));
    }

    pub(super) fn report_budgets(
        &self,
        memory: &vk::PhysicalDeviceMemoryProperties,
        report: &mut vk::PhysicalDeviceMemoryBudgetPropertiesEXT,
    ) {
        for (index, heap) in lock(&self.heaps).iter().enumerate() {
            report.heap_budget[index] = heap.budget.unwrap_or(memory.memory_heaps[index].size);
            report.heap_usage[index] = heap.bytes + heap.outside_usage;
        }
    }
}
