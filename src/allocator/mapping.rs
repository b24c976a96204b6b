//! Host access to allocations by handle.

use super::{
    core::{HostSync, WHOLE},
    Allocation, Allocator,
};
use crate::Result;

/// `vk::WHOLE_SIZE as usize` must mean the same on 32-bit hosts.
fn widen(size: usize) -> u64 {
    if size == usize::MAX {
        WHOLE
    } else {
        size as u64
    }
}

impl Allocator {
    /// Returns a pointer to the allocation's first byte.
    ///
    /// Calls nest, also on top of the `MAPPED` flag. Unless the memory is `HOST_COHERENT`,
    /// [flush](Self::flush_allocation) after writing and
    /// [invalidate](Self::invalidate_allocation) before reading.
    ///
    /// # Errors
    ///
    /// If the memory is not `HOST_VISIBLE`.
    #[inline]
    pub fn map_memory(&self, allocation: &Allocation) -> Result<*mut u8> {
        self.call(|core| core.map(allocation))
    }

    /// Undoes one [`map_memory`](Self::map_memory). It does not flush.
    #[inline]
    pub fn unmap_memory(&self, allocation: &Allocation) {
        self.call_or_log("unmap_memory", |core| core.unmap(allocation));
    }

    /// Makes the host's writes to a range of the allocation visible to the GPU.
    ///
    /// A `size` of `vk::WHOLE_SIZE as usize` means the rest. The range is widened to
    /// `nonCoherentAtomSize` for you. Memory that is coherent or not host-visible needs nothing.
    pub fn flush_allocation(&self, allocation: &Allocation, offset: usize, size: usize) {
        self.call_or_log("flush_allocation", |core| {
            core.sync(allocation, offset as u64, widen(size), HostSync::Flush)
        });
    }

    /// Makes the GPU's finished writes to a range of the allocation visible to the host. The range
    /// is as for [`flush_allocation`](Self::flush_allocation).
    pub fn invalidate_allocation(&self, allocation: &Allocation, offset: usize, size: usize) {
        self.call_or_log("invalidate_allocation", |core| {
            core.sync(allocation, offset as u64, widen(size), HostSync::Invalidate)
        });
    }

    /// Flushes many `(allocation, offset, size)` ranges in one Vulkan call.
    ///
    /// # Errors
    ///
    /// If a handle or a range is wrong, in which case none is flushed, or the driver fails.
    pub fn flush_allocations(&self, ranges: &[(Allocation, usize, usize)]) -> Result<()> {
        self.sync_all(ranges, HostSync::Flush)
    }

    /// Invalidates many ranges in one Vulkan call, like
    /// [`flush_allocations`](Self::flush_allocations).
    pub fn invalidate_allocations(&self, ranges: &[(Allocation, usize, usize)]) -> Result<()> {
        self.sync_all(ranges, HostSync::Invalidate)
    }

    fn sync_all(&self, ranges: &[(Allocation, usize, usize)], direction: HostSync) -> Result<()> {
        let ranges = ranges
            .iter()
            .map(|&(allocation, offset, size)| (allocation, offset as u64, widen(size)));
        self.call(|core| core.sync_all(ranges, direction))
    }
}
