//! VMA's structs.

use super::{constants::*, handles::*};
use erupt::vk;
use std::ffi::{c_char, c_void};

c_structs! {
    /// Callbacks that observe the allocator's use of device memory.
    pub struct VmaDeviceMemoryCallbacks {
        /// Called after memory is allocated.
        pfnAllocate: Option<PFN_vmaAllocateDeviceMemoryFunction>,
        /// Called before memory is freed.
        pfnFree: Option<PFN_vmaFreeDeviceMemoryFunction>,
        /// Passed to both.
        pUserData: *mut c_void,
    }

    /// The Vulkan functions that VMA calls. A `KHR` field also takes the core function.
    pub struct VmaVulkanFunctions {
        /// Unused by this build.
        vkGetInstanceProcAddr: Option<vk::PFN_vkGetInstanceProcAddr>,
        /// Unused by this build.
        vkGetDeviceProcAddr: Option<vk::PFN_vkGetDeviceProcAddr>,
        /// Required.
        vkGetPhysicalDeviceProperties: Option<vk::PFN_vkGetPhysicalDeviceProperties>,
        /// Required.
        vkGetPhysicalDeviceMemoryProperties: Option<vk::PFN_vkGetPhysicalDeviceMemoryProperties>,
        /// Required.
        vkAllocateMemory: Option<vk::PFN_vkAllocateMemory>,
        /// Required.
        vkFreeMemory: Option<vk::PFN_vkFreeMemory>,
        /// Required.
        vkMapMemory: Option<vk::PFN_vkMapMemory>,
        /// Required.
        vkUnmapMemory: Option<vk::PFN_vkUnmapMemory>,
        /// Required.
        vkFlushMappedMemoryRanges: Option<vk::PFN_vkFlushMappedMemoryRanges>,
        /// Required.
        vkInvalidateMappedMemoryRanges: Option<vk::PFN_vkInvalidateMappedMemoryRanges>,
        /// Required.
        vkBindBufferMemory: Option<vk::PFN_vkBindBufferMemory>,
        /// Required.
        vkBindImageMemory: Option<vk::PFN_vkBindImageMemory>,
        /// Required.
        vkGetBufferMemoryRequirements: Option<vk::PFN_vkGetBufferMemoryRequirements>,
        /// Required.
        vkGetImageMemoryRequirements: Option<vk::PFN_vkGetImageMemoryRequirements>,
        /// Required.
        vkCreateBuffer: Option<vk::PFN_vkCreateBuffer>,
        /// Required.
        vkDestroyBuffer: Option<vk::PFN_vkDestroyBuffer>,
        /// Required.
        vkCreateImage: Option<vk::PFN_vkCreateImage>,
        /// Required.
        vkDestroyImage: Option<vk::PFN_vkDestroyImage>,
        /// Required.
        vkCmdCopyBuffer: Option<vk::PFN_vkCmdCopyBuffer>,
        /// Needed from Vulkan 1.1, or with its extension.
        vkGetBufferMemoryRequirements2KHR: Option<vk::PFN_vkGetBufferMemoryRequirements2>,
        /// Needed from Vulkan 1.1, or with its extension.
        vkGetImageMemoryRequirements2KHR: Option<vk::PFN_vkGetImageMemoryRequirements2>,
        /// Needed from Vulkan 1.1, or with its extension.
        vkBindBufferMemory2KHR: Option<vk::PFN_vkBindBufferMemory2>,
        /// Needed from Vulkan 1.1, or with its extension.
        vkBindImageMemory2KHR: Option<vk::PFN_vkBindImageMemory2>,
        /// Needed from Vulkan 1.1, or with its extension.
        vkGetPhysicalDeviceMemoryProperties2KHR:
            Option<vk::PFN_vkGetPhysicalDeviceMemoryProperties2>,
        /// Optional. Called whenever it is set, so set it only with maintenance4.
        vkGetDeviceBufferMemoryRequirements: Option<vk::PFN_vkGetDeviceBufferMemoryRequirements>,
        /// Optional. Called whenever it is set, so set it only with maintenance4.
        vkGetDeviceImageMemoryRequirements: Option<vk::PFN_vkGetDeviceImageMemoryRequirements>,
        /// Unused by this build.
        vkGetMemoryWin32HandleKHR: *mut c_void,
    }

    /// Settings of an allocator.
    pub struct VmaAllocatorCreateInfo {
        /// Options, and the extensions that are enabled.
        flags: VmaAllocatorCreateFlags,
        /// The GPU that `device` was created on.
        physicalDevice: vk::PhysicalDevice,
        /// The device to allocate from.
        device: vk::Device,
        /// Block size in heaps over 1 GiB; 0 means 256 MiB.
        preferredLargeHeapBlockSize: vk::DeviceSize,
        /// Host allocator for VMA and the driver, or null.
        pAllocationCallbacks: *const vk::AllocationCallbacks,
        /// Observers of device memory, or null.
        pDeviceMemoryCallbacks: *const VmaDeviceMemoryCallbacks,
        /// Null, or a limit for each heap, `vk::WHOLE_SIZE` for none.
        pHeapSizeLimit: *const vk::DeviceSize,
        /// The functions to call. Required in this build.
        pVulkanFunctions: *const VmaVulkanFunctions,
        /// The instance that `device` belongs to.
        instance: vk::Instance,
        /// The Vulkan version to use, 1.3 at most; 0 means 1.0.
        vulkanApiVersion: u32,
        /// Null, or for each memory type the handle types it is exported as.
        pTypeExternalMemoryHandleTypes: *const vk::ExternalMemoryHandleTypeFlags,
    }

    /// The Vulkan objects that an allocator was created with.
    pub struct VmaAllocatorInfo {
        /// Its instance.
        instance: vk::Instance,
        /// Its GPU.
        physicalDevice: vk::PhysicalDevice,
        /// Its device.
        device: vk::Device,
    }

    /// Totals that are cheap to read.
    pub struct VmaStatistics {
        /// Memory objects held.
        blockCount: u32,
        /// Live allocations.
        allocationCount: u32,
        /// Bytes held from the driver.
        blockBytes: vk::DeviceSize,
        /// Bytes in allocations.
        allocationBytes: vk::DeviceSize,
    }

    /// Totals that take a walk over every allocation.
    pub struct VmaDetailedStatistics {
        /// The cheap totals.
        statistics: VmaStatistics,
        /// Gaps around the allocations.
        unusedRangeCount: u32,
        /// Smallest allocation; `vk::WHOLE_SIZE` if there is none.
        allocationSizeMin: vk::DeviceSize,
        /// Largest allocation; 0 if there is none.
        allocationSizeMax: vk::DeviceSize,
        /// Smallest gap; `vk::WHOLE_SIZE` if there is none.
        unusedRangeSizeMin: vk::DeviceSize,
        /// Largest gap; 0 if there is none.
        unusedRangeSizeMax: vk::DeviceSize,
    }

    /// Detailed statistics of a whole allocator.
    pub struct VmaTotalStatistics {
        /// By memory type index.
        memoryType: [VmaDetailedStatistics; vk::MAX_MEMORY_TYPES as usize],
        /// By heap index.
        memoryHeap: [VmaDetailedStatistics; vk::MAX_MEMORY_HEAPS as usize],
        /// Over all heaps.
        total: VmaDetailedStatistics,
    }

    /// Use and allowance of one heap.
    pub struct VmaBudget {
        /// This allocator's share.
        statistics: VmaStatistics,
        /// Estimated bytes that the process uses.
        usage: vk::DeviceSize,
        /// Estimated bytes that the process can use.
        budget: vk::DeviceSize,
    }

    /// What an allocation is asked to be.
    pub struct VmaAllocationCreateInfo {
        /// Options and search strategy.
        flags: VmaAllocationCreateFlags,
        /// How to choose the memory type.
        usage: VmaMemoryUsage,
        /// Properties that the type must have.
        requiredFlags: vk::MemoryPropertyFlags,
        /// Properties that the type should have.
        preferredFlags: vk::MemoryPropertyFlags,
        /// A bit for each acceptable type; 0 accepts all.
        memoryTypeBits: u32,
        /// The pool to allocate from, which fixes the type, or null.
        pool: VmaPool,
        /// Stored with the allocation.
        pUserData: *mut c_void,
        /// From 0 to 1, for dedicated memory when priorities are enabled.
        priority: f32,
    }

    /// Settings of a pool.
    pub struct VmaPoolCreateInfo {
        /// The memory type of all its blocks.
        memoryTypeIndex: u32,
        /// Options and algorithm.
        flags: VmaPoolCreateFlags,
        /// Size of each block; 0 lets VMA choose, and allows dedicated allocations.
        blockSize: vk::DeviceSize,
        /// Blocks kept even when empty.
        minBlockCount: usize,
        /// Most blocks it may hold; 0 for no limit.
        maxBlockCount: usize,
        /// From 0 to 1, when priorities are enabled.
        priority: f32,
        /// Least alignment of its allocations: 0 or a power of two.
        minAllocationAlignment: vk::DeviceSize,
        /// Chain for each `VkMemoryAllocateInfo`, or null. Must outlive the pool.
        pMemoryAllocateNext: *mut c_void,
    }

    /// Where an allocation is. Defragmentation and mapping change it.
    pub struct VmaAllocationInfo {
        /// Memory type index.
        memoryType: u32,
        /// The memory object, which other allocations may share.
        deviceMemory: vk::DeviceMemory,
        /// Start within `deviceMemory`.
        offset: vk::DeviceSize,
        /// Length in bytes.
        size: vk::DeviceSize,
        /// Its first byte while it is mapped, else null.
        pMappedData: *mut c_void,
        /// The caller's pointer.
        pUserData: *mut c_void,
        /// Its name, or null.
        pName: *const c_char,
    }

    /// Where an allocation is, and in what kind of memory object.
    pub struct VmaAllocationInfo2 {
        /// Where it is.
        allocationInfo: VmaAllocationInfo,
        /// Size of the whole memory object.
        blockSize: vk::DeviceSize,
        /// Whether it has that object to itself.
        dedicatedMemory: vk::Bool32,
    }

    /// Settings of a defragmentation.
    pub struct VmaDefragmentationInfo {
        /// The algorithm.
        flags: VmaDefragmentationFlags,
        /// The pool to compact; null for the default pools.
        pool: VmaPool,
        /// Most bytes moved by a pass; 0 for no limit.
        maxBytesPerPass: vk::DeviceSize,
        /// Most allocations moved by a pass; 0 for no limit.
        maxAllocationsPerPass: u32,
        /// Can cut the planning of a pass short.
        pfnBreakCallback: Option<PFN_vmaCheckDefragmentationBreakFunction>,
        /// Passed to `pfnBreakCallback`.
        pBreakCallbackUserData: *mut c_void,
    }

    /// A move that a pass proposes.
    pub struct VmaDefragmentationMove {
        /// Starts as a copy; the caller may change it.
        operation: VmaDefragmentationMoveOperation,
        /// The allocation to move, which keeps its handle.
        srcAllocation: VmaAllocation,
        /// Holds the destination until the pass ends.
        dstTmpAllocation: VmaAllocation,
    }

    /// The moves of one pass.
    pub struct VmaDefragmentationPassMoveInfo {
        /// Length of `pMoves`.
        moveCount: u32,
        /// Owned by VMA, and valid until the pass ends.
        pMoves: *mut VmaDefragmentationMove,
    }

    /// What a defragmentation achieved.
    pub struct VmaDefragmentationStats {
        /// Bytes copied.
        bytesMoved: vk::DeviceSize,
        /// Bytes given back to the driver.
        bytesFreed: vk::DeviceSize,
        /// Allocations that moved.
        allocationsMoved: u32,
        /// Memory objects given back to the driver.
        deviceMemoryBlocksFreed: u32,
    }

    /// Settings of a virtual block.
    pub struct VmaVirtualBlockCreateInfo {
        /// Its length, in any unit. Not 0.
        size: vk::DeviceSize,
        /// The algorithm.
        flags: VmaVirtualBlockCreateFlags,
        /// Host allocator, or null.
        pAllocationCallbacks: *const vk::AllocationCallbacks,
    }

    /// What a virtual allocation is asked to be.
    pub struct VmaVirtualAllocationCreateInfo {
        /// Its length. Not 0.
        size: vk::DeviceSize,
        /// 0 or a power of two.
        alignment: vk::DeviceSize,
        /// Options and search strategy.
        flags: VmaVirtualAllocationCreateFlags,
        /// Stored with the allocation.
        pUserData: *mut c_void,
    }

    /// Where a virtual allocation is.
    pub struct VmaVirtualAllocationInfo {
        /// Start within the block.
        offset: vk::DeviceSize,
        /// Its length.
        size: vk::DeviceSize,
        /// The caller's pointer.
        pUserData: *mut c_void,
    }
}
