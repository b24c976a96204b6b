//! The rows that only this crate has an API for.

use std::{hint::black_box, mem::ManuallyDrop, sync::Arc};

use vma_erupt::{
    erupt::vk, Allocator, Buffer, FrameArena, Image, ImageRegion, Placement, Transfer,
};
use vma_erupt_bench::{
    batches::{self, Batch},
    upload, Gauge, Gpu, Result, Session, Stopwatch,
};

const ALLOCATIONS_A_FRAME: u64 = 10_000;

pub fn run(gpu: &Gpu, session: &Session) -> Result<()> {
    if let Some(row) = crate::moves::row(session) {
        return row(gpu, session);
    }
    let allocator = ManuallyDrop::new(Arc::new(Allocator::new(&crate::mirrored::create_info(
        gpu,
    )?)?));
    // SAFETY: the device was created with this queue.
    let queue = unsafe { allocator.device().get_device_queue(0, 0) };
    match session.row.name.as_str() {
        "arena" => arena(&allocator, session),
        "upload" => staged_upload(&allocator, queue, session),
        _ => match Batch::of(session) {
            Some(batch) => batched_uploads(&allocator, queue, session, &batch),
            None => Err(session.unsupported()),
        },
    }
}

/// Allocates uniforms of 64 to 1,024 bytes. Taking new buffers and ending frames are timed too.
fn arena(allocator: &Arc<Allocator>, session: &Session) -> Result<()> {
    let mut arena = FrameArena::new(allocator, 1 << 20, vk::BufferUsageFlags::UNIFORM_BUFFER)?;
    // SAFETY: the create-info is the default one.
    let fence = unsafe { allocator.device().create_fence(&Default::default(), None) }.result()?;
    let mut rng = fastrand::Rng::with_seed(session.settings.seed);
    let counts: Vec<usize> = (0..ALLOCATIONS_A_FRAME)
        .map(|_| rng.usize(4..=64))
        .collect();
    session.serve(|order| {
        let frames = order.operations.div_ceil(ALLOCATIONS_A_FRAME);
        let mut stopwatch = Stopwatch::new(order);
        stopwatch.time(|_| {
            for _ in 0..frames {
                for &count in &counts {
                    black_box(arena.allocate::<[f32; 4]>(count).unwrap());
                }
                // SAFETY: nothing is submitted, so the GPU is done with every frame.
                unsafe { arena.end_frame(fence) }.unwrap();
            }
        });
        stopwatch.finish(frames * ALLOCATIONS_A_FRAME, Gauge::ZERO)
    })
}

fn staged_upload(allocator: &Arc<Allocator>, queue: vk::Queue, session: &Session) -> Result<()> {
    // SAFETY: only this thread uses the queue, which is of family 0.
    let mut transfer = unsafe { Transfer::new(allocator, queue, 0) }?;
    // All of SwiftShader's memory could be written directly.
    transfer.always_stage(true);
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    let mut target = Buffer::new(allocator, upload::BYTES, usage, Placement::gpu_only())?;
    upload::serve(session, |data| {
        transfer.upload(&mut target, 0, data).unwrap();
        transfer.submit().unwrap().wait().unwrap();
    })
}

fn batched_uploads(
    allocator: &Arc<Allocator>,
    queue: vk::Queue,
    session: &Session,
    batch: &Batch,
) -> Result<()> {
    // SAFETY: only this thread uses the queue, which is of family 0.
    let mut transfer = unsafe { Transfer::new(allocator, queue, 0) }?;
    transfer.always_stage(true);
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    let buffer = |&size| Buffer::new(allocator, size, usage, Placement::gpu_only()).unwrap();
    let mut buffers = Vec::from_iter(batch.buffers.iter().map(buffer));
    let info = vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: batches::SIDE,
            height: batches::SIDE,
            depth: 1,
        })
        .mip_levels(batches::LEVELS)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .usage(vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST);
    let image = |_| Image::new(allocator, &info, Placement::gpu_only()).unwrap();
    let mut images = Vec::from_iter((0..batch.textures).map(image));
    let sampled = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
    Batch::serve(session, || {
        for write in &batch.writes {
            let bytes = &batch.data[write.start..][..write.size];
            transfer
                .upload(&mut buffers[write.buffer], write.offset, bytes)
                .unwrap();
        }
        for (image, texels) in images.iter_mut().zip(batch.texels()) {
            transfer
                .upload_image(image, ImageRegion::all(), texels, sampled)
                .unwrap();
        }
        transfer.submit().unwrap().wait().unwrap();
    })
}
