//! What a resource was created from, kept so that it can be created again.

use crate::{
    allocator::device::{Device, Needs, Resource},
    Result,
};
use erupt::vk;
use std::{ffi::c_void, ptr, slice};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Shape {
    Buffer(vk::BufferCreateInfo),
    Image(vk::ImageCreateInfo),
}

/// A create-info without its pointers.
#[derive(Debug, Clone)]
pub(crate) struct Recipe {
    pub shape: Shape,
    queue_families: Vec<u32>,
}

// SAFETY: the pointers in `shape` are null.
unsafe impl Send for Recipe {}
// SAFETY: as for `Send`.
unsafe impl Sync for Recipe {}

impl Recipe {
    /// Also returns the `p_next` chain, which cannot be kept.
    ///
    /// # Safety
    ///
    /// With concurrent sharing, the list of queue families is null or valid.
    pub unsafe fn new(mut shape: Shape) -> (Self, *const c_void) {
        let (p_next, mode, count, families) = match &mut shape {
            Shape::Buffer(info) => (
                &mut info.p_next,
                info.sharing_mode,
                info.queue_family_index_count,
                &mut info.p_queue_family_indices,
            ),
            Shape::Image(info) => (
                &mut info.p_next,
                info.sharing_mode,
                info.queue_family_index_count,
                &mut info.p_queue_family_indices,
            ),
        };
        let (p_next, families) = (
            std::mem::replace(p_next, ptr::null()),
            std::mem::replace(families, ptr::null()),
        );
        let mut queue_families = Vec::new();
        if mode == vk::SharingMode::CONCURRENT && !families.is_null() {
            // SAFETY: the caller's contract.
            queue_families.extend(unsafe { slice::from_raw_parts(families, count as usize) });
        }
        (
            Self {
                shape,
                queue_families,
            },
            p_next,
        )
    }

    /// # Safety
    ///
    /// `p_next` is null, or a chain that is valid for this kind of resource.
    pub unsafe fn create(
        &self,
        device: &Device,
        p_next: *const c_void,
    ) -> Result<(Resource, Needs)> {
        let queue_family_index_count = self.queue_families.len() as u32;
        let p_queue_family_indices = self.queue_families.as_ptr();
        // SAFETY: the chain is the caller's contract, and the list is this recipe's own.
        unsafe {
            match self.shape {
                Shape::Buffer(info) => device
                    .create_buffer(&vk::BufferCreateInfo {
                        p_next,
                        queue_family_index_count,
                        p_queue_family_indices,
                        ..info
                    })
                    .map(|(buffer, needs)| (Resource::Buffer(buffer), needs)),
                Shape::Image(info) => device
                    .create_image(&vk::ImageCreateInfo {
                        p_next,
                        queue_family_index_count,
                        p_queue_family_indices,
                        ..info
                    })
                    .map(|(image, needs)| (Resource::Image(image), needs)),
            }
        }
    }

    /// The create-info of a buffer like this one, which points into `self`.
    pub fn buffer_info(&self, size: u64) -> vk::BufferCreateInfo {
        let Shape::Buffer(info) = self.shape else {
            unreachable!("the recipe is a buffer's");
        };
        vk::BufferCreateInfo {
            size,
            queue_family_index_count: self.queue_families.len() as u32,
            p_queue_family_indices: self.queue_families.as_ptr(),
            ..info
        }
    }

    /// Empty for an exclusive resource.
    pub fn queue_families(&self) -> &[u32] {
        &self.queue_families
    }

    pub fn has_device_address(&self) -> bool {
        matches!(self.shape, Shape::Buffer(info) if info.usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS))
    }
}
