//! The flag sets of the create-info structs, with the values that vk-mem-erupt gave them.

use bitflags::bitflags;

bitflags! {
    /// What an [`Allocator`](crate::Allocator) may assume about its device.
    #[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct AllocatorCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// Has no effect: the allocator is `Sync`, so it always locks.
        const EXTERNALLY_SYNCHRONIZED = 0x01;
        /// `VK_KHR_dedicated_allocation` and `VK_KHR_get_memory_requirements2` are enabled.
        /// From Vulkan 1.1 they always are, and the flag lets dedicated memory be tied to its
        /// resource where the driver does not require that.
        const KHR_DEDICATED_ALLOCATION = 0x02;
        /// `VK_KHR_bind_memory2` is enabled. Implied from Vulkan 1.1.
        const VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2 = 0x04;
        /// Take heap budgets from `VK_EXT_memory_budget` instead of estimating them.
        const VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET = 0x08;
        /// The `deviceCoherentMemory` feature is enabled, so its memory types may be used.
        const VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY = 0x10;
        /// The `bufferDeviceAddress` feature is enabled, so buffers may have the usage
        /// `SHADER_DEVICE_ADDRESS`.
        const VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS = 0x20;
        /// The `memoryPriority` feature is enabled, so priorities reach the driver.
        const VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY = 0x40;
    }

    /// How a pool arranges its allocations.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct AllocatorPoolCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// The pool will hold only buffers and linear images, or only optimal images, so nothing
        /// in it is padded to `bufferImageGranularity`.
        const IGNORE_BUFFER_IMAGE_GRANULARITY = 0x02;
        /// Place each allocation after the one before, and reuse space only at the ends. With one
        /// block this serves as a stack, a double stack or a ring.
        const LINEAR_ALGORITHM = 0x04;
        /// Selects the default algorithm.
        #[deprecated(note = "VMA 3 has no buddy algorithm; the pool uses the default one")]
        const BUDDY_ALGORITHM = 0x08;
        /// The bits that select an algorithm.
        const ALGORITHM_MASK = 0x0c;
    }

    /// How one allocation is made.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct AllocationCreateFlags: u32 {
        /// No flag.
        const NONE = 0;
        /// Give the allocation a `vk::DeviceMemory` of its own.
        const DEDICATED_MEMORY = 0x01;
        /// Use room in existing blocks or fail; never ask the driver for memory.
        const NEVER_ALLOCATE = 0x02;
        /// Keep the allocation mapped for life, at
        /// [`get_mapped_data`](crate::AllocationInfo::get_mapped_data). That pointer is null if
        /// the memory chosen is not host-visible.
        const MAPPED = 0x04;
        /// Has no effect.
        #[deprecated(note = "VMA 3 has no lost allocations; this one stays until it is freed")]
        const CAN_BECOME_LOST = 0x08;
        /// Has no effect.
        #[deprecated(note = "VMA 3 has no lost allocations; no other is evicted for this one")]
        const CAN_MAKE_OTHER_LOST = 0x10;
        /// The user data points to a C string. It is copied, and names the allocation in reports.
        const USER_DATA_COPY_STRING = 0x20;
        /// Allocate downwards from the end of a linear pool that has a single block.
        const UPPER_ADDRESS = 0x40;
        /// Create the buffer or image and its memory, but leave the binding to the caller.
        const CREATE_DONT_BIND = 0x80;
        /// Take the smallest free range that fits, and round nothing up for reuse.
        const STRATEGY_BEST_FIT = 0x1_0000;
        /// Selects the default strategy, which is the nearest that VMA 3 has.
        const STRATEGY_WORST_FIT = 0x2_0000;
        /// Take the free range that is quickest to find.
        const STRATEGY_FIRST_FIT = 0x4_0000;
        /// The same as `STRATEGY_BEST_FIT`.
        const STRATEGY_MIN_MEMORY = 0x1_0000;
        /// The same as `STRATEGY_FIRST_FIT`.
        const STRATEGY_MIN_TIME = 0x4_0000;
        /// The same as `STRATEGY_WORST_FIT`.
        const STRATEGY_MIN_FRAGMENTATION = 0x2_0000;
        /// The bits that select a strategy. At most one may be set.
        const STRATEGY_MASK = 0x7_0000;
    }
}

/// Adds the constructor that bitflags 1 generated and bitflags 2 renamed.
macro_rules! from_bits_unchecked {
    ($($flags:ty),+) => {$(
        impl $flags {
            /// The same as [`from_bits_retain`](Self::from_bits_retain).
            ///
            /// # Safety
            ///
            /// There is nothing to uphold: calls refuse bits that they do not know.
            pub const unsafe fn from_bits_unchecked(bits: u32) -> Self {
                Self::from_bits_retain(bits)
            }
        }
    )+};
}

from_bits_unchecked!(
    AllocatorCreateFlags,
    AllocatorPoolCreateFlags,
    AllocationCreateFlags
);
