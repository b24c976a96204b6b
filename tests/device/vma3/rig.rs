//! An allocator of the second package on a test GPU.

use std::ops::Deref;

use erupt::vk;
use vma3_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, AllocationInfo, Allocator,
    AllocatorCreateFlags, AllocatorCreateInfo, AllocatorPool, DefragmentationContext,
    DefragmentationFlags, DefragmentationInfo, DefragmentationPassMoveInfo,
    DefragmentationPassResult, MemoryUsage,
};

pub use crate::mirrored::rig::{
    assert_failed, assert_refused, buffer_info, image_info, needs, BLOCK, LARGE_DISCRETE, WHOLE,
};
use crate::support::{assert_same_bytes, pattern, Gpu, GpuBuilder, Layout, KIB};

pub const WRITE: Flags = Flags::HOST_ACCESS_SEQUENTIAL_WRITE;
pub const RANDOM: Flags = Flags::HOST_ACCESS_RANDOM;
pub const OR_TRANSFER: Flags = Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD;

/// The size of each [`Item`]: 16 fill a block.
pub const ITEM: u64 = 64 * KIB;

/// A test that leaves anything behind fails.
pub struct Rig {
    pub allocator: Allocator,
    pub gpu: Gpu,
}

/// A buffer that holds the pattern of its seed.
pub struct Item {
    pub buffer: vk::Buffer,
    pub allocation: Allocation,
    pub seed: u64,
}

impl Deref for Rig {
    type Target = Allocator;

    fn deref(&self) -> &Allocator {
        &self.allocator
    }
}

pub fn allocator_info(gpu: &Gpu) -> AllocatorCreateInfo {
    AllocatorCreateInfo {
        instance: gpu.instance.clone(),
        physical_device: gpu.physical_device,
        device: gpu.device.clone(),
        vulkan_api_version: vk::API_VERSION_1_1,
        flags: AllocatorCreateFlags::NONE,
        preferred_large_heap_block_size: BLOCK as usize,
        allocation_callbacks: None,
        device_memory_callbacks: None,
        heap_size_limits: None,
    }
}

pub fn wish(usage: MemoryUsage, flags: Flags) -> AllocationCreateInfo {
    AllocationCreateInfo {
        usage,
        flags,
        ..Default::default()
    }
}

pub fn auto(flags: Flags) -> AllocationCreateInfo {
    wish(MemoryUsage::Auto, flags)
}

pub fn in_pool(pool: &AllocatorPool, flags: Flags) -> AllocationCreateInfo {
    AllocationCreateInfo {
        pool: Some(pool.clone()),
        ..auto(flags)
    }
}

pub fn unlimited(pool: Option<&AllocatorPool>) -> DefragmentationInfo {
    DefragmentationInfo {
        flags: DefragmentationFlags::NONE,
        pool: pool.cloned(),
        max_bytes_per_pass: 0,
        max_allocations_per_pass: 0,
    }
}

impl Rig {
    pub fn on(layout: Layout) -> Self {
        Self::new(Gpu::simulated(layout), |_| {})
    }

    pub fn new(gpu: GpuBuilder, adjust: impl FnOnce(&mut AllocatorCreateInfo)) -> Self {
        let gpu = gpu.build();
        let mut info = allocator_info(&gpu);
        adjust(&mut info);
        let allocator = Allocator::new(&info).unwrap();
        Self { allocator, gpu }
    }

    pub fn info(&self, allocation: &Allocation) -> AllocationInfo {
        self.get_allocation_info(allocation).unwrap()
    }

    pub fn place(&self, allocation: &Allocation) -> (vk::DeviceMemory, u64) {
        let info = self.info(allocation);
        (info.get_device_memory(), info.get_offset())
    }

    pub fn totals(&self) -> vma3_erupt::ffi::VmaStatistics {
        self.calculate_statistics().unwrap().total.statistics
    }

    pub fn refusals(&self) -> u64 {
        self.shared().report().unwrap().refused_calls
    }

    pub fn copy(&self, pairs: &[(vk::Buffer, vk::Buffer)], size: u64) {
        let all = [vk::BufferCopyBuilder::new().size(size)];
        self.gpu.submit(|commands| {
            for &(from, to) in pairs {
                // SAFETY: the tests pass bound buffers of at least `size` bytes.
                unsafe { self.gpu.device.cmd_copy_buffer(commands, from, to, &all) };
            }
        });
    }

    pub fn item(&self, wish: &AllocationCreateInfo, seed: u64) -> Item {
        let (buffer, allocation, info) = self.create_buffer(&buffer_info(ITEM), wish).unwrap();
        let bytes = pattern(seed, ITEM as usize);
        (self.gpu.sim).write_memory(info.get_device_memory(), info.get_offset(), &bytes);
        Item {
            buffer,
            allocation,
            seed,
        }
    }

    /// Sixteen items, which lie thinly in four blocks or more.
    pub fn scattered(&self, wish: &AllocationCreateInfo) -> Vec<Item> {
        let all = (0..64).map(|seed| self.item(wish, seed));
        let (kept, others): (Vec<_>, _) = all.partition(|item| item.seed % 4 == 0);
        self.check_and_destroy(others);
        kept
    }

    #[track_caller]
    pub fn check_and_destroy(&self, items: impl IntoIterator<Item = Item>) {
        for item in items {
            let (memory, offset) = self.place(&item.allocation);
            let bytes = self.gpu.sim.read_memory(memory, offset, ITEM as usize);
            assert_same_bytes(&bytes, &pattern(item.seed, ITEM as usize));
            self.destroy_buffer(item.buffer, &item.allocation);
        }
    }

    #[track_caller]
    pub fn next_pass(
        &self,
        context: &mut DefragmentationContext,
    ) -> Option<DefragmentationPassMoveInfo> {
        match self.begin_defragmentation_pass(context).unwrap() {
            DefragmentationPassResult::Success => None,
            DefragmentationPassResult::Incomplete(pass) => Some(pass),
        }
    }
}
