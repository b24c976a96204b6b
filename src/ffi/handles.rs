//! VMA's handles and callback types.

use erupt::vk;
use std::ffi::c_void;

c_handles! {
    /// The allocator of one device.
    VmaAllocator => VmaAllocator_T,
    /// A set of blocks of one memory type, with settings of its own.
    VmaPool => VmaPool_T,
    /// A range of a block, or a whole dedicated memory object.
    VmaAllocation => VmaAllocation_T,
    /// A defragmentation in progress.
    VmaDefragmentationContext => VmaDefragmentationContext_T,
    /// A range of offsets that is shared out like memory but has none behind it.
    VmaVirtualBlock => VmaVirtualBlock_T,
}

/// A range of a virtual block. 64 bits wide on every target; 0 is null.
pub type VmaVirtualAllocation = u64;

c_callbacks! {
    /// Called after each successful `vkAllocateMemory`.
    pub type PFN_vmaAllocateDeviceMemoryFunction = fn(
        allocator: VmaAllocator, memoryType: u32, memory: vk::DeviceMemory, size: vk::DeviceSize,
        pUserData: *mut c_void,
    );
    /// Called before each `vkFreeMemory`.
    pub type PFN_vmaFreeDeviceMemoryFunction = fn(
        allocator: VmaAllocator, memoryType: u32, memory: vk::DeviceMemory, size: vk::DeviceSize,
        pUserData: *mut c_void,
    );
    /// Polled while a defragmentation pass is planned. Returning true ends the planning.
    pub type PFN_vmaCheckDefragmentationBreakFunction = fn(pUserData: *mut c_void) -> vk::Bool32;
}
