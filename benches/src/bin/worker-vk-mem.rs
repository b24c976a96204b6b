//! vk-mem with its default settings, told the device's Vulkan version.

use ash::vk;
use vk_mem::{
    Alloc, Allocation, AllocationCreateFlags, AllocationCreateInfo, Allocator, AllocatorCreateInfo,
    MemoryUsage,
};
use vma_erupt_bench::{
    buffer_info, image_info, worker, workloads, Access, Contender, Gpu, Result, Session,
};

struct VkMem(Allocator);

// The usages of the other VMA bindings, so that all choose a memory type the same way.
#[allow(deprecated)]
fn placement(access: Access) -> AllocationCreateInfo {
    AllocationCreateInfo {
        usage: match access {
            Access::GpuOnly => MemoryUsage::GpuOnly,
            Access::Mappable => MemoryUsage::CpuOnly,
        },
        ..Default::default()
    }
}

impl Contender for VkMem {
    type Buffer = (vk::Buffer, Allocation);
    type Image = (vk::Image, Allocation);

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        let mut info = AllocatorCreateInfo::new(&gpu.instance, &gpu.device, gpu.physical_device);
        info.vulkan_api_version = gpu.api_version;
        info.preferred_large_heap_block_size = session.row.block_size.unwrap_or(0);
        // SAFETY: a `Gpu` never destroys its instance or device.
        Ok(Self(unsafe { Allocator::new(info) }?))
    }

    #[inline]
    fn create_buffer(&self, size: u64, access: Access) -> Self::Buffer {
        // SAFETY: the create info is valid.
        unsafe { self.0.create_buffer(&buffer_info(size), &placement(access)) }.unwrap()
    }

    #[inline]
    fn create_mapped_buffer(&self, size: u64) -> (Self::Buffer, *mut u8) {
        let mut mapped = placement(Access::Mappable);
        mapped.flags = AllocationCreateFlags::MAPPED;
        // SAFETY: the create info is valid.
        let buffer = unsafe { self.0.create_buffer(&buffer_info(size), &mapped) }.unwrap();
        let mapping = self.0.get_allocation_info(&buffer.1).mapped_data;
        (buffer, mapping.cast())
    }

    #[inline]
    fn with_mapping(&self, (_, allocation): &mut Self::Buffer, write: impl FnOnce(*mut u8)) {
        // SAFETY: the allocation is live and host-visible, and the two calls are balanced.
        unsafe {
            write(self.0.map_memory(allocation).unwrap());
            self.0.unmap_memory(allocation);
        }
    }

    #[inline]
    fn destroy_buffer(&self, (buffer, mut allocation): Self::Buffer) {
        // SAFETY: both are this allocator's, are given up by the caller, and were never submitted.
        unsafe { self.0.destroy_buffer(buffer, &mut allocation) }
    }

    #[inline]
    fn create_image(&self, width: u32, height: u32) -> Self::Image {
        let info = image_info(width, height);
        // SAFETY: the create info is valid.
        unsafe { self.0.create_image(&info, &placement(Access::GpuOnly)) }.unwrap()
    }

    #[inline]
    fn destroy_image(&self, (image, mut allocation): Self::Image) {
        // SAFETY: as for a buffer.
        unsafe { self.0.destroy_image(image, &mut allocation) }
    }

    fn run_custom(&self, _: &Gpu, session: &Session) -> Result<()> {
        let stats = || self.0.calculate_statistics().unwrap();
        match session.row.name.as_str() {
            "stats" => workloads::query_between_frames(self, session, stats),
            _ => Err(session.unsupported()),
        }
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<VkMem>()
}
