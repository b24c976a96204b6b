//! VMA without this crate, to compare with.

use std::ptr;

use erupt::vk;
use vma_erupt::ffi;

use super::Gpu;

/// The caller destroys it.
pub fn plain_vma(gpu: &Gpu) -> ffi::VmaAllocator {
    let (instance, device) = (&gpu.instance, &gpu.device);
    let functions = ffi::VmaVulkanFunctions {
        vkGetPhysicalDeviceProperties: instance.get_physical_device_properties,
        vkGetPhysicalDeviceMemoryProperties: instance.get_physical_device_memory_properties,
        vkAllocateMemory: device.allocate_memory,
        vkFreeMemory: device.free_memory,
        vkMapMemory: device.map_memory,
        vkUnmapMemory: device.unmap_memory,
        vkFlushMappedMemoryRanges: device.flush_mapped_memory_ranges,
        vkInvalidateMappedMemoryRanges: device.invalidate_mapped_memory_ranges,
        vkBindBufferMemory: device.bind_buffer_memory,
        vkBindImageMemory: device.bind_image_memory,
        vkGetBufferMemoryRequirements: device.get_buffer_memory_requirements,
        vkGetImageMemoryRequirements: device.get_image_memory_requirements,
        vkCreateBuffer: device.create_buffer,
        vkDestroyBuffer: device.destroy_buffer,
        vkCreateImage: device.create_image,
        vkDestroyImage: device.destroy_image,
        vkCmdCopyBuffer: device.cmd_copy_buffer,
        ..Default::default()
    };
    let info = ffi::VmaAllocatorCreateInfo {
        physicalDevice: gpu.physical_device,
        device: device.handle,
        instance: instance.handle,
        pVulkanFunctions: &functions,
        ..Default::default()
    };
    let mut vma = ptr::null_mut();
    // SAFETY: the handles are live, and these are all the functions that Vulkan 1.0 needs.
    let result = unsafe { ffi::vmaCreateAllocator(&info, &mut vma) };
    assert_eq!(result, vk::Result::SUCCESS);
    vma
}
