//! A program with two copies of VMA, configured differently and in use at once.

// The set-up is shared with the examples, which know the crate by its own name.
extern crate vk_mem_erupt as vma_erupt;

mod common;
mod round_trip;

use anyhow::{ensure, Result};
use ash::vk::{self, Handle};
use common::Context;
use erupt::ObjectHandle;
use vk_mem::Alloc;

fn main() -> Result<()> {
    let gpu = Context::new()?;
    round_trip::round_trip(&gpu, &[0xa5; 70_000], || {
        through_vk_mem(&gpu, &[0x3c; 50_000])
    })
}

fn through_vk_mem(gpu: &Context, bytes: &[u8]) -> Result<()> {
    let buffer_info = vk::BufferCreateInfo::default()
        .size(bytes.len() as u64)
        .usage(vk::BufferUsageFlags::TRANSFER_SRC);
    let allocation_info = vk_mem::AllocationCreateInfo {
        usage: vk_mem::MemoryUsage::Auto,
        flags: vk_mem::AllocationCreateFlags::HOST_ACCESS_RANDOM,
        ..Default::default()
    };
    // SAFETY: `gpu` outlives everything made here, and the mapping is as long as the buffer.
    unsafe {
        let entry = ash::Entry::load()?;
        let instance = Handle::from_raw(gpu.instance.handle.to_raw());
        let instance = ash::Instance::load(entry.static_fn(), instance);
        let device = Handle::from_raw(gpu.device.handle.to_raw());
        let device = ash::Device::load(instance.fp_v1_0(), device);
        let physical_device = Handle::from_raw(gpu.physical_device.to_raw());
        let info = vk_mem::AllocatorCreateInfo::new(&instance, &device, physical_device);
        let allocator = vk_mem::Allocator::new(info)?;

        let (buffer, mut allocation) = allocator.create_buffer(&buffer_info, &allocation_info)?;
        let memory = allocator.map_memory(&mut allocation)?;
        memory.copy_from(bytes.as_ptr(), bytes.len());
        let intact = std::slice::from_raw_parts(memory, bytes.len()) == bytes;
        let allocations = allocator
            .calculate_statistics()?
            .total
            .statistics
            .allocationCount;
        allocator.unmap_memory(&mut allocation);
        allocator.destroy_buffer(buffer, &mut allocation);
        ensure!(intact, "vk-mem's bytes changed");
        ensure!(allocations == 1, "vk-mem counts {allocations} allocations");
    }
    println!("vk-mem kept {} bytes", bytes.len());
    Ok(())
}
