//! What an allocator can tell about its device and its memory.

use super::{core::Request, AllocationCreateInfo, Allocator, HeapBudget, Report};
use crate::Result;
use erupt::vk;
use std::{panic::Location, sync::atomic::Ordering::Relaxed};

impl Allocator {
    /// The properties of the physical device.
    pub fn get_physical_device_properties(&self) -> Result<vk::PhysicalDeviceProperties> {
        self.call(|core| Ok(core.device.properties))
    }

    /// The memory types and heaps. A heap with a limit has that as its size.
    pub fn get_memory_properties(&self) -> Result<vk::PhysicalDeviceMemoryProperties> {
        self.call(|core| Ok(core.device.memory))
    }

    /// The properties of one memory type.
    pub fn get_memory_type_properties(
        &self,
        memory_type_index: u32,
    ) -> Result<vk::MemoryPropertyFlags> {
        self.call(|core| Ok(core.device.memory_type(memory_type_index)?.property_flags))
    }

    /// The best memory type for `allocation_info` among those whose bit is set in
    /// `memory_type_bits`.
    ///
    /// # Errors
    ///
    /// `ERROR_FEATURE_NOT_PRESENT` if none has what is required.
    pub fn find_memory_type_index(
        &self,
        memory_type_bits: u32,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        self.call(|core| {
            core.find_memory_type(
                memory_type_bits,
                &Request::from_info(allocation_info, Location::caller())?,
            )
        })
    }

    /// The memory type that [`create_buffer`](Self::create_buffer) would try first.
    pub fn find_memory_type_index_for_buffer_info(
        &self,
        buffer_info: &vk::BufferCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        self.call(|core| {
            let request = Request::from_info(allocation_info, Location::caller())?;
            // SAFETY: valid pointers are a precondition of this type.
            core.find_memory_type(
                unsafe { core.device.buffer_type_bits(buffer_info) }?,
                &request,
            )
        })
    }

    /// The memory type that [`create_image`](Self::create_image) would try first.
    pub fn find_memory_type_index_for_image_info(
        &self,
        image_info: &vk::ImageCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        self.call(|core| {
            let request = Request::from_info(allocation_info, Location::caller())?;
            // SAFETY: valid pointers are a precondition of this type.
            core.find_memory_type(
                unsafe { core.device.image_type_bits(image_info) }?,
                &request,
            )
        })
    }

    /// Marks the start of a frame, which fetches new budgets from the driver and gives back memory
    /// that has long been unused.
    pub fn set_current_frame_index(&self, frame_index: u32) {
        self.call_or_log("set_current_frame_index", |core| {
            core.set_frame_index(frame_index);
            Ok(())
        });
    }

    /// The usage and budget of each heap. Cheap enough for every frame.
    pub fn budgets(&self) -> Result<Vec<HeapBudget>> {
        self.call(|core| Ok(core.budgets()))
    }

    /// Lists every heap, block and allocation. Other threads wait while the list is copied.
    pub fn report(&self) -> Result<Report> {
        self.call(|core| Ok(core.report_with_slices()))
    }

    /// Sets whether new allocations record the source line that made them, for reports and the log
    /// of leaks. It is off at first, and then costs nothing but the test of a flag.
    pub fn track_callers(&self, enabled: bool) {
        if let Some(core) = &self.core {
            core.track_callers.store(enabled, Relaxed);
        }
    }

    /// Checks that nothing was written past the end of an allocation.
    ///
    /// As in vk-mem-erupt, the bits of `memory_types` stand for memory type indices, not for
    /// properties: pass `vk::MemoryPropertyFlags::all()`. Dedicated allocations have no guard.
    ///
    /// # Errors
    ///
    /// `ERROR_VALIDATION_FAILED_EXT`, naming the allocation, if a guard is damaged.
    /// `ERROR_FEATURE_NOT_PRESENT` without the Cargo feature `detect-corruption`, or if none of the
    /// types is `HOST_VISIBLE` and `HOST_COHERENT`.
    pub fn check_corruption(&self, memory_types: vk::MemoryPropertyFlags) -> Result<()> {
        let every_type = memory_types == vk::MemoryPropertyFlags::all();
        self.call(|core| {
            core.check_corruption(if every_type {
                u32::MAX
            } else {
                memory_types.bits()
            })
        })
    }
}
