//! VMA's handles and callback types.

use erupt::vk;
use std::{
    ffi::c_void,
    marker::{PhantomData, PhantomPinned},
};

/// Declares pointers to C++ objects that Rust never looks into.
macro_rules! c_handles {
    ($($(#[$doc:meta])* $name:ident => $object:ident,)*) => {$(
        #[doc = concat!("What a [`", stringify!($name), "`] points to.")]
        #[repr(C)]
        #[derive(Debug)]
        pub struct $object {
            _opaque: [u8; 0],
            _foreign: PhantomData<(*mut u8, PhantomPinned)>,
        }

        $(#[$doc])* pub type $name = *mut $object;
    )*};
}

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

/// Called after each successful `vkAllocateMemory`.
pub type PFN_vmaAllocateDeviceMemoryFunction = unsafe extern "system" fn(
    allocator: VmaAllocator,
    memoryType: u32,
    memory: vk::DeviceMemory,
    size: vk::DeviceSize,
    pUserData: *mut c_void,
);

/// Called before each `vkFreeMemory`.
pub type PFN_vmaFreeDeviceMemoryFunction = PFN_vmaAllocateDeviceMemoryFunction;

/// Polled while a defragmentation pass is planned. Returning true ends the planning.
pub type PFN_vmaCheckDefragmentationBreakFunction =
    unsafe extern "system" fn(pUserData: *mut c_void) -> vk::Bool32;
