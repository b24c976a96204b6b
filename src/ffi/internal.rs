//! The parts of VMA behind its C API that the allocator needs, from `cpp/vma_erupt.cpp`.

use super::{
    VmaAllocation, VmaAllocationCreateInfo, VmaAllocationInfo2, VmaAllocator,
    VmaDefragmentationContext, VmaDefragmentationInfo, VmaPool,
};
use erupt::vk;
use std::ffi::c_void;

/// Bytes that VMA leaves unused after each allocation in a shared block.
pub(crate) const MARGIN: u64 = if cfg!(feature = "detect-corruption") {
    20
} else {
    0
};

c_enums! {
    /// What an allocation holds, which decides who may share its granularity pages.
    pub(crate) enum VmaSuballocationType {
        /// Anything.
        VMA_SUBALLOCATION_TYPE_UNKNOWN = 1,
        /// A buffer.
        VMA_SUBALLOCATION_TYPE_BUFFER = 2,
        /// An image with linear tiling.
        VMA_SUBALLOCATION_TYPE_IMAGE_LINEAR = 4,
        /// An image with optimal tiling.
        VMA_SUBALLOCATION_TYPE_IMAGE_OPTIMAL = 5,
    }
}

c_functions! {
    prefix = "";

    /// Allocates for a resource that the caller describes, without querying the driver.
    ///
    /// `resource_usage` is its buffer or image usage, 0 if unknown. At most one of the two
    /// handles is set; it is named to the driver if the memory turns out dedicated.
    /// `allocation_info` must not be null, and is written on success.
    pub(crate) fn vma_erupt_allocate(
        allocator: VmaAllocator,
        requirements: *const vk::MemoryRequirements,
        create_info: *const VmaAllocationCreateInfo,
        suballocation_type: u32,
        dedicated_buffer: vk::Buffer,
        dedicated_image: vk::Image,
        resource_usage: u32,
        allocation: *mut VmaAllocation,
        allocation_info: *mut VmaAllocationInfo2,
    ) -> vk::Result;

    /// The memory type that [`vma_erupt_allocate`] would try first.
    pub(crate) fn vma_erupt_find_memory_type(
        allocator: VmaAllocator,
        memory_type_bits: u32,
        create_info: *const VmaAllocationCreateInfo,
        resource_usage: u32,
        memory_type_index: *mut u32,
    ) -> vk::Result;

    /// Puts the blocks of a pool, or with null those of the default pools, in the order of their
    /// memory in `order`. A defragmentation moves allocations from later blocks to earlier ones.
    pub(crate) fn vma_erupt_order_blocks(
        allocator: VmaAllocator,
        pool: VmaPool,
        order: *const vk::DeviceMemory,
        count: usize,
    );

    /// Takes an empty block out of a pool, or with null out of a default one, and returns it. VMA
    /// then neither uses nor frees it, but still counts it against limits and budgets.
    pub(crate) fn vma_erupt_detach_block(
        allocator: VmaAllocator,
        pool: VmaPool,
        memory_type: u32,
        memory: vk::DeviceMemory,
    ) -> *mut c_void;

    /// Puts a detached block into the default pool of its memory type.
    pub(crate) fn vma_erupt_attach_block(allocator: VmaAllocator, detached: *mut c_void);

    /// Frees a detached block.
    pub(crate) fn vma_erupt_destroy_block(allocator: VmaAllocator, detached: *mut c_void);

    /// Brings what freeing these allocations will read into the CPU's cache. They are live, and in
    /// blocks of the default pools.
    pub(crate) fn vma_erupt_prefetch(allocations: *const VmaAllocation, count: usize);

    /// `vmaBeginDefragmentation`, with the state of every memory type initialised.
    pub(crate) fn vma_erupt_begin_defragmentation(
        allocator: VmaAllocator,
        info: *const VmaDefragmentationInfo,
        context: *mut VmaDefragmentationContext,
    ) -> vk::Result;
}
