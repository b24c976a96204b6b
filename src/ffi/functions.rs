//! VMA's functions.

use super::{handles::*, structs::*};
use erupt::vk;
use std::ffi::{c_char, c_void};

c_functions! {
    /// Creates an allocator.
    pub fn vmaCreateAllocator(
        pCreateInfo: *const VmaAllocatorCreateInfo, pAllocator: *mut VmaAllocator,
    ) -> vk::Result;
    /// Destroys an allocator that has no pools or allocations left.
    pub fn vmaDestroyAllocator(allocator: VmaAllocator);
    /// Gives the allocator's instance, GPU and device.
    pub fn vmaGetAllocatorInfo(allocator: VmaAllocator, pAllocatorInfo: *mut VmaAllocatorInfo);
    /// Points to the allocator's copy of the GPU's properties.
    pub fn vmaGetPhysicalDeviceProperties(
        allocator: VmaAllocator,
        ppPhysicalDeviceProperties: *mut *const vk::PhysicalDeviceProperties,
    );
    /// Points to the allocator's copy of the memory types and heaps.
    pub fn vmaGetMemoryProperties(
        allocator: VmaAllocator,
        ppPhysicalDeviceMemoryProperties: *mut *const vk::PhysicalDeviceMemoryProperties,
    );
    /// Gives the property flags of a memory type.
    pub fn vmaGetMemoryTypeProperties(
        allocator: VmaAllocator, memoryTypeIndex: u32, pFlags: *mut vk::MemoryPropertyFlags,
    );
    /// Marks the start of a frame, which refreshes the budgets.
    pub fn vmaSetCurrentFrameIndex(allocator: VmaAllocator, frameIndex: u32);
    /// Walks every block to gather detailed statistics.
    pub fn vmaCalculateStatistics(allocator: VmaAllocator, pStats: *mut VmaTotalStatistics);
    /// Writes one budget for each heap.
    pub fn vmaGetHeapBudgets(allocator: VmaAllocator, pBudgets: *mut VmaBudget);
    /// Chooses among `memoryTypeBits`. Automatic usages need to know the resource, so not here.
    pub fn vmaFindMemoryTypeIndex(
        allocator: VmaAllocator, memoryTypeBits: u32,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, pMemoryTypeIndex: *mut u32,
    ) -> vk::Result;
    /// Chooses the memory type for a buffer like this.
    pub fn vmaFindMemoryTypeIndexForBufferInfo(
        allocator: VmaAllocator, pBufferCreateInfo: *const vk::BufferCreateInfo,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, pMemoryTypeIndex: *mut u32,
    ) -> vk::Result;
    /// Chooses the memory type for an image like this.
    pub fn vmaFindMemoryTypeIndexForImageInfo(
        allocator: VmaAllocator, pImageCreateInfo: *const vk::ImageCreateInfo,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, pMemoryTypeIndex: *mut u32,
    ) -> vk::Result;
    /// Creates a pool, with its minimum number of blocks.
    pub fn vmaCreatePool(
        allocator: VmaAllocator, pCreateInfo: *const VmaPoolCreateInfo, pPool: *mut VmaPool,
    ) -> vk::Result;
    /// Destroys a pool that has no allocations left.
    pub fn vmaDestroyPool(allocator: VmaAllocator, pool: VmaPool);
    /// Gives a pool's cheap totals.
    pub fn vmaGetPoolStatistics(
        allocator: VmaAllocator, pool: VmaPool, pPoolStats: *mut VmaStatistics,
    );
    /// Walks a pool's blocks to gather detailed statistics.
    pub fn vmaCalculatePoolStatistics(
        allocator: VmaAllocator, pool: VmaPool, pPoolStats: *mut VmaDetailedStatistics,
    );
    /// Always `ERROR_FEATURE_NOT_PRESENT`: this crate checks the guards in Rust.
    pub fn vmaCheckPoolCorruption(allocator: VmaAllocator, pool: VmaPool) -> vk::Result;
    /// Points to a pool's name, or gives null.
    pub fn vmaGetPoolName(allocator: VmaAllocator, pool: VmaPool, ppName: *mut *const c_char);
    /// Names a pool with a copy of the string; null clears the name.
    pub fn vmaSetPoolName(allocator: VmaAllocator, pool: VmaPool, pName: *const c_char);
    /// Allocates for a resource of unknown kind.
    pub fn vmaAllocateMemory(
        allocator: VmaAllocator, pVkMemoryRequirements: *const vk::MemoryRequirements,
        pCreateInfo: *const VmaAllocationCreateInfo, pAllocation: *mut VmaAllocation,
        pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Makes several equal allocations, or none. It reads one requirement and one create-info.
    pub fn vmaAllocateMemoryPages(
        allocator: VmaAllocator, pVkMemoryRequirements: *const vk::MemoryRequirements,
        pCreateInfo: *const VmaAllocationCreateInfo, allocationCount: usize,
        pAllocations: *mut VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Allocates for an existing buffer, without binding it.
    pub fn vmaAllocateMemoryForBuffer(
        allocator: VmaAllocator, buffer: vk::Buffer, pCreateInfo: *const VmaAllocationCreateInfo,
        pAllocation: *mut VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Allocates for an existing image, without binding it.
    pub fn vmaAllocateMemoryForImage(
        allocator: VmaAllocator, image: vk::Image, pCreateInfo: *const VmaAllocationCreateInfo,
        pAllocation: *mut VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Frees an allocation. Null is ignored.
    pub fn vmaFreeMemory(allocator: VmaAllocator, allocation: VmaAllocation);
    /// Frees several allocations. Nulls are ignored.
    pub fn vmaFreeMemoryPages(
        allocator: VmaAllocator, allocationCount: usize, pAllocations: *const VmaAllocation,
    );
    /// Tells where an allocation is.
    pub fn vmaGetAllocationInfo(
        allocator: VmaAllocator, allocation: VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    );
    /// Tells where an allocation is, and whether it is dedicated.
    pub fn vmaGetAllocationInfo2(
        allocator: VmaAllocator, allocation: VmaAllocation,
        pAllocationInfo: *mut VmaAllocationInfo2,
    );
    /// Replaces the pointer stored with an allocation.
    pub fn vmaSetAllocationUserData(
        allocator: VmaAllocator, allocation: VmaAllocation, pUserData: *mut c_void,
    );
    /// Names an allocation with a copy of the string; null clears the name.
    pub fn vmaSetAllocationName(
        allocator: VmaAllocator, allocation: VmaAllocation, pName: *const c_char,
    );
    /// Gives the property flags of an allocation's memory type.
    pub fn vmaGetAllocationMemoryProperties(
        allocator: VmaAllocator, allocation: VmaAllocation, pFlags: *mut vk::MemoryPropertyFlags,
    );
    /// Points to an allocation's first byte. Calls nest, and each needs an unmap.
    pub fn vmaMapMemory(
        allocator: VmaAllocator, allocation: VmaAllocation, ppData: *mut *mut c_void,
    ) -> vk::Result;
    /// Undoes one [`vmaMapMemory`].
    pub fn vmaUnmapMemory(allocator: VmaAllocator, allocation: VmaAllocation);
    /// Makes host writes to a range available, where the memory is not coherent.
    pub fn vmaFlushAllocation(
        allocator: VmaAllocator, allocation: VmaAllocation, offset: vk::DeviceSize,
        size: vk::DeviceSize,
    ) -> vk::Result;
    /// Makes device writes to a range visible to the host, where the memory is not coherent.
    pub fn vmaInvalidateAllocation(
        allocator: VmaAllocator, allocation: VmaAllocation, offset: vk::DeviceSize,
        size: vk::DeviceSize,
    ) -> vk::Result;
    /// Flushes several ranges at once. Null lists stand for whole allocations.
    pub fn vmaFlushAllocations(
        allocator: VmaAllocator, allocationCount: u32, allocations: *const VmaAllocation,
        offsets: *const vk::DeviceSize, sizes: *const vk::DeviceSize,
    ) -> vk::Result;
    /// Invalidates several ranges at once. Null lists stand for whole allocations.
    pub fn vmaInvalidateAllocations(
        allocator: VmaAllocator, allocationCount: u32, allocations: *const VmaAllocation,
        offsets: *const vk::DeviceSize, sizes: *const vk::DeviceSize,
    ) -> vk::Result;
    /// Maps, writes, unmaps and flushes, with no bounds check.
    pub fn vmaCopyMemoryToAllocation(
        allocator: VmaAllocator, pSrcHostPointer: *const c_void, dstAllocation: VmaAllocation,
        dstAllocationLocalOffset: vk::DeviceSize, size: vk::DeviceSize,
    ) -> vk::Result;
    /// Maps, invalidates, reads and unmaps, with no bounds check.
    pub fn vmaCopyAllocationToMemory(
        allocator: VmaAllocator, srcAllocation: VmaAllocation,
        srcAllocationLocalOffset: vk::DeviceSize, pDstHostPointer: *mut c_void,
        size: vk::DeviceSize,
    ) -> vk::Result;
    /// Always `ERROR_FEATURE_NOT_PRESENT`: this crate checks the guards in Rust.
    pub fn vmaCheckCorruption(allocator: VmaAllocator, memoryTypeBits: u32) -> vk::Result;
    /// Starts a defragmentation.
    pub fn vmaBeginDefragmentation(
        allocator: VmaAllocator, pInfo: *const VmaDefragmentationInfo,
        pContext: *mut VmaDefragmentationContext,
    ) -> vk::Result;
    /// Ends a defragmentation, and reports what it achieved.
    pub fn vmaEndDefragmentation(
        allocator: VmaAllocator, context: VmaDefragmentationContext,
        pStats: *mut VmaDefragmentationStats,
    );
    /// Plans a pass: `INCOMPLETE` with moves to carry out, `SUCCESS` when none are left.
    pub fn vmaBeginDefragmentationPass(
        allocator: VmaAllocator, context: VmaDefragmentationContext,
        pPassInfo: *mut VmaDefragmentationPassMoveInfo,
    ) -> vk::Result;
    /// Commits a pass: `INCOMPLETE` if another may help, else `SUCCESS`.
    pub fn vmaEndDefragmentationPass(
        allocator: VmaAllocator, context: VmaDefragmentationContext,
        pPassInfo: *mut VmaDefragmentationPassMoveInfo,
    ) -> vk::Result;
    /// Binds a buffer to the start of an allocation.
    pub fn vmaBindBufferMemory(
        allocator: VmaAllocator, allocation: VmaAllocation, buffer: vk::Buffer,
    ) -> vk::Result;
    /// Binds a buffer at an offset within an allocation, with an optional chain.
    pub fn vmaBindBufferMemory2(
        allocator: VmaAllocator, allocation: VmaAllocation, allocationLocalOffset: vk::DeviceSize,
        buffer: vk::Buffer, pNext: *const c_void,
    ) -> vk::Result;
    /// Binds an image to the start of an allocation.
    pub fn vmaBindImageMemory(
        allocator: VmaAllocator, allocation: VmaAllocation, image: vk::Image,
    ) -> vk::Result;
    /// Binds an image at an offset within an allocation, with an optional chain.
    pub fn vmaBindImageMemory2(
        allocator: VmaAllocator, allocation: VmaAllocation, allocationLocalOffset: vk::DeviceSize,
        image: vk::Image, pNext: *const c_void,
    ) -> vk::Result;
    /// Creates a buffer, allocates for it and binds it.
    pub fn vmaCreateBuffer(
        allocator: VmaAllocator, pBufferCreateInfo: *const vk::BufferCreateInfo,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, pBuffer: *mut vk::Buffer,
        pAllocation: *mut VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// As [`vmaCreateBuffer`], with a least alignment.
    pub fn vmaCreateBufferWithAlignment(
        allocator: VmaAllocator, pBufferCreateInfo: *const vk::BufferCreateInfo,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, minAlignment: vk::DeviceSize,
        pBuffer: *mut vk::Buffer, pAllocation: *mut VmaAllocation,
        pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Creates a buffer at the start of an existing allocation.
    pub fn vmaCreateAliasingBuffer(
        allocator: VmaAllocator, allocation: VmaAllocation,
        pBufferCreateInfo: *const vk::BufferCreateInfo, pBuffer: *mut vk::Buffer,
    ) -> vk::Result;
    /// Creates a buffer at an offset within an existing allocation.
    pub fn vmaCreateAliasingBuffer2(
        allocator: VmaAllocator, allocation: VmaAllocation, allocationLocalOffset: vk::DeviceSize,
        pBufferCreateInfo: *const vk::BufferCreateInfo, pBuffer: *mut vk::Buffer,
    ) -> vk::Result;
    /// Destroys a buffer and frees an allocation. Either may be null.
    pub fn vmaDestroyBuffer(allocator: VmaAllocator, buffer: vk::Buffer, allocation: VmaAllocation);
    /// Creates an image, allocates for it and binds it.
    pub fn vmaCreateImage(
        allocator: VmaAllocator, pImageCreateInfo: *const vk::ImageCreateInfo,
        pAllocationCreateInfo: *const VmaAllocationCreateInfo, pImage: *mut vk::Image,
        pAllocation: *mut VmaAllocation, pAllocationInfo: *mut VmaAllocationInfo,
    ) -> vk::Result;
    /// Creates an image at the start of an existing allocation.
    pub fn vmaCreateAliasingImage(
        allocator: VmaAllocator, allocation: VmaAllocation,
        pImageCreateInfo: *const vk::ImageCreateInfo, pImage: *mut vk::Image,
    ) -> vk::Result;
    /// Creates an image at an offset within an existing allocation.
    pub fn vmaCreateAliasingImage2(
        allocator: VmaAllocator, allocation: VmaAllocation, allocationLocalOffset: vk::DeviceSize,
        pImageCreateInfo: *const vk::ImageCreateInfo, pImage: *mut vk::Image,
    ) -> vk::Result;
    /// Destroys an image and frees an allocation. Either may be null.
    pub fn vmaDestroyImage(allocator: VmaAllocator, image: vk::Image, allocation: VmaAllocation);
    /// Creates a virtual block.
    pub fn vmaCreateVirtualBlock(
        pCreateInfo: *const VmaVirtualBlockCreateInfo, pVirtualBlock: *mut VmaVirtualBlock,
    ) -> vk::Result;
    /// Destroys a virtual block that has no allocations left.
    pub fn vmaDestroyVirtualBlock(virtualBlock: VmaVirtualBlock);
    /// Whether a virtual block has no allocations.
    pub fn vmaIsVirtualBlockEmpty(virtualBlock: VmaVirtualBlock) -> vk::Bool32;
    /// Tells where a virtual allocation is.
    pub fn vmaGetVirtualAllocationInfo(
        virtualBlock: VmaVirtualBlock, allocation: VmaVirtualAllocation,
        pVirtualAllocInfo: *mut VmaVirtualAllocationInfo,
    );
    /// Takes a range of a virtual block, or gives `ERROR_OUT_OF_DEVICE_MEMORY`.
    pub fn vmaVirtualAllocate(
        virtualBlock: VmaVirtualBlock, pCreateInfo: *const VmaVirtualAllocationCreateInfo,
        pAllocation: *mut VmaVirtualAllocation, pOffset: *mut vk::DeviceSize,
    ) -> vk::Result;
    /// Frees a virtual allocation. Null is ignored.
    pub fn vmaVirtualFree(virtualBlock: VmaVirtualBlock, allocation: VmaVirtualAllocation);
    /// Frees every allocation of a virtual block.
    pub fn vmaClearVirtualBlock(virtualBlock: VmaVirtualBlock);
    /// Replaces the pointer stored with a virtual allocation.
    pub fn vmaSetVirtualAllocationUserData(
        virtualBlock: VmaVirtualBlock, allocation: VmaVirtualAllocation, pUserData: *mut c_void,
    );
    /// Gives a virtual block's cheap totals.
    pub fn vmaGetVirtualBlockStatistics(virtualBlock: VmaVirtualBlock, pStats: *mut VmaStatistics);
    /// Walks a virtual block to gather detailed statistics.
    pub fn vmaCalculateVirtualBlockStatistics(
        virtualBlock: VmaVirtualBlock, pStats: *mut VmaDetailedStatistics,
    );
    /// Describes a virtual block as JSON.
    pub fn vmaBuildVirtualBlockStatsString(
        virtualBlock: VmaVirtualBlock, ppStatsString: *mut *mut c_char, detailedMap: vk::Bool32,
    );
    /// Frees the string from [`vmaBuildVirtualBlockStatsString`].
    pub fn vmaFreeVirtualBlockStatsString(virtualBlock: VmaVirtualBlock, pStatsString: *mut c_char);
    /// Describes an allocator as JSON.
    pub fn vmaBuildStatsString(
        allocator: VmaAllocator, ppStatsString: *mut *mut c_char, detailedMap: vk::Bool32,
    );
    /// Frees the string from [`vmaBuildStatsString`].
    pub fn vmaFreeStatsString(allocator: VmaAllocator, pStatsString: *mut c_char);
}
