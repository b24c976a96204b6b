//! gpu-alloc with `Config::i_am_prototyping`, behind a mutex, and told what is short-lived.

use std::sync::Mutex;

use ash::vk;
use gpu_alloc::{Config, GpuAllocator, MemoryBlock, Request, UsageFlags};
use gpu_alloc_ash::AshMemoryDevice;
use vma_erupt_bench::{
    hand_bound::{BlockSource, HandBound, Purpose},
    patterns::Pattern,
    worker, Access, Gpu, Result, Session,
};

struct GpuAlloc {
    allocator: Mutex<GpuAllocator<vk::DeviceMemory>>,
    device: ash::Device,
    granularity: u64,
    lifetime: UsageFlags,
}

impl GpuAlloc {
    fn device(&self) -> &AshMemoryDevice {
        AshMemoryDevice::wrap(&self.device)
    }
}

impl BlockSource for GpuAlloc {
    type Block = MemoryBlock<vk::DeviceMemory>;

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        // SAFETY: the physical device and the version are the instance's.
        let mut properties = unsafe {
            gpu_alloc_ash::device_properties(&gpu.instance, gpu.api_version, gpu.physical_device)
        }?;
        // That reports support for the feature, which the device does not enable.
        properties.buffer_device_address = false;
        let mut config = Config::i_am_prototyping();
        if let Some(size) = session.row.block_size {
            config.initial_buddy_dedicated_size = size;
        }
        Ok(Self {
            allocator: Mutex::new(GpuAllocator::new(config, properties)),
            device: gpu.device.clone(),
            granularity: gpu.properties.limits.buffer_image_granularity,
            lifetime: match session.row.pattern {
                // As its documentation advises. It is faster there, and holds more.
                Pattern::Bursts { .. } => UsageFlags::TRANSIENT,
                _ => UsageFlags::empty(),
            },
        })
    }

    #[inline]
    fn allocate(&self, requirements: vk::MemoryRequirements, purpose: Purpose) -> Self::Block {
        let (usage, page) = match purpose {
            Purpose::Linear(Access::GpuOnly) => (UsageFlags::FAST_DEVICE_ACCESS, 1),
            Purpose::Linear(Access::Mappable) => (UsageFlags::UPLOAD, 1),
            // gpu-alloc leaves `bufferImageGranularity` to its user. Its buddy blocks are at least
            // as large as their alignment, so this gives an image whole pages.
            Purpose::Image => (UsageFlags::FAST_DEVICE_ACCESS, self.granularity),
        };
        let request = Request {
            size: requirements.size,
            align_mask: requirements.alignment.max(page) - 1,
            usage: usage | self.lifetime,
            memory_types: requirements.memory_type_bits,
        };
        // SAFETY: the device is the one whose properties the allocator was given.
        unsafe { self.allocator.lock().unwrap().alloc(self.device(), request) }.unwrap()
    }

    #[inline]
    fn free(&self, block: Self::Block) {
        // SAFETY: the block came from this allocator and device.
        unsafe { self.allocator.lock().unwrap().dealloc(self.device(), block) }
    }

    #[inline]
    fn locate(&self, block: &Self::Block) -> (vk::DeviceMemory, u64) {
        (*block.memory(), block.offset())
    }

    #[inline]
    fn map(&self, block: &mut Self::Block) -> *mut u8 {
        let size = block.size() as usize;
        // SAFETY: the block came from this device, and the range is exactly the block.
        let mapping = unsafe { block.map(self.device(), 0, size) };
        mapping.unwrap().as_ptr()
    }

    #[inline]
    fn unmap(&self, block: &mut Self::Block) {
        // SAFETY: the block came from this device.
        unsafe { block.unmap(self.device()) };
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<HandBound<GpuAlloc>>()
}
