//! SwiftShader's one memory type, presented as video memory and host memory. Unlike the simulator,
//! this adds next to no time to the driver's calls.

use std::{
    mem::ManuallyDrop,
    sync::{Arc, OnceLock},
};

use ash::vk::Handle;
use vma_erupt::{
    erupt::{vk, EntryLoader},
    Allocator,
};
use vma_erupt_bench::{Gpu, Result};

const HEAP_SIZE: u64 = 4 << 30;

struct Real {
    allocate: vk::PFN_vkAllocateMemory,
    requirements: vk::PFN_vkGetBufferMemoryRequirements,
    requirements2: Option<vk::PFN_vkGetBufferMemoryRequirements2>,
}

static REAL: OnceLock<Real> = OnceLock::new();

fn real() -> &'static Real {
    REAL.get().expect("it is set before the loader is changed")
}

/// # Safety
///
/// That of the Vulkan function that it stands in for.
unsafe extern "system" fn properties(
    _: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties,
) {
    let mut memory = vk::PhysicalDeviceMemoryProperties {
        memory_type_count: 2,
        memory_heap_count: 2,
        ..Default::default()
    };
    memory.memory_types[0].property_flags = vk::MemoryPropertyFlags::DEVICE_LOCAL;
    memory.memory_types[1] = vk::MemoryType {
        property_flags: vk::MemoryPropertyFlags::HOST_VISIBLE
            | vk::MemoryPropertyFlags::HOST_COHERENT,
        heap_index: 1,
    };
    memory.memory_heaps[0].flags = vk::MemoryHeapFlags::DEVICE_LOCAL;
    (memory.memory_heaps[0].size, memory.memory_heaps[1].size) = (HEAP_SIZE, HEAP_SIZE);
    // SAFETY: Vulkan's contract.
    unsafe { out.write(memory) };
}

/// # Safety
///
/// That of the Vulkan function that it stands in for.
unsafe extern "system" fn properties2(
    gpu: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties2,
) {
    // SAFETY: Vulkan's contract.
    unsafe { properties(gpu, &raw mut (*out).memory_properties) };
}

/// # Safety
///
/// That of the Vulkan function that it stands in for.
unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    callbacks: *const vk::AllocationCallbacks,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: Vulkan's contract, and the driver has this type.
    unsafe {
        let info = vk::MemoryAllocateInfo {
            memory_type_index: 0,
            ..*info
        };
        (real().allocate)(device, &info, callbacks, out)
    }
}

/// # Safety
///
/// That of the Vulkan function that it stands in for.
unsafe extern "system" fn requirements(
    device: vk::Device,
    buffer: vk::Buffer,
    out: *mut vk::MemoryRequirements,
) {
    // SAFETY: Vulkan's contract.
    unsafe {
        (real().requirements)(device, buffer, out);
        (*out).memory_type_bits = 0b11;
    }
}

/// # Safety
///
/// That of the Vulkan function that it stands in for.
unsafe extern "system" fn requirements2(
    device: vk::Device,
    info: *const vk::BufferMemoryRequirementsInfo2,
    out: *mut vk::MemoryRequirements2,
) {
    // SAFETY: Vulkan's contract.
    unsafe {
        (real().requirements2.expect("it stands in for one"))(device, info, out);
        (*out).memory_requirements.memory_type_bits = 0b11;
    }
}

/// An allocator for buffers, whose video memory has about this budget.
pub fn allocator(gpu: &Gpu, budget: u64) -> Result<Arc<Allocator>> {
    // erupt wants the entry loader to outlive the others.
    let entry = ManuallyDrop::new(EntryLoader::new()?);
    let (mut instance, mut device) = crate::loaders(&entry, gpu)?;
    let lacking = "the driver lacks a function of Vulkan 1.0";
    let real = Real {
        allocate: device.allocate_memory.replace(allocate).ok_or(lacking)?,
        requirements: (device.get_buffer_memory_requirements.replace(requirements))
            .ok_or(lacking)?,
        requirements2: device.get_buffer_memory_requirements2,
    };
    if let Some(function) = &mut device.get_buffer_memory_requirements2 {
        *function = requirements2;
    }
    instance.get_physical_device_memory_properties = Some(properties);
    if let Some(function) = &mut instance.get_physical_device_memory_properties2 {
        *function = properties2;
    }
    REAL.set(real).map_err(|_| "a worker has one allocator")?;
    let physical = vk::PhysicalDevice(gpu.physical_device.as_raw() as *mut ());
    let builder = Allocator::builder(Arc::new(instance), Arc::new(device), physical);
    // The budget is four fifths of a heap.
    Ok(Arc::new(builder.heap_limit(0, budget / 4 * 5).build()?))
}
