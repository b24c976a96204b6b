//! VMA's enums and flags.

c_enums! {
    /// Options of an allocator.
    pub enum VmaAllocatorCreateFlags of VmaAllocatorCreateFlagBits {
        /// VMA takes no locks; the caller serialises every call.
        VMA_ALLOCATOR_CREATE_EXTERNALLY_SYNCHRONIZED_BIT = 0x1,
        /// `VK_KHR_dedicated_allocation` is enabled. Implied by Vulkan 1.1.
        VMA_ALLOCATOR_CREATE_KHR_DEDICATED_ALLOCATION_BIT = 0x2,
        /// `VK_KHR_bind_memory2` is enabled. Implied by Vulkan 1.1.
        VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2_BIT = 0x4,
        /// `VK_EXT_memory_budget` is enabled, so budgets come from the driver.
        VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET_BIT = 0x8,
        /// The `deviceCoherentMemory` feature is enabled, so its memory types may be used.
        VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY_BIT = 0x10,
        /// The `bufferDeviceAddress` feature is enabled.
        VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS_BIT = 0x20,
        /// The `memoryPriority` feature is enabled.
        VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY_BIT = 0x40,
        /// `VK_KHR_maintenance4` is enabled.
        VMA_ALLOCATOR_CREATE_KHR_MAINTENANCE4_BIT = 0x80,
        /// Not supported by this build.
        VMA_ALLOCATOR_CREATE_KHR_MAINTENANCE5_BIT = 0x100,
        /// Not supported by this build.
        VMA_ALLOCATOR_CREATE_KHR_EXTERNAL_MEMORY_WIN32_BIT = 0x200,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_ALLOCATOR_CREATE_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }

    /// How the memory type is chosen.
    pub enum VmaMemoryUsage {
        /// By the required and preferred flags alone.
        VMA_MEMORY_USAGE_UNKNOWN = 0,
        /// Prefers device-local memory.
        VMA_MEMORY_USAGE_GPU_ONLY = 1,
        /// Requires host-visible, coherent memory.
        VMA_MEMORY_USAGE_CPU_ONLY = 2,
        /// Requires host-visible memory and prefers device-local.
        VMA_MEMORY_USAGE_CPU_TO_GPU = 3,
        /// Requires host-visible memory and prefers cached.
        VMA_MEMORY_USAGE_GPU_TO_CPU = 4,
        /// Avoids device-local memory.
        VMA_MEMORY_USAGE_CPU_COPY = 5,
        /// Requires lazily allocated memory, and makes the allocation dedicated.
        VMA_MEMORY_USAGE_GPU_LAZILY_ALLOCATED = 6,
        /// By the resource's usage and the host-access flags.
        VMA_MEMORY_USAGE_AUTO = 7,
        /// As automatic, leaning to device-local memory.
        VMA_MEMORY_USAGE_AUTO_PREFER_DEVICE = 8,
        /// As automatic, leaning away from device-local memory.
        VMA_MEMORY_USAGE_AUTO_PREFER_HOST = 9,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_MEMORY_USAGE_MAX_ENUM = 0x7fff_ffff,
    }

    /// Options of an allocation.
    pub enum VmaAllocationCreateFlags of VmaAllocationCreateFlagBits {
        /// Gets a memory object of its own.
        VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT = 0x1,
        /// Fails rather than ask the driver for more memory.
        VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT = 0x2,
        /// Stays mapped, if its memory is host-visible.
        VMA_ALLOCATION_CREATE_MAPPED_BIT = 0x4,
        /// `pUserData` is a C string, copied as the allocation's name.
        VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT = 0x20,
        /// Comes from the upper stack of a linear pool.
        VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT = 0x40,
        /// The new buffer or image is left unbound.
        VMA_ALLOCATION_CREATE_DONT_BIND_BIT = 0x80,
        /// Fails rather than exceed the heap's budget.
        VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT = 0x100,
        /// Dedicated memory is not tied to the resource, so others can share it.
        VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT = 0x200,
        /// The host will map it, and only write, in order.
        VMA_ALLOCATION_CREATE_HOST_ACCESS_SEQUENTIAL_WRITE_BIT = 0x400,
        /// The host will map it, and read or write in any order.
        VMA_ALLOCATION_CREATE_HOST_ACCESS_RANDOM_BIT = 0x800,
        /// Unmappable memory is acceptable; the caller then stages.
        VMA_ALLOCATION_CREATE_HOST_ACCESS_ALLOW_TRANSFER_INSTEAD_BIT = 0x1000,
        /// Searches for the tightest gap.
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT = 0x10000,
        /// Takes the gap that is quickest to find.
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT = 0x20000,
        /// Takes the gap with the lowest offset.
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT = 0x40000,
        /// Another name for the minimum-memory strategy.
        VMA_ALLOCATION_CREATE_STRATEGY_BEST_FIT_BIT = 0x10000,
        /// Another name for the minimum-time strategy.
        VMA_ALLOCATION_CREATE_STRATEGY_FIRST_FIT_BIT = 0x20000,
        /// All strategy bits.
        VMA_ALLOCATION_CREATE_STRATEGY_MASK = 0x70000,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_ALLOCATION_CREATE_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }

    /// Options of a pool.
    pub enum VmaPoolCreateFlags of VmaPoolCreateFlagBits {
        /// The caller never mixes linear and optimal resources in it.
        VMA_POOL_CREATE_IGNORE_BUFFER_IMAGE_GRANULARITY_BIT = 0x2,
        /// Allocates in sequence, as a stack, a double stack or a ring.
        VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT = 0x4,
        /// All algorithm bits.
        VMA_POOL_CREATE_ALGORITHM_MASK = 0x4,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_POOL_CREATE_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }

    /// The algorithm of a defragmentation.
    pub enum VmaDefragmentationFlags of VmaDefragmentationFlagBits {
        /// Plans quickly and compacts least.
        VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FAST_BIT = 0x1,
        /// The default: between fast and full.
        VMA_DEFRAGMENTATION_FLAG_ALGORITHM_BALANCED_BIT = 0x2,
        /// Compacts as far as it can, with more copies.
        VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FULL_BIT = 0x4,
        /// As full, and also groups resources by kind.
        VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT = 0x8,
        /// All algorithm bits.
        VMA_DEFRAGMENTATION_FLAG_ALGORITHM_MASK = 0xf,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_DEFRAGMENTATION_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }

    /// What the caller did with a proposed move.
    pub enum VmaDefragmentationMoveOperation {
        /// Recreated the resource at the destination and copied its data.
        VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY = 0,
        /// Left the allocation where it was.
        VMA_DEFRAGMENTATION_MOVE_OPERATION_IGNORE = 1,
        /// Gave up the resource; VMA frees both ends.
        VMA_DEFRAGMENTATION_MOVE_OPERATION_DESTROY = 2,
    }

    /// Options of a virtual block.
    pub enum VmaVirtualBlockCreateFlags of VmaVirtualBlockCreateFlagBits {
        /// Allocates in sequence, as a stack, a double stack or a ring.
        VMA_VIRTUAL_BLOCK_CREATE_LINEAR_ALGORITHM_BIT = 0x1,
        /// All algorithm bits.
        VMA_VIRTUAL_BLOCK_CREATE_ALGORITHM_MASK = 0x1,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_VIRTUAL_BLOCK_CREATE_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }

    /// Options of a virtual allocation.
    pub enum VmaVirtualAllocationCreateFlags of VmaVirtualAllocationCreateFlagBits {
        /// Comes from the upper stack of a linear block.
        VMA_VIRTUAL_ALLOCATION_CREATE_UPPER_ADDRESS_BIT = 0x40,
        /// Searches for the tightest gap.
        VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT = 0x10000,
        /// Takes the gap that is quickest to find.
        VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT = 0x20000,
        /// Takes the gap with the lowest offset.
        VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT = 0x40000,
        /// All strategy bits.
        VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MASK = 0x70000,
        /// Not a value: it makes the C enum 32 bits wide.
        VMA_VIRTUAL_ALLOCATION_CREATE_FLAG_BITS_MAX_ENUM = 0x7fff_ffff,
    }
}
