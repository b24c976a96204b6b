//! The contender for vk-mem-erupt's API, compiled once against that crate and once against ours.
//!
//! The program that includes it supplies `api`, the `erupt` that goes with it, `loaders`, and
//! `run_own_row` for the rows that only it has.

use std::{mem::ManuallyDrop, sync::Arc};

use vma_erupt_bench::{
    buffer_info, image_info, workloads, Access, Contender, Gpu, Result, Session,
};

use crate::{
    api::{
        Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, Allocator,
        AllocatorCreateFlags, AllocatorCreateInfo, MemoryUsage,
    },
    erupt::{self, vk},
};

pub struct Mirrored(pub Allocator);

/// Default settings, on the instance and the metered device that every contender gets.
pub fn create_info(gpu: &Gpu) -> Result<AllocatorCreateInfo> {
    // erupt wants the entry loader to outlive the others.
    let entry = ManuallyDrop::new(erupt::EntryLoader::new()?);
    let (instance, device) = crate::loaders(&entry, gpu)?;
    Ok(AllocatorCreateInfo {
        physical_device: vk::PhysicalDevice(pointer(gpu.physical_device)),
        device: Arc::new(device),
        instance: Arc::new(instance),
        flags: AllocatorCreateFlags::empty(),
        preferred_large_heap_block_size: 0,
        frame_in_use_count: 0,
        heap_size_limits: None,
    })
}

/// One of ash's dispatchable handles, as erupt holds it.
pub fn pointer(handle: impl ash::vk::Handle) -> *mut () {
    handle.as_raw() as *mut ()
}

#[inline]
fn placement(access: Access, flags: AllocationCreateFlags) -> AllocationCreateInfo {
    let usage = match access {
        Access::GpuOnly => MemoryUsage::GpuOnly,
        Access::Mappable => MemoryUsage::CpuOnly,
    };
    AllocationCreateInfo {
        usage,
        flags,
        ..Default::default()
    }
}

const NO_FLAGS: AllocationCreateFlags = AllocationCreateFlags::empty();

impl Mirrored {
    #[inline]
    fn buffer(
        &self,
        size: u64,
        placement: &AllocationCreateInfo,
    ) -> (vk::Buffer, Allocation, AllocationInfo) {
        // SAFETY: ash and erupt both declare the C struct, and this one points to nothing.
        let info: vk::BufferCreateInfo = unsafe { std::mem::transmute(buffer_info(size)) };
        self.0.create_buffer(&info, placement).unwrap()
    }
}

impl Contender for Mirrored {
    type Buffer = (vk::Buffer, Allocation);
    type Image = (vk::Image, Allocation);

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        let mut info = create_info(gpu)?;
        info.preferred_large_heap_block_size = session.row.block_size.unwrap_or(0) as _;
        let allocator = Allocator::new(&info);
        Ok(Self(allocator.map_err(|error| error.to_string())?))
    }

    #[inline]
    fn create_buffer(&self, size: u64, access: Access) -> Self::Buffer {
        let (buffer, allocation, _) = self.buffer(size, &placement(access, NO_FLAGS));
        (buffer, allocation)
    }

    #[inline]
    fn create_mapped_buffer(&self, size: u64) -> (Self::Buffer, *mut u8) {
        let mapped = placement(Access::Mappable, AllocationCreateFlags::MAPPED);
        let (buffer, allocation, info) = self.buffer(size, &mapped);
        ((buffer, allocation), info.get_mapped_data())
    }

    #[inline]
    fn with_mapping(&self, (_, allocation): &mut Self::Buffer, write: impl FnOnce(*mut u8)) {
        write(self.0.map_memory(allocation).unwrap());
        self.0.unmap_memory(allocation);
    }

    #[inline]
    fn destroy_buffer(&self, (buffer, allocation): Self::Buffer) {
        self.0.destroy_buffer(buffer, &allocation);
    }

    #[inline]
    fn create_image(&self, width: u32, height: u32) -> Self::Image {
        // SAFETY: ash and erupt both declare the C struct, and this one points to nothing.
        let info: vk::ImageCreateInfo = unsafe { std::mem::transmute(image_info(width, height)) };
        let placement = placement(Access::GpuOnly, NO_FLAGS);
        let (image, allocation, _) = self.0.create_image(&info, &placement).unwrap();
        (image, allocation)
    }

    #[inline]
    fn destroy_image(&self, (image, allocation): Self::Image) {
        self.0.destroy_image(image, &allocation);
    }

    fn run_custom(&self, gpu: &Gpu, session: &Session) -> Result<()> {
        let stats = || self.0.calculate_stats().unwrap();
        match session.row.name.as_str() {
            "stats" => workloads::query_between_frames(self, session, stats),
            _ => crate::run_own_row(gpu, session),
        }
    }
}
