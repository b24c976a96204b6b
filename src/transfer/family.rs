//! What a queue family can copy.

use crate::{allocator::device::Device, error::refuse, Result};
use erupt::vk::{self, QueueFlags};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Family {
    pub index: u32,
    pub flags: QueueFlags,
    /// `minImageTransferGranularity`, in texel blocks. With zeros, only whole mip levels are copied.
    pub granularity: [u32; 3],
}

impl Family {
    /// The function that this calls must be loaded.
    pub fn query(device: &Device, index: u32) -> Result<Self> {
        // SAFETY: the function is loaded, and the physical device was checked.
        let families = unsafe {
            (device.instance).get_physical_device_queue_family_properties(device.physical, None)
        };
        let can_copy = QueueFlags::GRAPHICS | QueueFlags::COMPUTE | QueueFlags::TRANSFER;
        let found = families.get(index as usize);
        let Some(family) = found.filter(|family| family.queue_flags.intersects(can_copy)) else {
            refuse!(
                "queue family {index} is not one of this device's {} that can copy",
                families.len()
            );
        };
        let vk::Extent3D {
            width,
            height,
            depth,
        } = family.min_image_transfer_granularity;
        Ok(Self {
            index,
            flags: family.queue_flags,
            granularity: [width, height, depth],
        })
    }

    pub fn has_graphics(&self) -> bool {
        self.flags.contains(QueueFlags::GRAPHICS)
    }

    pub fn is_transfer_only(&self) -> bool {
        !self
            .flags
            .intersects(QueueFlags::GRAPHICS | QueueFlags::COMPUTE)
    }
}
