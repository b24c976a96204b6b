//! Creating, binding and destroying buffers and images by handle.

use super::{
    core::{Origin, Request},
    device::Resource,
    Allocation, AllocationCreateInfo, AllocationInfo, Allocator,
};
use crate::{util::prefetch, Result};
use erupt::vk;
use std::{ffi::c_void, panic::Location, ptr};

impl Allocator {
    /// Creates a buffer, allocates its memory and binds the two. On failure nothing is left over.
    ///
    /// Free both with [`destroy_buffer`](Self::destroy_buffer), or use a
    /// [`Buffer`](crate::Buffer), which frees itself.
    #[inline]
    #[track_caller]
    pub fn create_buffer(
        &self,
        buffer_info: &vk::BufferCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(vk::Buffer, Allocation, AllocationInfo)> {
        let caller = Location::caller();
        self.call(
            #[inline(always)]
            |core| {
                let request = Request::reader(allocation_info, caller)?;
                // SAFETY: valid pointers are a precondition of this type, and the buffer is new.
                unsafe {
                    let (buffer, needs) = core.device.create_buffer(buffer_info)?;
                    let (allocation, info) = core.allocate(&needs, request, Origin::Created)?;
                    Ok((buffer, allocation, info))
                }
            },
        )
    }

    /// Creates an image, allocates its memory and binds the two. On failure nothing is left over.
    ///
    /// Free both with [`destroy_image`](Self::destroy_image), or use an [`Image`](crate::Image),
    /// which frees itself.
    #[track_caller]
    pub fn create_image(
        &self,
        image_info: &vk::ImageCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(vk::Image, Allocation, AllocationInfo)> {
        let caller = Location::caller();
        self.call(|core| {
            let request = Request::reader(allocation_info, caller)?;
            // SAFETY: valid pointers are a precondition of this type, and the image is new.
            unsafe {
                let (image, needs) = core.device.create_image(image_info)?;
                let (allocation, info) = core.allocate(&needs, request, Origin::Created)?;
                Ok((image, allocation, info))
            }
        })
    }

    /// Destroys a buffer and frees its memory. Either may be null.
    ///
    /// Neither is touched if the allocation was already freed, or was created with another buffer
    /// and has not been moved or rebound since.
    #[inline]
    pub fn destroy_buffer(&self, buffer: vk::Buffer, allocation: &Allocation) {
        self.destroy_resource("destroy_buffer", Resource::Buffer(buffer), allocation);
    }

    /// Destroys an image and frees its memory, like [`destroy_buffer`](Self::destroy_buffer).
    pub fn destroy_image(&self, image: vk::Image, allocation: &Allocation) {
        self.destroy_resource("destroy_image", Resource::Image(image), allocation);
    }

    #[inline(always)]
    fn destroy_resource(&self, method: &str, resource: Resource, allocation: &Allocation) {
        // Most drivers' handles are pointers, so their cache miss can overlap the handle table's.
        prefetch(resource.raw() as usize);
        let resource = Some(resource).filter(|resource| resource.raw() != 0);
        // SAFETY: a live resource and an idle GPU are preconditions of this type.
        self.call_or_log(
            method,
            #[inline(always)]
            |core| unsafe { core.free(allocation, resource) },
        );
    }

    /// Binds a buffer that has no memory yet to the start of an allocation.
    ///
    /// # Errors
    ///
    /// If the allocation is too small, misaligned, of the wrong memory type, or dedicated to
    /// something else.
    pub fn bind_buffer_memory(&self, buffer: vk::Buffer, allocation: &Allocation) -> Result<()> {
        // SAFETY: there is no chain.
        unsafe { self.bind_buffer_memory2(buffer, allocation, 0, ptr::null()) }
    }

    /// Binds an image that has no memory yet, like [`bind_buffer_memory`](Self::bind_buffer_memory).
    pub fn bind_image_memory(&self, image: vk::Image, allocation: &Allocation) -> Result<()> {
        // SAFETY: there is no chain.
        unsafe { self.bind_image_memory2(image, allocation, 0, ptr::null()) }
    }

    /// Binds a buffer `offset` bytes into an allocation.
    ///
    /// # Safety
    ///
    /// `p_next` must be null, or a valid chain for `vk::BindBufferMemoryInfo`.
    pub unsafe fn bind_buffer_memory2(
        &self,
        buffer: vk::Buffer,
        allocation: &Allocation,
        offset: vk::DeviceSize,
        p_next: *const c_void,
    ) -> Result<()> {
        // SAFETY: the caller's contract, and the preconditions of this type.
        self.call(|core| unsafe {
            core.bind(
                &core.needs_of(Resource::Buffer(buffer))?,
                allocation,
                offset,
                p_next,
            )
        })
    }

    /// Binds an image `offset` bytes into an allocation. A `vk::BindImagePlaneMemoryInfo` in the
    /// chain binds one plane of a disjoint image.
    ///
    /// # Safety
    ///
    /// `p_next` must be null, or a valid chain for `vk::BindImageMemoryInfo`.
    pub unsafe fn bind_image_memory2(
        &self,
        image: vk::Image,
        allocation: &Allocation,
        offset: vk::DeviceSize,
        p_next: *const c_void,
    ) -> Result<()> {
        self.call(|core| {
            // SAFETY: the caller's contract, and the preconditions of this type.
            unsafe {
                let needs = match plane_in(p_next).filter(|_| image != vk::Image::default()) {
                    Some(plane) => core.device.plane_needs(image, plane)?,
                    None => core.needs_of(Resource::Image(image))?,
                };
                core.bind(&needs, allocation, offset, p_next)
            }
        })
    }
}

/// The image plane that a bind's chain names.
///
/// # Safety
///
/// `p_next` is null or a valid chain.
unsafe fn plane_in(p_next: *const c_void) -> Option<vk::ImageAspectFlagBits> {
    let mut link = p_next.cast::<vk::BaseInStructure>();
    // SAFETY: each link is null or a struct of the type that it says.
    unsafe {
        while !link.is_null() && (*link).s_type != vk::StructureType::BIND_IMAGE_PLANE_MEMORY_INFO {
            link = (*link).p_next;
        }
        link.cast::<vk::BindImagePlaneMemoryInfo>()
            .as_ref()
            .map(|info| info.plane_aspect)
    }
}
