//! Allocating and freeing memory without creating a resource.

use super::{
    core::{Core, Origin, Request},
    device::{Needs, Resource},
    Allocation, AllocationCreateInfo, AllocationInfo, Allocator,
};
use crate::{error::ensure, util::Bytes, Error, Result};
use erupt::vk;
use std::{ffi::c_void, panic::Location};

impl Core {
    /// Asks what a caller's resource needs, under the preconditions of [`Allocator`].
    pub(crate) fn needs_of(&self, resource: Resource) -> Result<Needs> {
        ensure!(
            resource.raw() != 0,
            "the {resource} is null; pass one that was created on this device"
        );
        // SAFETY: that it is live and of this device is one of those preconditions.
        Ok(unsafe { self.device.needs(resource) })
    }

    /// Makes `count` allocations alike, or none.
    pub(crate) fn allocate_pages(
        &self,
        requirements: &vk::MemoryRequirements,
        request: Request,
        count: usize,
    ) -> Result<Vec<(Allocation, AllocationInfo)>> {
        let all_heaps: u64 = self.device.heaps().iter().map(|heap| heap.size).sum();
        let size = requirements.size;
        if size.max(1).saturating_mul(count as u64) > all_heaps {
            let error = Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
            return Err(error.refusing(format_args!(
                "an allocation_count of {count} pages of {size} bytes is more than the {} of all \
                 heaps",
                Bytes(all_heaps)
            )));
        }
        let needs = Needs::raw(*requirements);
        let mut pages = Vec::new();
        let outcome = (0..count).try_for_each(|_| {
            // Owned until all are made: one that a defragmentation had taken could not be freed.
            // SAFETY: there is no resource.
            pages.push(unsafe { self.allocate(&needs, || request, Origin::Owned) }?);
            Ok(())
        });
        if outcome.is_err() {
            for (page, _) in pages.drain(..).rev() {
                // SAFETY: nothing has used the page.
                unsafe { self.free(&page, None) }?;
            }
        }
        pages.iter().for_each(|(page, _)| self.disown(page));
        outcome.map(|()| pages)
    }
}

impl Allocator {
    /// Allocates memory that any resource with these requirements can be bound to.
    ///
    /// It takes whole pages of `bufferImageGranularity`, since it may come to hold an image. For a
    /// known resource, [`allocate_memory_for_buffer`](Self::allocate_memory_for_buffer) packs
    /// tighter.
    #[inline]
    #[track_caller]
    pub fn allocate_memory(
        &self,
        memory_requirements: &vk::MemoryRequirements,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        let caller = Location::caller();
        self.call(
            #[inline(always)]
            |core| {
                let request = Request::reader(allocation_info, caller)?;
                // SAFETY: there is no resource.
                unsafe { core.allocate(&Needs::raw(*memory_requirements), request, Origin::Caller) }
            },
        )
    }

    /// Makes `allocation_count` allocations alike, such as the pages of a sparse resource. If one
    /// fails, none is kept.
    #[track_caller]
    pub fn allocate_memory_pages(
        &self,
        memory_requirements: &vk::MemoryRequirements,
        allocation_info: &AllocationCreateInfo,
        allocation_count: usize,
    ) -> Result<Vec<(Allocation, AllocationInfo)>> {
        let caller = Location::caller();
        self.call(|core| {
            let request = Request::from_info(allocation_info, caller)?;
            core.allocate_pages(memory_requirements, request, allocation_count)
        })
    }

    /// Allocates memory for a buffer that you created. Bind it with
    /// [`bind_buffer_memory`](Self::bind_buffer_memory).
    #[track_caller]
    pub fn allocate_memory_for_buffer(
        &self,
        buffer: vk::Buffer,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        self.allocate_for(Resource::Buffer(buffer), allocation_info)
    }

    /// Allocates whole pages of `bufferImageGranularity` for an image that you created. Bind it with
    /// [`bind_image_memory`](Self::bind_image_memory).
    #[track_caller]
    pub fn allocate_memory_for_image(
        &self,
        image: vk::Image,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        self.allocate_for(Resource::Image(image), allocation_info)
    }

    #[track_caller]
    fn allocate_for(
        &self,
        resource: Resource,
        info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        let caller = Location::caller();
        self.call(|core| {
            // SAFETY: that the resource is live is a precondition of this type.
            unsafe {
                core.allocate(
                    &core.needs_of(resource)?,
                    Request::reader(info, caller)?,
                    Origin::Caller,
                )
            }
        })
    }

    /// Frees an allocation, mapped or not. A null handle is ignored.
    #[inline]
    pub fn free_memory(&self, allocation: &Allocation) {
        // SAFETY: there is no resource, and that the GPU is done is a precondition of this type.
        self.call_or_log(
            "free_memory",
            #[inline(always)]
            |core| unsafe { core.free(allocation, None) },
        );
    }

    /// Frees each allocation. One that is refused does not stop the others.
    pub fn free_memory_pages(&self, allocations: &[Allocation]) {
        allocations
            .iter()
            .rev()
            .for_each(|allocation| self.free_memory(allocation));
    }

    /// Gives up the freed memory that is held back for reuse, and with it every empty block that
    /// is not in a custom pool. It first frees the dropped resources that the GPU has finished with,
    /// and the empty buffer that a [`SlicePool`](crate::SlicePool) keeps.
    ///
    /// There is rarely a need: memory goes back by itself once it has lain unused for some seconds,
    /// and before a request fails or a heap goes over budget.
    pub fn trim(&self) {
        self.call_or_log("trim", |core| {
            core.timelines.collect();
            core.slice_pools.trim(None);
            core.trim();
            Ok(())
        });
    }

    /// Where an allocation is now, and its mapping and user data.
    pub fn get_allocation_info(&self, allocation: &Allocation) -> Result<AllocationInfo> {
        self.call(|core| match *allocation == core.placeholder() {
            true => Ok(AllocationInfo::nowhere()),
            false => core.info(allocation),
        })
    }

    /// Replaces an allocation's user data.
    ///
    /// # Safety
    ///
    /// If the allocation was made with `USER_DATA_COPY_STRING`, `user_data` must be null or point
    /// to a C string.
    pub unsafe fn set_allocation_user_data(&self, allocation: &Allocation, user_data: *mut c_void) {
        self.call_or_log("set_allocation_user_data", |core| {
            // SAFETY: the caller's contract.
            core.edit_label(allocation, |label| unsafe {
                label.set_user_data(user_data)
            })
        });
    }

    /// Names an allocation in reports and in the log of leaks.
    pub fn set_allocation_name(&self, allocation: &Allocation, name: &str) -> Result<()> {
        self.call(|core| core.edit_label(allocation, |label| label.name = Some(name.to_owned())))
    }
}
