//! The renderer's memory: loading on another thread, frames in flight, and eviction.

use std::sync::{mpsc, Arc};
use std::thread;

use anyhow::{Context as _, Result};
use vma_erupt::erupt::vk::{self, BufferUsageFlags as BufferUsage, ImageUsageFlags as ImageUsage};
use vma_erupt::{
    Allocator, BufferSlice, FrameArena, Frames, Image, ImageRegion, Loader, Placement, Residency,
    SlicePool, Transfer,
};

use crate::gpu::Gpu;
use crate::history::History;
use crate::pipelines::{COLOUR, DEPTH};
use crate::renderer::{Draw, Renderer};
use crate::world::{self, Camera, SIGHT};

/// How many tiles the loader may be ahead of the camera.
const TILES_AHEAD: usize = 10;

#[derive(Clone, Copy)]
pub struct Plan {
    pub frames: u32,
    pub extent: vk::Extent2D,
    /// A heap, and the bytes that may be taken from it.
    pub video_memory: Option<(usize, u64)>,
}

struct Tile {
    mesh: BufferSlice,
    texture: Image,
}

/// Returns the last frame's pixels, and what happened in each frame.
pub fn fly(gpu: &Gpu, plan: Plan) -> Result<(Vec<u8>, History)> {
    let (queue, family) = (gpu.context.queue, gpu.context.queue_family);
    let allocator = create_allocator(gpu, plan)?;
    let target = |format, usage| {
        Image::new_2d(
            &allocator,
            plan.extent,
            format,
            usage,
            Placement::gpu_only(),
        )
    };
    let mut colour = target(
        COLOUR,
        ImageUsage::COLOR_ATTACHMENT | ImageUsage::TRANSFER_SRC,
    )?;
    let depth = target(DEPTH, ImageUsage::DEPTH_STENCIL_ATTACHMENT)?;

    // SAFETY: the images are declared before the renderer, and so outlive it.
    let mut renderer =
        unsafe { Renderer::new(&gpu.context, plan.extent, colour.handle(), depth.handle()) }?;
    // SAFETY: each queue is of its family, and the frames are submitted under `lock_queue`.
    let (mut frames, mut transfer, mut loader) = unsafe {
        let mut transfer = Transfer::new(&allocator, queue, family)?;
        let loader = transfer.loader(gpu.loader_queue, gpu.loader_family)?;
        (Frames::new(&allocator, queue)?, transfer, loader)
    };
    let mut residency = Residency::new(&allocator)?;
    let mut uniforms = FrameArena::new(&allocator, 64 << 10, BufferUsage::UNIFORM_BUFFER)?;

    // All meshes are slices of one buffer, and share their indices.
    let usage = BufferUsage::VERTEX_BUFFER | BufferUsage::INDEX_BUFFER;
    let meshes = SlicePool::new(
        &allocator,
        4 << 20,
        usage,
        Placement::gpu_only().name("meshes"),
    )?;
    let triangles = world::indices();
    let mut indices = meshes.allocate(size_of_val(&triangles[..]) as u64)?;
    transfer.upload_slice(&mut indices, 0, &triangles)?;

    let (mut tiles, mut history) = (Vec::<Tile>::new(), History::new(plan.frames));
    thread::scope(|scope| -> Result<()> {
        let (done, loaded) = mpsc::sync_channel(TILES_AHEAD);
        let (allocator, meshes) = (&allocator, &meshes);
        scope.spawn(move || {
            for tile in 0..world::TILES {
                let tile = load_tile(allocator, meshes, &mut loader, tile);
                if done.send(tile).is_err() {
                    break; // The renderer has stopped.
                }
            }
        });

        for frame in 1..=plan.frames {
            let (fence, commands) = renderer.next_frame()?;
            // SAFETY: the fence has been waited for, and the frame is submitted with it.
            unsafe { frames.begin_frame(fence) }?;

            // Evicts what is out of sight, and brings back what is in sight. A tile that is still
            // in the channel may move too; it gets its first view below.
            let update = residency.update(&frames, &mut transfer)?;
            for moved in &update.moves {
                if let Some(tile) = tiles.get(moved.key as usize) {
                    // SAFETY: the crate keeps the old image for the frames in flight.
                    unsafe { renderer.set_texture(moved.key as usize, tile.texture.handle()) }?;
                }
            }

            // A read is what counts as use. Declared a little early, it has a texture back on the
            // card before it is drawn.
            let camera = Camera::at(frame as f32 / plan.frames as f32);
            for (index, _) in camera.tiles_within(SIGHT + 0.6) {
                // A game would draw without a late tile. Waiting makes every run draw the same.
                while tiles.len() <= index {
                    let tile = loaded.recv()?.context("cannot load a tile")?;
                    // SAFETY: `load_tile` made the texture in that format.
                    unsafe { renderer.set_texture(tiles.len(), tile.texture.handle()) }?;
                    tiles.push(tile);
                }
                frames.reads(&tiles[index].texture)?;
            }

            let mut draws = Vec::new();
            for (index, corner) in camera.tiles_within(SIGHT) {
                let (mesh, corner) = (&tiles[index].mesh, uniforms.push(&corner)?);
                draws.push(Draw {
                    tile: index,
                    vertices: (mesh.buffer(), mesh.offset()),
                    uniforms: (corner.buffer, corner.offset),
                });
            }
            uniforms.finish_frame(&frames)?;

            // SAFETY: the commands are recording, and are submitted with the acquire's waits.
            // Whatever they use is kept by `frames` until they are done.
            unsafe {
                let waits = transfer.acquire(commands)?; // Takes over the loader's uploads.
                renderer.draw(
                    (indices.buffer(), indices.offset()),
                    triangles.len() as u32,
                    &draws,
                )?;
                renderer.submit(
                    *allocator.lock_queue(queue),
                    &waits.semaphores,
                    &waits.stages,
                )?;
            }
            transfer.submit()?;

            let drawn = draws.iter().map(|draw| &tiles[draw.tile].texture);
            history.record(allocator.budgets()?, &update, drawn);
        }
        Ok(())
    })?;

    // SAFETY: this is the render pass's final layout.
    unsafe { colour.assume_layout(vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL) };
    Ok((
        transfer.read_back_image(&colour, ImageRegion::mip(0))?,
        history,
    ))
}

/// Runs on the loader's thread.
fn load_tile(
    allocator: &Arc<Allocator>,
    meshes: &SlicePool,
    loader: &mut Loader,
    tile: usize,
) -> Result<Tile> {
    let (vertices, texels) = world::generate(tile);
    let mut mesh = meshes.allocate(size_of_val(&vertices[..]) as u64)?;
    loader.upload(&mut mesh, 0, &vertices)?;

    let side = world::TEXELS as u32;
    let info = vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(COLOUR)
        .extent(vk::Extent3D {
            width: side,
            height: side,
            depth: 1,
        })
        .mip_levels(side.ilog2() + 1)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .usage(ImageUsage::SAMPLED | ImageUsage::TRANSFER_SRC | ImageUsage::TRANSFER_DST);
    // The key comes back with each move of this texture.
    let mut texture = Image::new(
        allocator,
        &info,
        Placement::gpu_only().evictable(tile as u64),
    )?;
    let layout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
    loader.upload_image(&mut texture, ImageRegion::mip(0), &texels, layout)?;
    loader.generate_mips(&mut texture)?;
    loader.submit()?;
    Ok(Tile { mesh, texture })
}

/// A real program needs no limit: it has the driver's budget. This one makes any card a small one.
fn create_allocator(gpu: &Gpu, plan: Plan) -> Result<Arc<Allocator>> {
    let context = &gpu.context;
    let mut builder = Allocator::builder(
        context.instance.clone(),
        context.device.clone(),
        context.physical_device,
    );
    if let Some((video_heap, bytes)) = plan.video_memory {
        for heap in (0..gpu.heaps.len()).filter(|&heap| gpu.is_device_local(heap)) {
            // A BAR of its usual size would hold the whole world. This leaves room for the uniforms.
            let limit = if heap == video_heap { bytes } else { 256 << 10 };
            builder = builder.heap_limit(heap as u32, limit);
        }
    }
    Ok(Arc::new(builder.build()?))
}
