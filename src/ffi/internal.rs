//! The parts of VMA behind its C API that the allocator needs, from `cpp/vma_erupt.cpp`.

use super::{
    VmaAllocation, VmaAllocationCreateInfo, VmaAllocationInfo2, VmaAllocator,
    VmaDefragmentationContext, VmaDefragmentationInfo, VmaPool,
};
use erupt::vk;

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
        /// An image of either tiling.
        #[allow(dead_code)]
        VMA_SUBALLOCATION_TYPE_IMAGE_UNKNOWN = 3,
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

    /// Frees an allocation, and its block if that leaves the block empty.
    pub(crate) fn vma_erupt_free_with_block(allocator: VmaAllocator, allocation: VmaAllocation);

    /// Puts the blocks of a pool, or with null those of the default pools, in the order of their
    /// memory in `order`. A defragmentation moves allocations from later blocks to earlier ones.
    pub(crate) fn vma_erupt_order_blocks(
        allocator: VmaAllocator,
        pool: VmaPool,
        order: *const vk::DeviceMemory,
        count: usize,
    );

    /// Frees the empty blocks of a pool, as long as it has more than `min_count` blocks.
    pub(crate) fn vma_erupt_free_empty_blocks(allocator: VmaAllocator, pool: VmaPool, min_count: usize);

    /// `vmaBeginDefragmentation`, with the state of every memory type initialised.
    pub(crate) fn vma_erupt_begin_defragmentation(
        allocator: VmaAllocator,
        info: *const VmaDefragmentationInfo,
        context: *mut VmaDefragmentationContext,
    ) -> vk::Result;
}
