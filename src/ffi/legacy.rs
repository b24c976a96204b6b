//! The statistics of `vk-mem-erupt`, which VMA 3 dropped. They never cross into C++.

use erupt::vk;

/// How the device memory of one type, of one heap or of a whole allocator is used.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct VmaStatInfo {
    /// `VkDeviceMemory` objects held, dedicated ones included.
    pub blockCount: u32,
    /// Live allocations.
    pub allocationCount: u32,
    /// Gaps before, between and after the allocations.
    pub unusedRangeCount: u32,
    /// Sum of the allocations' sizes.
    pub usedBytes: vk::DeviceSize,
    /// Bytes held from the driver that belong to no allocation.
    pub unusedBytes: vk::DeviceSize,
    /// Size of the smallest allocation. Meaningful only if there is one.
    pub allocationSizeMin: vk::DeviceSize,
    /// Mean size of an allocation.
    pub allocationSizeAvg: vk::DeviceSize,
    /// Size of the largest allocation.
    pub allocationSizeMax: vk::DeviceSize,
    /// Size of the smallest gap. Meaningful only if there is one.
    pub unusedRangeSizeMin: vk::DeviceSize,
    /// Mean size of a gap.
    pub unusedRangeSizeAvg: vk::DeviceSize,
    /// Size of the largest gap.
    pub unusedRangeSizeMax: vk::DeviceSize,
}

/// How an allocator's memory is used, custom pools included.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct VmaStats {
    /// By memory type index.
    pub memoryType: [VmaStatInfo; vk::MAX_MEMORY_TYPES as usize],
    /// By heap index.
    pub memoryHeap: [VmaStatInfo; vk::MAX_MEMORY_HEAPS as usize],
    /// Over all heaps.
    pub total: VmaStatInfo,
}

/// How the memory of one custom pool is used.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct VmaPoolStats {
    /// Bytes that the pool holds from the driver.
    pub size: vk::DeviceSize,
    /// The part of `size` that belongs to no allocation.
    pub unusedSize: vk::DeviceSize,
    /// Live allocations.
    pub allocationCount: usize,
    /// Gaps before, between and after the allocations.
    pub unusedRangeCount: usize,
    /// Size of the largest gap. Alignment can keep an allocation of this size from fitting.
    pub unusedRangeSizeMax: vk::DeviceSize,
    /// `VkDeviceMemory` objects held.
    pub blockCount: usize,
}
