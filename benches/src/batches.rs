//! Batches of many small uploads, and the hand-written code that they are measured against.
//!
//! An operation is a whole batch: staging, recording, submitting and waiting. The resources and the
//! staging memory exist beforehand, and every contender reads the same bytes from the same source.

use ash::vk;

use crate::{buffer_info, image_info, Gauge, Gpu, Result, Session, Stopwatch};

/// The side of each texture's first level.
pub const SIDE: u32 = 64;
/// The mip levels of each texture.
pub const LEVELS: u32 = 6;

const UPLOADS: usize = 10_000;
const TEXTURES: usize = 500;
const ROW: usize = 256;

/// One upload to a buffer.
#[derive(Clone, Copy)]
pub struct Write {
    /// An index into [`Batch::buffers`].
    pub buffer: usize,
    /// Where it goes.
    pub offset: u64,
    /// Where its bytes start in [`Batch::data`].
    pub start: usize,
    /// How many there are.
    pub size: usize,
}

/// What one operation uploads.
pub struct Batch {
    /// The size of each vertex buffer.
    pub buffers: Vec<u64>,
    /// The uploads to them. Those to one buffer follow each other.
    pub writes: Vec<Write>,
    /// How many textures get all their levels.
    pub textures: usize,
    /// The source of all of it.
    pub data: Vec<u8>,
}

fn level_size(level: u32) -> usize {
    (SIDE as usize >> level).pow(2) * 4
}

impl Batch {
    /// The batch of the session's row, if it is such a row.
    pub fn of(session: &Session) -> Option<Self> {
        let mut rng = fastrand::Rng::with_seed(session.settings.seed);
        // The buffer, the offset and the size of each write.
        let (buffers, places, textures): (_, Vec<_>, _) = match session.row.name.as_str() {
            "small-uploads" => {
                let mut size = || {
                    let least = 64 << rng.u32(..6);
                    rng.usize(least..2 * least) & !3
                };
                let places = Vec::from_iter((0..UPLOADS).map(|buffer| (buffer, 0, size())));
                (
                    Vec::from_iter(places.iter().map(|place| place.2 as u64)),
                    places,
                    0,
                )
            }
            "scattered-rows" => {
                let mut places = Vec::from_iter((0..UPLOADS).map(|row| (0, 2 * row * ROW, ROW)));
                rng.shuffle(&mut places);
                (vec![(2 * UPLOADS * ROW) as u64], places, 0)
            }
            "textures" => (Vec::new(), Vec::new(), TEXTURES),
            _ => return None,
        };
        let mut end = 0;
        let writes = Vec::from_iter(places.into_iter().map(|(buffer, offset, size)| {
            end += size;
            Write {
                buffer,
                offset: offset as u64,
                start: end - size,
                size,
            }
        }));
        let length = end + textures * Self::texture_size();
        Some(Self {
            buffers,
            writes,
            textures,
            data: (0..length).map(|index| (index % 251) as u8).collect(),
        })
    }

    /// The bytes of all levels of one texture.
    pub fn texture_size() -> usize {
        (0..LEVELS).map(level_size).sum()
    }

    /// The data of each texture.
    pub fn texels(&self) -> impl Iterator<Item = &[u8]> {
        self.data.chunks(Self::texture_size()).take(self.textures)
    }

    /// Times `upload`, which must return only once the GPU has all the data.
    pub fn serve(session: &Session, mut upload: impl FnMut()) -> Result<()> {
        session.serve(|order| {
            let mut stopwatch = Stopwatch::new(order);
            stopwatch.time(|_| (0..order.operations).for_each(|_| upload()));
            stopwatch.finish(order.operations, Gauge::ZERO)
        })
    }
}

/// Resources that lie one after another in one memory object.
struct Targets {
    buffers: Vec<vk::Buffer>,
    images: Vec<vk::Image>,
}

impl Targets {
    /// # Safety
    ///
    /// Memory type 0 suits every resource, as on SwiftShader.
    unsafe fn new(device: &ash::Device, batch: &Batch) -> Result<Self> {
        // SAFETY: the create-infos are valid, and each resource is bound as it asks.
        unsafe {
            let buffers = batch
                .buffers
                .iter()
                .map(|&size| device.create_buffer(&buffer_info(size), None));
            let info = image_info(SIDE, SIDE).mip_levels(LEVELS);
            let images = (0..batch.textures).map(|_| device.create_image(&info, None));
            let buffers: Vec<_> = buffers.collect::<std::result::Result<_, _>>()?;
            let images: Vec<_> = images.collect::<std::result::Result<_, _>>()?;
            let needs = (buffers
                .iter()
                .map(|&one| device.get_buffer_memory_requirements(one)))
            .chain(
                images
                    .iter()
                    .map(|&one| device.get_image_memory_requirements(one)),
            );
            let mut end = 0_u64;
            let offsets = Vec::from_iter(needs.map(|needs| {
                end = end.next_multiple_of(needs.alignment) + needs.size;
                end - needs.size
            }));
            let memory = device.allocate_memory(
                &vk::MemoryAllocateInfo::default().allocation_size(end),
                None,
            )?;
            for (&buffer, &offset) in buffers.iter().zip(&offsets) {
                device.bind_buffer_memory(buffer, memory, offset)?;
            }
            for (&image, &offset) in images.iter().zip(&offsets[buffers.len()..]) {
                device.bind_image_memory(image, memory, offset)?;
            }
            Ok(Self { buffers, images })
        }
    }

    /// Takes every image from one layout to another, and orders all memory, in one command.
    ///
    /// # Safety
    ///
    /// `commands` is recording.
    unsafe fn barrier(
        &self,
        device: &ash::Device,
        commands: vk::CommandBuffer,
        earlier: Side,
        later: Side,
    ) {
        let all = vk::ImageSubresourceRange::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .level_count(LEVELS)
            .layer_count(1);
        let transition = |&image| {
            vk::ImageMemoryBarrier::default()
                .src_access_mask(earlier.1)
                .dst_access_mask(later.1)
                .old_layout(earlier.2)
                .new_layout(later.2)
                .image(image)
                .subresource_range(all)
        };
        let images = Vec::from_iter(self.images.iter().map(transition));
        let memory = vk::MemoryBarrier::default()
            .src_access_mask(earlier.1)
            .dst_access_mask(later.1);
        // SAFETY: the caller's contract.
        unsafe {
            device.cmd_pipeline_barrier(
                commands,
                earlier.0,
                later.0,
                Default::default(),
                &[memory],
                &[],
                &images,
            )
        };
    }
}

type Side = (vk::PipelineStageFlags, vk::AccessFlags, vk::ImageLayout);

/// Two barriers, and one copy command for each target. It tracks nothing and checks nothing, and
/// SwiftShader's memory needs no flush.
pub fn by_hand(gpu: &Gpu, session: &Session, batch: &Batch) -> Result<()> {
    use vk::{AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
    let device = &gpu.device;
    let drawing = Stage::VERTEX_INPUT | Stage::FRAGMENT_SHADER;
    let copying = (
        Stage::TRANSFER,
        Access::TRANSFER_WRITE,
        Layout::TRANSFER_DST_OPTIMAL,
    );
    let reads = Access::VERTEX_ATTRIBUTE_READ | Access::SHADER_READ;
    // SAFETY: each object is used as it was created, from this thread, and is never destroyed. The
    // queue is idle whenever the staging buffer is written, which has room for all the data.
    unsafe {
        let targets = Targets::new(device, batch)?;
        let size = (batch.data.len() + 64 * (batch.writes.len() + batch.textures)) as u64;
        let (staging, mapped) = crate::upload::mapped_buffer(device, size)?;
        let commands = [crate::upload::command_buffer(device)?];
        let fence = [device.create_fence(&Default::default(), None)?];
        let (queue, mut regions) = (device.get_device_queue(0, 0), Vec::new());
        let submit = [vk::SubmitInfo::default().command_buffers(&commands)];
        let begin = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        Batch::serve(session, || {
            let mut end = 0_usize;
            let mut stage = |bytes: &[u8]| {
                let offset = end.next_multiple_of(64);
                mapped
                    .add(offset)
                    .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                end = offset + bytes.len();
                offset as u64
            };
            device.begin_command_buffer(commands[0], &begin).unwrap();
            targets.barrier(
                device,
                commands[0],
                (drawing, Access::empty(), Layout::UNDEFINED),
                copying,
            );
            for writes in batch.writes.chunk_by(|a, b| a.buffer == b.buffer) {
                regions.clear();
                regions.extend(writes.iter().map(|write| vk::BufferCopy {
                    src_offset: stage(&batch.data[write.start..][..write.size]),
                    dst_offset: write.offset,
                    size: write.size as u64,
                }));
                device.cmd_copy_buffer(
                    commands[0],
                    staging,
                    targets.buffers[writes[0].buffer],
                    &regions,
                );
            }
            for (&image, texels) in targets.images.iter().zip(batch.texels()) {
                let levels = level_copies(stage(texels));
                device.cmd_copy_buffer_to_image(commands[0], staging, image, copying.2, &levels);
            }
            targets.barrier(
                device,
                commands[0],
                copying,
                (drawing, reads, Layout::SHADER_READ_ONLY_OPTIMAL),
            );
            device.end_command_buffer(commands[0]).unwrap();
            device.queue_submit(queue, &submit, fence[0]).unwrap();
            device.wait_for_fences(&fence, true, u64::MAX).unwrap();
            device.reset_fences(&fence).unwrap();
        })
    }
}

fn level_copies(mut offset: u64) -> [vk::BufferImageCopy; LEVELS as usize] {
    std::array::from_fn(|level| {
        let (level, side) = (level as u32, SIDE >> level);
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .mip_level(level)
            .layer_count(1);
        let copy = vk::BufferImageCopy::default()
            .buffer_offset(offset)
            .image_subresource(layers)
            .image_extent(
                vk::Extent2D {
                    width: side,
                    height: side,
                }
                .into(),
            );
        offset += level_size(level) as u64;
        copy
    })
}
