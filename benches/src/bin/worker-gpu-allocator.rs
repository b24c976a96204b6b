//! gpu-allocator with its default settings, behind a mutex.

use std::sync::Mutex;

use ash::vk;
use gpu_allocator::{
    vulkan::{Allocation, AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc},
    AllocationSizes, MemoryLocation,
};
use vma_erupt_bench::{
    hand_bound::{BlockSource, HandBound, Purpose},
    worker, Access, Gpu, Result, Session,
};

struct GpuAllocator(Mutex<Allocator>);

impl BlockSource for GpuAllocator {
    type Block = Allocation;

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        let allocator = Allocator::new(&AllocatorCreateDesc {
            instance: gpu.instance.clone(),
            device: gpu.device.clone(),
            physical_device: gpu.physical_device,
            debug_settings: Default::default(),
            buffer_device_address: false,
            allocation_sizes: (session.row.block_size)
                .map_or_else(Default::default, |size| AllocationSizes::new(size, size)),
        })?;
        Ok(Self(Mutex::new(allocator)))
    }

    #[inline]
    fn allocate(&self, requirements: vk::MemoryRequirements, purpose: Purpose) -> Allocation {
        let request = AllocationCreateDesc {
            // It copies the name to the heap, which an empty one spares it.
            name: "",
            requirements,
            location: match purpose {
                Purpose::Linear(Access::Mappable) => MemoryLocation::CpuToGpu,
                Purpose::Linear(Access::GpuOnly) | Purpose::Image => MemoryLocation::GpuOnly,
            },
            linear: matches!(purpose, Purpose::Linear(_)),
            allocation_scheme: AllocationScheme::GpuAllocatorManaged,
        };
        self.0.lock().unwrap().allocate(&request).unwrap()
    }

    #[inline]
    fn free(&self, allocation: Allocation) {
        self.0.lock().unwrap().free(allocation).unwrap();
    }

    #[inline]
    fn locate(&self, allocation: &Allocation) -> (vk::DeviceMemory, u64) {
        // SAFETY: the memory object is only bound to, at this allocation's offset.
        (unsafe { allocation.memory() }, allocation.offset())
    }

    #[inline]
    fn map(&self, allocation: &mut Allocation) -> *mut u8 {
        let mapping = allocation.mapped_ptr();
        mapping.expect("host memory stays mapped").as_ptr().cast()
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<HandBound<GpuAllocator>>()
}
