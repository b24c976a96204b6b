//! Code written for `vk-mem-erupt` 0.2.4, which knows nothing of the crate that replaces it.

use crate::common::Context;
use anyhow::{ensure, Result};
use erupt::vk;
use std::slice;
use vk_mem_erupt::{
    AllocationCreateInfo, Allocator, AllocatorCreateFlags, AllocatorCreateInfo, MemoryUsage,
};

/// Fills a buffer with `bytes`, calls `meanwhile`, and checks that they are still there.
pub fn round_trip(
    gpu: &Context,
    bytes: &[u8],
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let mut allocator = Allocator::new(&AllocatorCreateInfo {
        physical_device: gpu.physical_device,
        device: gpu.device.clone(),
        instance: gpu.instance.clone(),
        flags: AllocatorCreateFlags::NONE,
        preferred_large_heap_block_size: 0,
        frame_in_use_count: 0,
        heap_size_limits: None,
    })?;
    let buffer_info = vk::BufferCreateInfoBuilder::new()
        .size(bytes.len() as u64)
        .usage(vk::BufferUsageFlags::TRANSFER_SRC);
    let allocation_info = AllocationCreateInfo {
        usage: MemoryUsage::CpuOnly,
        ..Default::default()
    };
    let (buffer, allocation, _) = allocator.create_buffer(&buffer_info, &allocation_info)?;

    let memory = allocator.map_memory(&allocation)?;
    // SAFETY: the mapping is as long as the buffer.
    unsafe { memory.copy_from(bytes.as_ptr(), bytes.len()) };
    allocator.unmap_memory(&allocation);

    meanwhile()?;

    let memory = allocator.map_memory(&allocation)?;
    // SAFETY: as above, and every byte was written.
    let intact = unsafe { slice::from_raw_parts(memory, bytes.len()) } == bytes;
    allocator.unmap_memory(&allocation);
    ensure!(intact, "the buffer's bytes changed");
    let allocations = allocator.calculate_stats()?.total.allocationCount;
    ensure!(
        allocations == 1,
        "the allocator counts {allocations} allocations"
    );

    allocator.destroy_buffer(buffer, &allocation);
    allocator.destroy();
    println!("vma-erupt kept {} bytes on {}", bytes.len(), gpu.name);
    Ok(())
}
