//! Sends a file, or a generated mesh, to GPU-only memory through a staging buffer, then copies
//! it back and compares every byte.
//!
//! ```text
//! cargo run --example staging_upload [FILE]
//! VMA_ERUPT_GPU=geforce-rtx-2080 cargo run --example staging_upload
//! ```

mod common;

use std::path::Path;

use anyhow::{ensure, Context as _, Result};
use vma_erupt::erupt::vk;
use vma_erupt::{Allocation, AllocationCreateInfo, Allocator, MemoryUsage};

use common::Context;

fn main() -> Result<()> {
    let data = match std::env::args_os().nth(1) {
        Some(path) => read_file(path.as_ref())?,
        None => terrain_mesh(),
    };
    let gpu = Context::new()?;
    println!("Sending {} bytes to {}", data.len(), gpu.name);
    let allocator = Allocator::new(&gpu.allocator_info())?;
    print_memory_types(&allocator)?;

    // Say how each buffer is used, and the allocator finds the memory type for it.
    let create = |usage, memory| create_buffer(&allocator, data.len(), usage, memory);
    let (source, target) = (
        vk::BufferUsageFlags::TRANSFER_SRC,
        vk::BufferUsageFlags::TRANSFER_DST,
    );
    let vertices = vk::BufferUsageFlags::VERTEX_BUFFER;
    let (staging, staging_memory) = create(source, MemoryUsage::CpuOnly)?;
    let (mesh, mesh_memory) = create(vertices | source | target, MemoryUsage::GpuOnly)?;
    let (readback, readback_memory) = create(target, MemoryUsage::GpuToCpu)?;

    // `CpuOnly` memory is always coherent, so this write needs no flush.
    let mapped = allocator.map_memory(&staging_memory)?;
    // SAFETY: the mapping is at least as long as `data`, and the GPU is not using it yet.
    unsafe { mapped.copy_from_nonoverlapping(data.as_ptr(), data.len()) };
    allocator.unmap_memory(&staging_memory);

    let everything = [vk::BufferCopyBuilder::new().size(data.len() as u64)];
    // SAFETY: all three buffers are bound, hold the region, and outlive the commands.
    gpu.submit(|commands| unsafe {
        gpu.device
            .cmd_copy_buffer(commands, staging, mesh, &everything);
        gpu.barrier(commands);
        gpu.device
            .cmd_copy_buffer(commands, mesh, readback, &everything);
    })?;

    // `GpuToCpu` memory need not be coherent, so invalidate it before reading.
    let mapped = allocator.map_memory(&readback_memory)?;
    allocator.invalidate_allocation(&readback_memory, 0, data.len());
    // SAFETY: the mapping is at least this long, and the GPU has finished writing it.
    let intact = unsafe { std::slice::from_raw_parts(mapped, data.len()) } == data;
    allocator.unmap_memory(&readback_memory);

    allocator.destroy_buffer(staging, &staging_memory);
    allocator.destroy_buffer(mesh, &mesh_memory);
    allocator.destroy_buffer(readback, &readback_memory);

    ensure!(intact, "the bytes that came back differ from those sent");
    println!("All {} bytes came back intact", data.len());
    Ok(())
}

/// Creates a buffer with memory bound to it.
fn create_buffer(
    allocator: &Allocator,
    size: usize,
    buffer_usage: vk::BufferUsageFlags,
    usage: MemoryUsage,
) -> Result<(vk::Buffer, Allocation)> {
    let buffer_info = vk::BufferCreateInfoBuilder::new()
        .size(size as u64)
        .usage(buffer_usage);
    let memory_info = AllocationCreateInfo {
        usage,
        ..Default::default()
    };
    let (buffer, allocation, _) = allocator.create_buffer(&buffer_info, &memory_info)?;
    Ok((buffer, allocation))
}

/// Prints where a buffer of each usage goes on this GPU.
fn print_memory_types(allocator: &Allocator) -> Result<()> {
    use MemoryUsage::{CpuCopy, CpuOnly, CpuToGpu, GpuOnly, GpuToCpu};
    let memory = allocator.get_memory_properties()?;
    let buffer_info = vk::BufferCreateInfoBuilder::new()
        .size(1)
        .usage(vk::BufferUsageFlags::TRANSFER_DST);
    println!("  usage     type  heap                   flags");
    for usage in [GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, CpuCopy] {
        let memory_info = AllocationCreateInfo {
            usage,
            ..Default::default()
        };
        let index = allocator.find_memory_type_index_for_buffer_info(&buffer_info, &memory_info)?;
        let vk::MemoryType {
            property_flags,
            heap_index,
        } = memory.memory_types[index as usize];
        let heap = memory.memory_heaps[heap_index as usize];
        let side = match heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL) {
            true => "device",
            false => "host",
        };
        let usage = format!("{usage:?}");
        let heap = format!("{heap_index}: {side}, {} MiB", heap.size >> 20);
        let flags = match property_flags.is_empty() {
            true => "none".to_owned(),
            false => format!("{property_flags:?}"),
        };
        println!("  {usage:<8}  {index:<4}  {heap:<21}  {flags}");
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let name = path.display();
    let data = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
    ensure!(
        !data.is_empty(),
        "{name} is empty, and a Vulkan buffer needs at least one byte"
    );
    Ok(data)
}

/// The vertex positions of rolling hills, on a grid of 512 by 512.
fn terrain_mesh() -> Vec<u8> {
    let steps = || (0..512_u16).map(|step| f32::from(step) / 16.0);
    steps()
        .flat_map(|z| steps().flat_map(move |x| [x, x.sin() * z.cos(), z]))
        .flat_map(f32::to_ne_bytes)
        .collect()
}
