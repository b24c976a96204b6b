//! A frame loop on the graphics queue, and the kinds of device that it is tried on.

use erupt::vk;
use vma_erupt::{Buffer, BufferSlice, Image, ImageRegion, Loader, Placement, Transfer};

use crate::owned::rig::{image_info, Rig, NON_COHERENT};
use crate::support::{pattern, Commands, Gpu, GpuBuilder, QueueFamily, Schedule, Submit, KIB};

/// A layout in which a frame can copy from an image as it is.
pub const READABLE: vk::ImageLayout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
pub const SAMPLED: vk::ImageLayout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
pub const RING: u64 = 256 * KIB;

/// A device's families, and the family and index of the queue that its loaders use.
#[derive(Clone, Copy, Debug)]
pub struct Queues(pub &'static [QueueFamily], pub u32, pub u32);

impl Queues {
    pub const AMD: Self = Self(&QueueFamily::AMD, 2, 0);
    pub const DOZEN: Self = Self(&QueueFamily::DOZEN, 2, 0);
    pub const ONE: Self = Self(&[QueueFamily::GRAPHICS], 0, 0);
    /// A transfer family, a compute family, a second graphics queue, and no other queue at all.
    pub const USUAL: [Self; 4] = [
        Self::AMD,
        Self(&QueueFamily::AMD, 1, 0),
        Self(&[QueueFamily::GRAPHICS.with_queues(2)], 0, 1),
        Self::ONE,
    ];

    /// Vulkan 1.0, with memory that needs staging and flushes, and queues that run as late as they can.
    pub fn gpu(self) -> GpuBuilder {
        println!("{self:?}");
        Gpu::simulated(NON_COHERENT)
            .api_version(vk::API_VERSION_1_0)
            .queue_families(self.0)
            .schedule(Schedule::Lazy(0))
    }

    pub fn rig(self) -> Rig {
        Rig::new(self.gpu())
    }

    pub fn queue(self, rig: &Rig) -> vk::Queue {
        rig.sim.queue(self.1, self.2)
    }

    /// A transfer on the loaders' queue.
    pub fn transfer(self, rig: &Rig, ring: u64) -> Transfer {
        // SAFETY: the queue is the device's, and the tests lock it where they share it.
        unsafe { Transfer::with_staging_size(&rig.allocator, self.queue(rig), self.1, ring) }
            .unwrap()
    }
}

pub struct Renderer<'a> {
    // Dropped first, so that it acquires what is left while the frames' semaphores are alive.
    pub transfer: Transfer,
    pub commands: Commands<'a>,
    pub rig: &'a Rig,
}

/// A frame that is being recorded.
pub struct Frame<'a> {
    rig: &'a Rig,
    pub commands: vk::CommandBuffer,
    copies: Vec<Buffer>,
}

/// A frame that was submitted.
#[must_use]
pub struct Submitted {
    pub fence: vk::Fence,
    pub semaphores: usize,
    copies: Vec<Buffer>,
}

impl<'a> Renderer<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        Self::with_ring(rig, RING)
    }

    pub fn with_ring(rig: &'a Rig, ring: u64) -> Self {
        Self {
            transfer: rig.try_transfer(ring).unwrap(),
            commands: Commands::new(rig, 0, 0),
            rig,
        }
    }

    pub fn loader(&mut self, queues: Queues) -> Loader {
        // SAFETY: the queue is the device's, frames lock theirs, and each test acquires before it reads.
        unsafe { self.transfer.loader(queues.queue(self.rig), queues.1) }.unwrap()
    }

    /// Acquires, records `draw` and submits, without waiting.
    pub fn submit_frame(&mut self, draw: impl FnOnce(&mut Frame<'_>)) -> Submitted {
        let mut frame = self.begin();
        // SAFETY: the command buffer is recording, and is submitted below with the waits.
        let waits = unsafe { self.transfer.acquire(frame.commands) }.unwrap();
        draw(&mut frame);
        let waits = waits.semaphores.into_iter().zip(waits.stages);
        let submitted = self.end(frame, waits.map(|(one, stage)| (one, 0, stage)).collect());
        self.transfer.submit().unwrap();
        submitted
    }

    /// A frame in which the transfer has no part.
    pub fn submit_plain_frame(&mut self, draw: impl FnOnce(&mut Frame<'_>)) -> Submitted {
        let mut frame = self.begin();
        draw(&mut frame);
        self.end(frame, Vec::new())
    }

    pub fn begin(&mut self) -> Frame<'a> {
        Frame {
            rig: self.rig,
            commands: self.commands.begin(),
            copies: Vec::new(),
        }
    }

    pub fn end(
        &mut self,
        frame: Frame<'_>,
        waits: Vec<(vk::Semaphore, u64, vk::PipelineStageFlags)>,
    ) -> Submitted {
        let (semaphores, signals) = (waits.len(), Vec::new());
        let _queue = self.rig.allocator.lock_queue(self.commands.queue);
        Submitted {
            fence: self
                .commands
                .try_submit(frame.commands, &Submit { waits, signals })
                .unwrap(),
            semaphores,
            copies: frame.copies,
        }
    }

    /// Waits for a frame, and returns what each of its reads saw.
    pub fn finish(&self, frame: Submitted) -> Vec<Vec<u8>> {
        self.commands.wait(frame.fence);
        frame
            .copies
            .iter()
            .map(|copy| self.rig.device_bytes(copy))
            .collect()
    }

    pub fn frame(&mut self, draw: impl FnOnce(&mut Frame<'_>)) -> Vec<Vec<u8>> {
        let frame = self.submit_frame(draw);
        self.finish(frame)
    }
}

/// Copies stand in for draws, since the simulator follows what they read.
impl Frame<'_> {
    pub fn read(&mut self, buffer: &Buffer) {
        self.read_bytes(buffer, 0, buffer.size());
    }

    pub fn read_bytes(&mut self, buffer: &Buffer, offset: u64, size: u64) {
        self.read_raw(buffer.handle(), offset, size);
    }

    pub fn read_slice(&mut self, slice: &BufferSlice) {
        self.read_raw(slice.buffer(), slice.offset(), slice.size());
    }

    fn read_raw(&mut self, buffer: vk::Buffer, offset: u64, size: u64) {
        let copy = self.rig.buffer(size, Placement::gpu_only());
        let region = vk::BufferCopyBuilder::new().src_offset(offset).size(size);
        // SAFETY: the command buffer is recording, and the range lies in both buffers.
        unsafe {
            (self.rig.device).cmd_copy_buffer(self.commands, buffer, copy.handle(), &[region])
        };
        self.copies.push(copy);
    }

    /// Reads one layer of one level of a square image of four bytes a texel.
    pub fn read_level(&mut self, image: &Image, mip_level: u32, base_array_layer: u32) {
        let side = (image.extent().width >> mip_level).max(1);
        let copy = self
            .rig
            .buffer(u64::from(side * side * 4), Placement::gpu_only());
        let region = vk::BufferImageCopyBuilder::new()
            .image_subresource(vk::ImageSubresourceLayers {
                aspect_mask: vk::ImageAspectFlags::COLOR,
                mip_level,
                base_array_layer,
                layer_count: 1,
            })
            .image_extent(extent(side, side));
        let (from, to) = (image.handle(), copy.handle());
        // SAFETY: the command buffer is recording, and the region lies in both resources.
        unsafe {
            (self.rig.device).cmd_copy_image_to_buffer(
                self.commands,
                from,
                image.layout(),
                to,
                &[region],
            )
        };
        self.copies.push(copy);
    }
}

pub fn extent(width: u32, height: u32) -> vk::Extent3D {
    vk::Extent3D {
        width,
        height,
        depth: 1,
    }
}

pub fn texture(side: u32, mip_levels: u32) -> vk::ImageCreateInfo {
    vk::ImageCreateInfo {
        mip_levels,
        ..image_info(vk::Format::R8G8B8A8_UNORM, side, side)
    }
}

/// The data of one level of a [`texture`].
pub fn level(seed: u64, side: u32, level: u32) -> Vec<u8> {
    let side = (side >> level).max(1) as usize;
    pattern(seed * 100 + u64::from(level), side * side * 4)
}

/// A square in the first level.
pub fn tile(x: u32, y: u32, side: u32) -> ImageRegion {
    let offset = vk::Offset3D {
        x: x as i32,
        y: y as i32,
        z: 0,
    };
    ImageRegion::mip(0).area(offset, extent(side, side))
}

/// Does to the texels of a square level what an upload to a [`tile`] does.
pub fn paste(texels: &mut [u8], (x, y, side): (u32, u32, u32), data: &[u8]) {
    let (pitch, row) = ((texels.len() / 4).isqrt() * 4, side as usize * 4);
    for (index, source) in data.chunks(row).enumerate() {
        texels[(y as usize + index) * pitch + x as usize * 4..][..row].copy_from_slice(source);
    }
}
