//! An allocator on a test GPU, and short forms of the calls that most tests make.

use std::fmt::Debug;
use std::ops::Deref;

use erupt::vk;
use vma_erupt::{
    Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, Allocator,
    AllocatorBuilder, AllocatorCreateFlags, AllocatorCreateInfo, AllocatorPool,
    AllocatorPoolCreateInfo, DefragmentationInfo2, ErrorKind, MemoryUsage, Result,
};

use crate::support::{assert_same_bytes, pattern, Gpu, GpuBuilder, Heap, Layout, MIB};

pub const NONE: AllocationCreateFlags = AllocationCreateFlags::NONE;
pub const MAPPED: AllocationCreateFlags = AllocationCreateFlags::MAPPED;
pub const DEDICATED: AllocationCreateFlags = AllocationCreateFlags::DEDICATED_MEMORY;
/// vk-mem-erupt passed this bit on without naming it.
pub const WITHIN_BUDGET: AllocationCreateFlags = AllocationCreateFlags::from_bits_retain(0x100);
pub const WHOLE: usize = vk::WHOLE_SIZE as usize;
pub const OUT_OF_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

/// The size that a rig's blocks grow to in heaps above 1 GiB.
pub const BLOCK: u64 = MIB;

/// Heaps above 1 GiB, where the allocator's block size can be chosen.
pub const LARGE_DISCRETE: Layout = Layout {
    heaps: &[Heap::device(2048 * MIB), Heap::host(2048 * MIB)],
    ..Layout::DISCRETE_NO_BAR
};
pub const LARGE_TILER: Layout = Layout {
    heaps: &[Heap::device(2048 * MIB)],
    ..Layout::MOBILE_TILER
};

/// Buffers and images that a test leaves behind are destroyed with it. Device memory must be
/// gone once the allocator is.
pub struct Rig {
    pub allocator: Allocator,
    pub gpu: Gpu,
}

impl Deref for Rig {
    type Target = Allocator;

    fn deref(&self) -> &Allocator {
        &self.allocator
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.allocator.destroy();
        // SAFETY: the test is over.
        let left = unsafe { self.gpu.sim.destroy_leaks() };
        assert!(left.memories == 0 || std::thread::panicking(), "{left:?}");
    }
}

pub fn allocator_info(gpu: &Gpu, flags: AllocatorCreateFlags) -> AllocatorCreateInfo {
    AllocatorCreateInfo {
        physical_device: gpu.physical_device,
        device: gpu.device.clone(),
        instance: gpu.instance.clone(),
        flags,
        preferred_large_heap_block_size: BLOCK as usize,
        frame_in_use_count: 0,
        heap_size_limits: None,
    }
}

pub fn for_usage(usage: MemoryUsage, flags: AllocationCreateFlags) -> AllocationCreateInfo {
    AllocationCreateInfo {
        usage,
        flags,
        ..Default::default()
    }
}

pub fn gpu_only() -> AllocationCreateInfo {
    for_usage(MemoryUsage::GpuOnly, NONE)
}

pub fn cpu_only() -> AllocationCreateInfo {
    for_usage(MemoryUsage::CpuOnly, NONE)
}

/// Leaves no other memory type to fall back to.
pub fn in_type(memory_type: u32, flags: AllocationCreateFlags) -> AllocationCreateInfo {
    AllocationCreateInfo {
        memory_type_bits: 1 << memory_type,
        ..for_usage(MemoryUsage::Unknown, flags)
    }
}

pub fn in_pool(pool: &AllocatorPool, flags: AllocationCreateFlags) -> AllocationCreateInfo {
    AllocationCreateInfo {
        pool: Some(pool.clone()),
        ..for_usage(MemoryUsage::Unknown, flags)
    }
}

pub fn pool_info(memory_type: u32, block_size: u64, max_blocks: usize) -> AllocatorPoolCreateInfo {
    AllocatorPoolCreateInfo {
        memory_type_index: memory_type,
        block_size: block_size as usize,
        max_block_count: max_blocks,
        ..Default::default()
    }
}

pub fn needs(size: u64, alignment: u64) -> vk::MemoryRequirements {
    vk::MemoryRequirements {
        size,
        alignment,
        memory_type_bits: u32::MAX,
    }
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo {
    vk::BufferCreateInfo {
        size,
        usage: vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST,
        ..Default::default()
    }
}

pub fn image_info(side: u32) -> vk::ImageCreateInfo {
    vk::ImageCreateInfo {
        image_type: vk::ImageType::_2D,
        format: vk::Format::R8G8B8A8_UNORM,
        extent: vk::Extent3D {
            width: side,
            height: side,
            depth: 1,
        },
        mip_levels: 1,
        array_layers: 1,
        samples: vk::SampleCountFlagBits::_1,
        usage: vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST,
        ..Default::default()
    }
}

/// The memory object and the offset in it.
pub fn place(info: &AllocationInfo) -> (vk::DeviceMemory, u64) {
    (info.get_device_memory(), info.get_offset() as u64)
}

/// Asserts that a call was refused as a mistake, with `text` in the reason.
#[track_caller]
pub fn assert_refused<T: Debug>(result: Result<T>, text: &str) {
    let error = result.unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::Config(reason) if reason.contains(text)),
        "expected a refusal with {text:?}, got: {error}"
    );
}

/// Asserts that a call failed with a Vulkan error, with `text` in the message.
#[track_caller]
pub fn assert_failed<T: Debug>(result: Result<T>, code: vk::Result, text: &str) {
    let error = result.unwrap_err();
    assert!(
        *error.kind() == ErrorKind::Vulkan(code) && error.to_string().contains(text),
        "expected {code:?} with {text:?}, got: {error}"
    );
}

impl Rig {
    pub fn on(layout: Layout) -> Self {
        Self::new(Gpu::simulated(layout), AllocatorCreateFlags::NONE)
    }

    /// Through [`Allocator::new`]. Heaps above 1 GiB get blocks of [`BLOCK`] bytes.
    pub fn new(gpu: GpuBuilder, flags: AllocatorCreateFlags) -> Self {
        let gpu = gpu.build();
        let allocator = Allocator::new(&allocator_info(&gpu, flags)).unwrap();
        Self { allocator, gpu }
    }

    /// Through [`Allocator::builder`], with the same block size unless `options` sets another.
    pub fn built(
        gpu: GpuBuilder,
        options: impl FnOnce(AllocatorBuilder) -> AllocatorBuilder,
    ) -> Self {
        let gpu = gpu.build();
        let builder = Allocator::builder(
            gpu.instance.clone(),
            gpu.device.clone(),
            gpu.physical_device,
        );
        let allocator = options(builder.block_size(BLOCK)).build().unwrap();
        Self { allocator, gpu }
    }

    #[track_caller]
    pub fn raw(&self, size: u64, info: &AllocationCreateInfo) -> Allocation {
        self.allocate_memory(&needs(size, 16), info).unwrap().0
    }

    #[track_caller]
    pub fn buffer(&self, size: u64, info: &AllocationCreateInfo) -> (vk::Buffer, Allocation) {
        let (buffer, allocation, _) = self.create_buffer(&buffer_info(size), info).unwrap();
        (buffer, allocation)
    }

    /// A buffer made without the allocator.
    pub fn unbound_buffer(&self, size: u64) -> vk::Buffer {
        // SAFETY: the create-info is valid.
        unsafe { self.gpu.device.create_buffer(&buffer_info(size), None) }.unwrap()
    }

    /// An image made without the allocator.
    pub fn unbound_image(&self, side: u32) -> vk::Image {
        // SAFETY: the create-info is valid.
        unsafe { self.gpu.device.create_image(&image_info(side), None) }.unwrap()
    }

    #[track_caller]
    pub fn info(&self, allocation: &Allocation) -> AllocationInfo {
        self.get_allocation_info(allocation).unwrap()
    }

    #[track_caller]
    pub fn place(&self, allocation: &Allocation) -> (vk::DeviceMemory, u64) {
        place(&self.info(allocation))
    }

    pub fn live_allocations(&self) -> u32 {
        self.calculate_stats().unwrap().total.allocationCount
    }

    /// The memory objects that the driver sees.
    pub fn memory_count(&self) -> usize {
        self.gpu.sim.live().memories
    }

    pub fn calls(&self, function: &str) -> u64 {
        self.gpu.sim.calls(function)
    }

    /// Writes at the start of an allocation through a mapping, without flushing.
    #[track_caller]
    pub fn write(&self, allocation: &Allocation, bytes: &[u8]) {
        assert!(bytes.len() <= self.info(allocation).get_size());
        let pointer = self.map_memory(allocation).unwrap();
        // SAFETY: the allocation is mapped and long enough.
        unsafe { pointer.copy_from(bytes.as_ptr(), bytes.len()) };
        self.unmap_memory(allocation);
    }

    /// Reads a whole allocation through a mapping, without invalidating.
    #[track_caller]
    pub fn read(&self, allocation: &Allocation) -> Vec<u8> {
        let size = self.info(allocation).get_size();
        let pointer = self.map_memory(allocation).unwrap();
        // SAFETY: the allocation is mapped and that long.
        let bytes = unsafe { std::slice::from_raw_parts(pointer, size) }.to_vec();
        self.unmap_memory(allocation);
        bytes
    }

    /// What the GPU would read in an allocation of any memory type.
    pub fn device_bytes(&self, allocation: &Allocation) -> Vec<u8> {
        let (memory, offset) = self.place(allocation);
        let size = self.info(allocation).get_size();
        self.gpu.sim.read_memory(memory, offset, size)
    }

    /// Fills an allocation of any memory type with a pattern, as the GPU would.
    pub fn stamp(&self, allocation: &Allocation, seed: u64) {
        let (memory, offset) = self.place(allocation);
        let bytes = pattern(seed, self.info(allocation).get_size());
        self.gpu.sim.write_memory(memory, offset, &bytes);
    }

    #[track_caller]
    pub fn assert_stamped(&self, allocation: &Allocation, seed: u64) {
        let bytes = self.device_bytes(allocation);
        assert_same_bytes(&bytes, &pattern(seed, bytes.len()));
    }

    pub fn copy(&self, from: vk::Buffer, to: vk::Buffer, size: u64) {
        let region = vk::BufferCopyBuilder::new().size(size);
        // SAFETY: the tests pass bound buffers of at least `size` bytes.
        self.gpu.submit(|commands| unsafe {
            (self.gpu.device).cmd_copy_buffer(commands, from, to, &[region]);
        });
    }

    /// Creates, fills, checks and destroys a buffer.
    #[track_caller]
    pub fn assert_works(&self) {
        let (buffer, allocation) = self.buffer(1024, &cpu_only());
        self.write(&allocation, &pattern(7, 1024));
        self.assert_stamped(&allocation, 7);
        self.destroy_buffer(buffer, &allocation);
    }
}

/// A defragmentation without limits, and without a command buffer.
pub fn by_cpu(allocations: &[Allocation]) -> DefragmentationInfo2<'_> {
    DefragmentationInfo2 {
        allocations,
        pools: None,
        max_cpu_bytes_to_move: vk::WHOLE_SIZE,
        max_cpu_allocations_to_move: u32::MAX,
        max_gpu_bytes_to_move: 0,
        max_gpu_allocations_to_move: 0,
        command_buffer: None,
    }
}

/// A defragmentation without limits, in which the CPU may move nothing.
pub fn by_gpu(allocations: &[Allocation], commands: vk::CommandBuffer) -> DefragmentationInfo2<'_> {
    DefragmentationInfo2 {
        max_cpu_bytes_to_move: 0,
        max_gpu_bytes_to_move: vk::WHOLE_SIZE,
        max_gpu_allocations_to_move: u32::MAX,
        command_buffer: Some(commands),
        ..by_cpu(allocations)
    }
}
