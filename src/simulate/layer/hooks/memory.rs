//! The intercepted functions of memory, buffers and images.

use std::ffi::{c_int, c_void};

use erupt::{vk, DeviceLoader};

use super::super::mapping::Direction;
use super::super::objects::Object;
use super::super::sparse::Dense;
use super::super::{list, Resource};
use super::{deliver, Callbacks, Hook};

pub fn memory() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, device|
        allocate_memory "vkAllocateMemory"
        => fn(device: vk::Device, info: *const vk::MemoryAllocateInfo, callbacks: Callbacks,
              out: *mut vk::DeviceMemory) -> vk::Result {
            sim.park_if_due("vkAllocateMemory");
            deliver(sim.allocate(&*info, callbacks.as_ref()), out)
        }
        free_memory "vkFreeMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory, callbacks: Callbacks) -> () {
            sim.park_if_due("vkFreeMemory");
            sim.destroy(Object::Memory(memory), callbacks.as_ref())
        }
        map_memory "vkMapMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory, offset: u64, size: u64,
              _: vk::MemoryMapFlags, out: *mut *mut c_void) -> vk::Result {
            let map = || sim.map(memory, offset, size);
            deliver(sim.while_remapping("vkMapMemory", memory, map), out)
        }
        unmap_memory "vkUnmapMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory) -> () {
            sim.while_remapping("vkUnmapMemory", memory, || sim.unmap(memory))
        }
        flush_mapped_memory_ranges "vkFlushMappedMemoryRanges"
        => fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange) -> vk::Result {
            sim.synchronize(Direction::Flush, list(ranges, count))
        }
        invalidate_mapped_memory_ranges "vkInvalidateMappedMemoryRanges"
        => fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange) -> vk::Result {
            sim.synchronize(Direction::Invalidate, list(ranges, count))
        }
        get_device_memory_commitment "vkGetDeviceMemoryCommitment"
        => fn(device: vk::Device, memory: vk::DeviceMemory, out: *mut u64) -> () {
            out.write(sim.commitment(memory))
        }
        get_memory_fd_khr "vkGetMemoryFdKHR"
        => fn(device: vk::Device, info: *const vk::MemoryGetFdInfoKHR, out: *mut c_int)
        -> vk::Result {
            real!(sim.real.device, get_memory_fd_khr)(device, info, out)
        }
        get_memory_fd_properties_khr "vkGetMemoryFdPropertiesKHR"
        => fn(device: vk::Device, kind: vk::ExternalMemoryHandleTypeFlagBits, fd: c_int,
              out: *mut vk::MemoryFdPropertiesKHR) -> vk::Result {
            let result = real!(sim.real.device, get_memory_fd_properties_khr)(device, kind, fd, out);
            (*out).memory_type_bits = sim.offered_types((*out).memory_type_bits, false);
            result
        }
        get_memory_host_pointer_properties_ext "vkGetMemoryHostPointerPropertiesEXT"
        => fn(device: vk::Device, kind: vk::ExternalMemoryHandleTypeFlagBits, bytes: *const c_void,
              out: *mut vk::MemoryHostPointerPropertiesEXT) -> vk::Result {
            let real = real!(sim.real.device, get_memory_host_pointer_properties_ext);
            let result = real(device, kind, bytes, out);
            (*out).memory_type_bits = sim.offered_types((*out).memory_type_bits, false);
            result
        }
    }
}

pub fn resources() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, device|
        create_buffer "vkCreateBuffer"
        => fn(device: vk::Device, info: *const vk::BufferCreateInfo, callbacks: Callbacks,
              out: *mut vk::Buffer) -> vk::Result {
            deliver(sim.create_buffer(&*info, callbacks.as_ref()), out)
        }
        create_image "vkCreateImage"
        => fn(device: vk::Device, info: *const vk::ImageCreateInfo, callbacks: Callbacks,
              out: *mut vk::Image) -> vk::Result {
            deliver(sim.create_image(&*info, callbacks.as_ref()), out)
        }
        destroy_buffer "vkDestroyBuffer"
        => fn(device: vk::Device, buffer: vk::Buffer, callbacks: Callbacks) -> () {
            sim.destroy(Object::Resource(Resource::Buffer(buffer)), callbacks.as_ref())
        }
        destroy_image "vkDestroyImage"
        => fn(device: vk::Device, image: vk::Image, callbacks: Callbacks) -> () {
            sim.destroy(Object::Resource(Resource::Image(image)), callbacks.as_ref())
        }
        get_buffer_memory_requirements "vkGetBufferMemoryRequirements"
        => fn(device: vk::Device, buffer: vk::Buffer, out: *mut vk::MemoryRequirements) -> () {
            out.write(sim.needs(Resource::Buffer(buffer)).requirements)
        }
        get_image_memory_requirements "vkGetImageMemoryRequirements"
        => fn(device: vk::Device, image: vk::Image, out: *mut vk::MemoryRequirements) -> () {
            out.write(sim.needs(Resource::Image(image)).requirements)
        }
        get_buffer_memory_requirements2 "vkGetBufferMemoryRequirements2"
        | get_buffer_memory_requirements2_khr "vkGetBufferMemoryRequirements2KHR"
        => fn(device: vk::Device, info: *const vk::BufferMemoryRequirementsInfo2,
              out: *mut vk::MemoryRequirements2) -> () {
            real!(sim.real.device, get_buffer_memory_requirements2
                | get_buffer_memory_requirements2_khr)(device, info, out);
            sim.needs(Resource::Buffer((*info).buffer)).amend(&mut *out)
        }
        get_image_memory_requirements2 "vkGetImageMemoryRequirements2"
        | get_image_memory_requirements2_khr "vkGetImageMemoryRequirements2KHR"
        => fn(device: vk::Device, info: *const vk::ImageMemoryRequirementsInfo2,
              out: *mut vk::MemoryRequirements2) -> () {
            real!(sim.real.device, get_image_memory_requirements2
                | get_image_memory_requirements2_khr)(device, info, out);
            sim.needs(Resource::Image((*info).image)).amend(&mut *out)
        }
        get_device_buffer_memory_requirements "vkGetDeviceBufferMemoryRequirements"
        | get_device_buffer_memory_requirements_khr "vkGetDeviceBufferMemoryRequirementsKHR"
        => fn(device: vk::Device, info: *const vk::DeviceBufferMemoryRequirements,
              out: *mut vk::MemoryRequirements2) -> () {
            let dense = sim.unshare((*(*info).p_create_info).dense()).0;
            let dense = vk::DeviceBufferMemoryRequirements { p_create_info: &dense, ..*info };
            real!(sim.real.device, get_device_buffer_memory_requirements
                | get_device_buffer_memory_requirements_khr)(device, &dense, out);
            sim.needs_of_new((*out).memory_requirements, None).amend(&mut *out)
        }
        get_device_image_memory_requirements "vkGetDeviceImageMemoryRequirements"
        | get_device_image_memory_requirements_khr "vkGetDeviceImageMemoryRequirementsKHR"
        => fn(device: vk::Device, info: *const vk::DeviceImageMemoryRequirements,
              out: *mut vk::MemoryRequirements2) -> () {
            let dense = sim.unshare((*(*info).p_create_info).dense()).0;
            let dense = vk::DeviceImageMemoryRequirements { p_create_info: &dense, ..*info };
            real!(sim.real.device, get_device_image_memory_requirements
                | get_device_image_memory_requirements_khr)(device, &dense, out);
            let image = (*info).p_create_info.as_ref();
            sim.needs_of_new((*out).memory_requirements, image).amend(&mut *out)
        }
        bind_buffer_memory "vkBindBufferMemory"
        => fn(device: vk::Device, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64)
        -> vk::Result {
            sim.bind([(Resource::Buffer(buffer), memory, offset)], || {
                real!(sim.real.device, bind_buffer_memory)(device, buffer, memory, offset)
            })
        }
        bind_image_memory "vkBindImageMemory"
        => fn(device: vk::Device, image: vk::Image, memory: vk::DeviceMemory, offset: u64)
        -> vk::Result {
            sim.bind([(Resource::Image(image), memory, offset)], || {
                real!(sim.real.device, bind_image_memory)(device, image, memory, offset)
            })
        }
        bind_buffer_memory2 "vkBindBufferMemory2" | bind_buffer_memory2_khr "vkBindBufferMemory2KHR"
        => fn(device: vk::Device, count: u32, infos: *const vk::BindBufferMemoryInfo)
        -> vk::Result {
            let real = real!(sim.real.device, bind_buffer_memory2 | bind_buffer_memory2_khr);
            let binds = list(infos, count).iter()
                .map(|info| (Resource::Buffer(info.buffer), info.memory, info.memory_offset));
            sim.bind(binds, || real(device, count, infos))
        }
        bind_image_memory2 "vkBindImageMemory2" | bind_image_memory2_khr "vkBindImageMemory2KHR"
        => fn(device: vk::Device, count: u32, infos: *const vk::BindImageMemoryInfo) -> vk::Result {
            let real = real!(sim.real.device, bind_image_memory2 | bind_image_memory2_khr);
            let binds = list(infos, count).iter()
                .map(|info| (Resource::Image(info.image), info.memory, info.memory_offset));
            sim.bind(binds, || real(device, count, infos))
        }
    }
}
