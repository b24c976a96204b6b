//! [`vma_erupt::ffi`], with the device memory callbacks in the shape that bindgen gave them in
//! `vk-mem-3-erupt`.

#![allow(non_camel_case_types, non_snake_case)]

use std::{ffi::c_void, ptr};

pub use vma_erupt::ffi::*;

/// What a [`VkDeviceMemory`] points to.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct VkDeviceMemory_T {
    _opaque: [u8; 0],
}

/// The bits of a `vk::DeviceMemory`.
pub type VkDeviceMemory = *mut VkDeviceMemory_T;
/// A number of bytes.
pub type VkDeviceSize = u64;

/// Hears of a new memory object. `allocator` is null.
pub type PFN_vmaAllocateDeviceMemoryFunction = Option<
    unsafe extern "C" fn(
        allocator: VmaAllocator,
        memoryType: u32,
        memory: VkDeviceMemory,
        size: VkDeviceSize,
        pUserData: *mut c_void,
    ),
>;
/// Hears of a memory object that is about to be freed.
pub type PFN_vmaFreeDeviceMemoryFunction = PFN_vmaAllocateDeviceMemoryFunction;

/// Observers of device memory, under the rules of
/// [`on_device_memory`](vma_erupt::AllocatorBuilder::on_device_memory).
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct VmaDeviceMemoryCallbacks {
    /// Runs after each `vkAllocateMemory` that succeeds.
    pub pfnAllocate: PFN_vmaAllocateDeviceMemoryFunction,
    /// Runs before each `vkFreeMemory`.
    pub pfnFree: PFN_vmaFreeDeviceMemoryFunction,
    /// The last argument of both.
    pub pUserData: *mut c_void,
}

impl Default for VmaDeviceMemoryCallbacks {
    fn default() -> Self {
        Self {
            pfnAllocate: None,
            pfnFree: None,
            pUserData: ptr::null_mut(),
        }
    }
}
