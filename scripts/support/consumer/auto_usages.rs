//! Code written for `vk-mem-3-erupt` 0.6, which knows nothing of the crate that replaces it. It
//! prints the memory type of each request that succeeds: on every simulated GPU, given that feature.

#[allow(dead_code)]
#[path = "common/driver.rs"]
mod driver;

use anyhow::{ensure, Result};
use erupt::vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Properties};
use erupt::{DeviceLoader, InstanceLoader};
use std::sync::Arc;
use vk_mem_3_erupt::{
    AllocationCreateFlags as Flags, AllocationCreateInfo, Allocator, AllocatorCreateInfo,
    MemoryUsage::*,
};

fn main() -> Result<()> {
    let _anchor = new_instance()?;
    #[cfg(feature = "simulate")]
    for gpu in vma_erupt::simulate::Gpu::all() {
        let mut instance = new_instance()?;
        // SAFETY: the instance is new, and is used through this loader alone.
        let simulator = unsafe { vma_erupt::simulate::Simulator::install(&mut instance, &gpu) }?;
        run(&gpu.name, instance)?;
        ensure!(simulator.take_violations().is_empty(), "on {}", gpu.name);
    }
    run("the driver", new_instance()?)
}

fn new_instance() -> Result<InstanceLoader> {
    let entry = driver::load_vulkan(driver::Driver::from_env()?)?;
    let info = vk::InstanceCreateInfoBuilder::new().enabled_extension_names(&[]);
    // SAFETY: the create-info is valid.
    Ok(unsafe { InstanceLoader::new(entry, &info) }?)
}

fn run(name: &str, instance: InstanceLoader) -> Result<()> {
    let queues = [vk::DeviceQueueCreateInfoBuilder::new().queue_priorities(&[1.0])];
    let device_info = vk::DeviceCreateInfoBuilder::new()
        .queue_create_infos(&queues)
        .enabled_extension_names(&[]);
    // SAFETY: the create-info is valid, and the allocator is gone before the device is.
    unsafe {
        let instance = Arc::new(instance);
        let physical_device = instance.enumerate_physical_devices(None).result()?[0];
        let device = Arc::new(DeviceLoader::new(&instance, physical_device, &device_info)?);
        let mut allocator = Allocator::new(&AllocatorCreateInfo {
            physical_device,
            device: device.clone(),
            instance: instance.clone(),
            flags: Default::default(),
            preferred_large_heap_block_size: 0,
            allocation_callbacks: None,
            device_memory_callbacks: None,
            heap_size_limits: None,
            vulkan_api_version: vk::API_VERSION_1_0,
        })?;
        print_memory_types(name, &allocator);
        keep_bytes(&allocator)?;
        allocator.destroy();
        device.destroy_device(None);
        instance.destroy_instance(None);
    }
    Ok(())
}

fn print_memory_types(name: &str, allocator: &Allocator) {
    let (write, random) = (
        Flags::HOST_ACCESS_SEQUENTIAL_WRITE,
        Flags::HOST_ACCESS_RANDOM,
    );
    let transfer = Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD;
    for usage in [Unknown, Auto, AutoPreferDevice, AutoPreferHost] {
        for flags in [
            Flags::NONE,
            write,
            random,
            write | transfer,
            random | transfer,
        ] {
            for preferred in 0..16 {
                let wish = AllocationCreateInfo {
                    usage,
                    flags,
                    preferred_flags: Properties::from_bits_truncate(preferred),
                    ..Default::default()
                };
                for purpose in [Usage::TRANSFER_SRC, Usage::UNIFORM_BUFFER] {
                    let info = vk::BufferCreateInfoBuilder::new().size(4).usage(purpose);
                    if let Ok(found) =
                        allocator.find_memory_type_index_for_buffer_info(&info, &wish)
                    {
                        println!("{name} {purpose:?} {usage:?} {flags:?} {preferred}: {found}");
                    }
                }
            }
        }
    }
}

fn keep_bytes(allocator: &Allocator) -> Result<()> {
    let info = vk::BufferCreateInfoBuilder::new()
        .size(8)
        .usage(Usage::UNIFORM_BUFFER);
    let wish = AllocationCreateInfo {
        usage: Auto,
        flags: Flags::HOST_ACCESS_SEQUENTIAL_WRITE | Flags::MAPPED,
        ..Default::default()
    };
    let (buffer, allocation, placed) = allocator.create_buffer(&info, &wish)?;
    // SAFETY: both mappings are as long as the buffer.
    let read = unsafe {
        placed
            .get_mapped_data()
            .cast::<[u8; 8]>()
            .write(*b"switched");
        allocator.map_memory(&allocation)?.cast::<[u8; 8]>().read()
    };
    allocator.unmap_memory(&allocation);
    let sums = allocator.calculate_statistics()?.total.statistics;
    ensure!(read == *b"switched" && sums.allocationCount == 1);
    allocator.destroy_buffer(buffer, &allocation);
    Ok(())
}
