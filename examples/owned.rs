//! Sends a mesh and a mipmapped texture to the GPU and back, with resources that free themselves.
//!
//! ```text
//! cargo run --example owned
//! ```

mod common;

use std::sync::Arc;

use anyhow::{ensure, Result};
use vma_erupt::erupt::vk;
use vma_erupt::{Allocator, Buffer, Image, ImageRegion, Placement, Transfer};

const SIDE: u32 = 256;

fn main() -> Result<()> {
    // Declared first, and so dropped after everything that is made from its device.
    let gpu = common::Context::new()?;
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    let allocator = Arc::new(builder.build()?);
    // SAFETY: the queue is of this family and device, and only this thread uses it.
    let mut transfer = unsafe { Transfer::new(&allocator, gpu.queue, gpu.queue_family) }?;

    let vertices: Vec<[f32; 2]> = (0..1000)
        .map(|step| (step as f32).sin_cos().into())
        .collect();
    let size = size_of_val(&vertices[..]) as u64;
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    let mut mesh = Buffer::new(
        &allocator,
        size,
        usage,
        Placement::gpu_only().name("circle"),
    )?;
    transfer.upload(&mut mesh, 0, &vertices)?;

    // One call takes the whole mip chain. Here each level is a flat grey of its own.
    let levels = SIDE.ilog2() + 1;
    let grey = |level: u32| [20 * level as u8; 4];
    let texels: Vec<[u8; 4]> = (0..levels)
        .flat_map(|level| vec![grey(level); (SIDE >> level).pow(2) as usize])
        .collect();
    let info = vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: SIDE,
            height: SIDE,
            depth: 1,
        })
        .mip_levels(levels)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .usage(
            vk::ImageUsageFlags::SAMPLED
                | vk::ImageUsageFlags::TRANSFER_DST
                | vk::ImageUsageFlags::TRANSFER_SRC,
        );
    let mut texture = Image::new(&allocator, &info, Placement::gpu_only().name("greys"))?;
    let layout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
    transfer.upload_image(&mut texture, ImageRegion::all(), &texels, layout)?;

    // Anything submitted to the queue after this could draw with both.
    transfer.submit()?;

    ensure!(
        transfer.read_back::<[f32; 2]>(&mesh, ..)? == vertices,
        "the mesh came back changed"
    );
    let level = transfer.read_back_image::<[u8; 4]>(&texture, ImageRegion::mip(6))?;
    ensure!(level == [grey(6); 16], "mip level 6 came back changed");

    println!(
        "The mesh and the texture came back intact.\n\n{}",
        allocator.report()?
    );
    Ok(())
}
