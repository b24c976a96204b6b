//! The flag sets, with VMA 3's values.

use bitflags::bitflags;
use vma_erupt::ffi::*;

bitflags! {
    /// What the allocator may assume about its device. Each is the flag of
    /// [`vma_erupt::AllocatorCreateFlags`] that ends in the same name.
    #[derive(Default)]
    pub struct AllocatorCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// `VK_KHR_dedicated_allocation` is enabled. Implied by a `vulkan_api_version` from 1.1.
        const KHR_DEDICATED_ALLOCATION = VMA_ALLOCATOR_CREATE_KHR_DEDICATED_ALLOCATION_BIT;
        /// `VK_KHR_bind_memory2` is enabled.
        const KHR_BIND_MEMORY2 = VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2_BIT;
        /// Budgets come from the driver.
        const EXT_MEMORY_BUDGET = VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET_BIT;
        /// The `deviceCoherentMemory` feature is enabled.
        const AMD_DEVICE_COHERENT_MEMORY = VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY_BIT;
        /// The `bufferDeviceAddress` feature is enabled.
        const BUFFER_DEVICE_ADDRESS = VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS_BIT;
        /// The `memoryPriority` feature is enabled. Without this, no `priority` field is read.
        const EXT_MEMORY_PRIORITY = VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY_BIT;
    }

    /// How a pool arranges its allocations, as in [`vma_erupt::AllocatorPoolCreateFlags`].
    #[derive(Default)]
    pub struct AllocatorPoolCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// All that is in the pool has one tiling, so none of it is padded to a page.
        const IGNORE_BUFFER_IMAGE_GRANULARITY = VMA_POOL_CREATE_IGNORE_BUFFER_IMAGE_GRANULARITY_BIT;
        /// The pool is a stack, a double stack or a ring, and cannot be defragmented.
        const LINEAR_ALGORITHM = VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT;
        /// The bits that select an algorithm.
        const ALGORITHM_MASK = VMA_POOL_CREATE_ALGORITHM_MASK;
    }

    /// How one allocation is made.
    #[derive(Default)]
    pub struct AllocationCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// It shares its `vk::DeviceMemory` with no other.
        const DEDICATED_MEMORY = VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT;
        /// It goes into a block that exists, or fails.
        const NEVER_ALLOCATE = VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT;
        /// It stays mapped, if its memory is host-visible. With an `Auto` usage, this needs one of
        /// the two kinds of host access.
        const MAPPED = VMA_ALLOCATION_CREATE_MAPPED_BIT;
        /// `user_data` is null or a C string, which becomes the name. The user data is then null.
        #[deprecated(note = "use `shared().set_allocation_name`")]
        const USER_DATA_COPY_STRING = VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT;
        /// It goes at the upper end of a linear pool that has one block.
        const UPPER_ADDRESS = VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT;
        /// The caller binds the new buffer or image.
        const DONT_BIND = VMA_ALLOCATION_CREATE_DONT_BIND_BIT;
        /// It takes no heap past its budget.
        const WITHIN_BUDGET = VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT;
        /// Other resources may be bound to it, so dedicated memory is not tied to the first.
        const CAN_ALIAS = VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT;
        /// The host writes it in order and does not read it. An `Auto` usage then gives
        /// host-visible memory, uncached where it can.
        const HOST_ACCESS_SEQUENTIAL_WRITE = VMA_ALLOCATION_CREATE_HOST_ACCESS_SEQUENTIAL_WRITE_BIT;
        /// The host reads it, or writes here and there. An `Auto` usage then gives host-visible
        /// memory, cached where it can.
        const HOST_ACCESS_RANDOM = VMA_ALLOCATION_CREATE_HOST_ACCESS_RANDOM_BIT;
        /// With one of those two: device-local memory is better than host-visible memory. Look at
        /// the memory type afterwards, and stage the data if it cannot be mapped.
        const HOST_ACCESS_ALLOW_TRANSFER_INSTEAD =
            VMA_ALLOCATION_CREATE_HOST_ACCESS_ALLOW_TRANSFER_INSTEAD_BIT;
        /// It takes the lowest free range of its block. The other two strategies override this.
        const STRATEGY_MIN_OFFSET = VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT;
        /// The same as `STRATEGY_MIN_MEMORY`.
        const STRATEGY_BEST_FIT = VMA_ALLOCATION_CREATE_STRATEGY_BEST_FIT_BIT;
        /// The same as `STRATEGY_MIN_TIME`.
        const STRATEGY_FIRST_FIT = VMA_ALLOCATION_CREATE_STRATEGY_FIRST_FIT_BIT;
        /// It takes the smallest free range that fits.
        const STRATEGY_MIN_MEMORY = VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT;
        /// It takes the free range that is quickest to find. This overrides the other strategies.
        const STRATEGY_MIN_TIME = VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT;
        /// The bits that select a strategy.
        const STRATEGY_MASK = VMA_ALLOCATION_CREATE_STRATEGY_MASK;
    }

    /// Which [`vma_erupt::DefragmentationAlgorithm`] chooses the moves. At most one may be set.
    #[derive(Default)]
    pub struct DefragmentationFlags: u32 {
        /// The same as `ALGORITHM_BALANCED`.
        const NONE = 0;
        /// [`Fast`](vma_erupt::DefragmentationAlgorithm::Fast).
        const ALGORITHM_FAST = VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FAST_BIT;
        /// [`Balanced`](vma_erupt::DefragmentationAlgorithm::Balanced).
        const ALGORITHM_BALANCED = VMA_DEFRAGMENTATION_FLAG_ALGORITHM_BALANCED_BIT;
        /// [`Full`](vma_erupt::DefragmentationAlgorithm::Full).
        const ALGORITHM_FULL = VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FULL_BIT;
        /// [`Extensive`](vma_erupt::DefragmentationAlgorithm::Extensive).
        const ALGORITHM_EXTENSIVE = VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT;
        /// The bits that select an algorithm.
        const ALGORITHM_MASK = VMA_DEFRAGMENTATION_FLAG_ALGORITHM_MASK;
    }
}
