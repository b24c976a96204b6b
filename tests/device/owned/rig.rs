//! A GPU with an allocator, and ways to see its bytes that do not go through the crate.

use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{
    Allocator, AllocatorBuilder, Buffer, ErrorKind, Image, Placement, Result, Transfer,
};

use crate::support::{Gpu, GpuBuilder, Layout, MemoryRecord, MemoryType, Resource, KIB};

/// The smallest staging ring that a transfer accepts.
pub const SMALL_RING: u64 = 64 * KIB;

/// No real GPU is this harsh: every mapping needs flushes, and device memory cannot be mapped.
pub const NON_COHERENT: Layout = Layout {
    name: "non-coherent",
    non_coherent_atom_size: 256,
    types: &[
        Layout::DISCRETE_NO_BAR.types[1],
        MemoryType {
            heap: 1,
            flags: vk::MemoryPropertyFlags::HOST_VISIBLE
                .union(vk::MemoryPropertyFlags::HOST_CACHED),
        },
    ],
    ..Layout::DISCRETE_NO_BAR
};

pub struct Rig {
    pub allocator: Arc<Allocator>,
    pub gpu: Gpu,
}

impl Deref for Rig {
    type Target = Gpu;

    fn deref(&self) -> &Gpu {
        &self.gpu
    }
}

impl Rig {
    pub fn with(
        gpu: GpuBuilder,
        options: impl FnOnce(AllocatorBuilder) -> AllocatorBuilder,
    ) -> Self {
        Self::from_gpu(gpu.build(), options)
    }

    pub fn from_gpu(gpu: Gpu, options: impl FnOnce(AllocatorBuilder) -> AllocatorBuilder) -> Self {
        let (instance, device) = (gpu.instance.clone(), gpu.device.clone());
        let builder = options(Allocator::builder(instance, device, gpu.physical_device));
        let allocator = Arc::new(builder.build().unwrap());
        Self { allocator, gpu }
    }

    pub fn new(gpu: GpuBuilder) -> Self {
        Self::with(gpu, |builder| builder)
    }

    pub fn on(layout: Layout) -> Self {
        Self::new(Gpu::simulated(layout))
    }

    /// A GPU on which every upload to device memory is staged.
    pub fn discrete() -> Self {
        Self::on(Layout::DISCRETE_NO_BAR)
    }

    /// The real layout, the five simulated ones and [`NON_COHERENT`].
    pub fn all() -> impl Iterator<Item = Self> {
        Gpu::all()
            .chain([Gpu::simulated(NON_COHERENT)])
            .map(Self::new)
    }

    pub fn try_buffer(&self, size: u64, placement: impl Into<Placement>) -> Result<Buffer> {
        Buffer::new(
            &self.allocator,
            size,
            vk::BufferUsageFlags::VERTEX_BUFFER,
            placement,
        )
    }

    #[track_caller]
    pub fn buffer(&self, size: u64, placement: impl Into<Placement>) -> Buffer {
        self.try_buffer(size, placement).unwrap()
    }

    #[track_caller]
    pub fn image(&self, info: &vk::ImageCreateInfo) -> Image {
        Image::new(&self.allocator, info, Placement::gpu_only()).unwrap()
    }

    pub fn try_transfer(&self, ring: u64) -> Result<Transfer> {
        // SAFETY: the queue is the device's, and tests use it from one thread at a time.
        unsafe { Transfer::with_staging_size(&self.allocator, self.queue, self.queue_family, ring) }
    }

    /// A transfer whose ring is so small that most data is split.
    pub fn transfer(&self) -> Transfer {
        self.try_transfer(SMALL_RING).unwrap()
    }

    /// The memory and the offset that the driver was told to bind the buffer to.
    pub fn binding(&self, buffer: &Buffer) -> (vk::DeviceMemory, u64) {
        self.sim.binding(Resource::Buffer(buffer.handle())).unwrap()
    }

    pub fn memory_of(&self, buffer: &Buffer) -> MemoryRecord {
        self.sim.memory(self.binding(buffer).0)
    }

    pub fn memory_of_image(&self, image: &Image) -> MemoryRecord {
        let (memory, _) = self.sim.binding(Resource::Image(image.handle())).unwrap();
        self.sim.memory(memory)
    }

    /// The buffer as the device sees it.
    pub fn device_bytes(&self, buffer: &Buffer) -> Vec<u8> {
        let (memory, offset) = self.binding(buffer);
        self.sim.read_memory(memory, offset, buffer.size() as usize)
    }

    /// Writes to the buffer as the device would.
    pub fn device_write(&self, buffer: &Buffer, offset: u64, data: &[u8]) {
        let (memory, start) = self.binding(buffer);
        self.sim.write_memory(memory, start + offset, data);
    }

    pub fn allocation_count(&self) -> usize {
        self.allocator.report().unwrap().total.allocation_count
    }
}

/// A 2D image of one level and one layer, which can be sampled and copied both ways.
pub fn image_info(format: vk::Format, width: u32, height: u32) -> vk::ImageCreateInfo {
    use vk::ImageUsageFlags as Usage;
    vk::ImageCreateInfo {
        image_type: vk::ImageType::_2D,
        format,
        extent: vk::Extent3D {
            width,
            height,
            depth: 1,
        },
        mip_levels: 1,
        array_layers: 1,
        samples: vk::SampleCountFlagBits::_1,
        usage: Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED,
        ..Default::default()
    }
}

pub fn rgba(side: u32) -> vk::ImageCreateInfo {
    image_info(vk::Format::R8G8B8A8_UNORM, side, side)
}

pub fn run(transfer: &mut Transfer) {
    transfer.submit().unwrap().wait().unwrap();
}

/// Asserts that a call was refused as a mistake, with `text` in the reason.
#[track_caller]
pub fn refused<T: Debug>(result: Result<T>, text: &str) {
    let error = result.unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::Config(reason) if reason.contains(text)),
        "expected a refusal with {text:?}, found: {error}"
    );
}

/// Asserts that a call failed with `code`, and with `text` in its message.
#[track_caller]
pub fn failed<T: Debug>(result: Result<T>, code: vk::Result, text: &str) {
    let error = result.unwrap_err();
    assert_eq!(*error.kind(), ErrorKind::Vulkan(code), "{error}");
    assert!(error.to_string().contains(text), "no {text:?} in: {error}");
}

#[track_caller]
pub fn out_of_memory<T: Debug>(result: Result<T>, text: &str) {
    failed(result, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, text);
}
