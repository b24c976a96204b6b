//! A compute shader draws a picture in GPU-only memory. It is read back, checked against the
//! CPU's result and saved.
//!
//! ```text
//! cargo run --example readback [OUT.png]
//! ```

#[path = "../common/mod.rs"]
mod common;
mod compute;
mod julia;
#[path = "../common/picture.rs"]
mod picture;
#[path = "../common/shader.rs"]
mod shader;

use std::path::PathBuf;

use anyhow::{ensure, Context as _, Result};
use vma_erupt::erupt::vk;
use vma_erupt::{AllocationCreateFlags, AllocationCreateInfo, Allocator, MemoryUsage};

use common::Context;
use compute::Compute;
use julia::{HEIGHT, WIDTH};

const BYTES: usize = (WIDTH * HEIGHT * 4) as usize;
/// The side of the shader's square workgroup.
const TILE: u32 = 8;

fn main() -> Result<()> {
    let path = PathBuf::from(std::env::args_os().nth(1).unwrap_or("readback.png".into()));
    let gpu = Context::new()?;
    println!("Drawing {WIDTH} x {HEIGHT} pixels on {}", gpu.name);

    let pixels = draw(&gpu)?;
    ensure!(
        pixels == julia::draw(),
        "the GPU's picture differs from the CPU's"
    );
    picture::save(&path, WIDTH, HEIGHT, &pixels)
        .with_context(|| format!("cannot write {}", path.display()))?;
    println!("Every pixel matches the CPU's; saved {}", path.display());
    Ok(())
}

fn draw(gpu: &Context) -> Result<Vec<u8>> {
    let allocator = Allocator::new(&gpu.allocator_info())?;
    let buffer = vk::BufferCreateInfoBuilder::new().size(BYTES as u64);

    // The shader writes to the memory that is fastest for the GPU.
    let (canvas, canvas_memory, _) = allocator.create_buffer(
        &buffer.usage(vk::BufferUsageFlags::STORAGE_BUFFER | vk::BufferUsageFlags::TRANSFER_SRC),
        &AllocationCreateInfo {
            usage: MemoryUsage::GpuOnly,
            ..Default::default()
        },
    )?;
    // The host reads from the memory that is fastest for it, mapped for as long as it lives.
    let (readback, readback_memory, readback_info) = allocator.create_buffer(
        &buffer.usage(vk::BufferUsageFlags::TRANSFER_DST),
        &AllocationCreateInfo {
            usage: MemoryUsage::GpuToCpu,
            flags: AllocationCreateFlags::MAPPED,
            ..Default::default()
        },
    )?;

    let everything = [vk::BufferCopyBuilder::new().size(BYTES as u64)];
    // SAFETY: both buffers are bound and hold the picture, and `submit` waits for the GPU.
    unsafe {
        let shader = Compute::new(&gpu.device, include_str!("julia.wgsl"), canvas)?;
        gpu.submit(|commands| {
            shader.dispatch(commands, WIDTH / TILE, HEIGHT / TILE);
            gpu.barrier(commands);
            gpu.device
                .cmd_copy_buffer(commands, canvas, readback, &everything);
        })?;
    }

    // `GpuToCpu` memory need not be coherent, so invalidate it before reading.
    allocator.invalidate_allocation(&readback_memory, 0, BYTES);
    // SAFETY: `GpuToCpu` memory is host-visible, so it is mapped, and the GPU is done with it.
    let pixels =
        unsafe { std::slice::from_raw_parts(readback_info.get_mapped_data(), BYTES) }.to_vec();

    allocator.destroy_buffer(canvas, &canvas_memory);
    allocator.destroy_buffer(readback, &readback_memory);
    Ok(pixels)
}
