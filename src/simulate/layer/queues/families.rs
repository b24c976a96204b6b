//! What each queue family can do, and how resources are shared between families.

use erupt::vk::{self, PipelineStageFlags2 as Stage, QueueFlags as Flags};

use super::super::{list, Device};

/// A simulated queue family. The constants restate reports in the Vulkan Hardware Database
/// (Sascha Willems, CC BY 4.0), with one queue each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueFamily {
    pub flags: Flags,
    pub queues: u32,
    /// `minImageTransferGranularity`. With zeros, only whole mip levels can be copied.
    pub granularity: [u32; 3],
}

impl QueueFamily {
    pub const GRAPHICS: Self = Self {
        flags: Flags::GRAPHICS.union(Self::COMPUTE.flags),
        ..Self::TRANSFER
    };
    pub const COMPUTE: Self = Self {
        flags: Flags::COMPUTE.union(Flags::TRANSFER),
        ..Self::TRANSFER
    };
    pub const TRANSFER: Self = Self {
        flags: Flags::TRANSFER,
        queues: 1,
        granularity: [1; 3],
    };

    /// Graphics, compute, and a copy engine that works in tiles.
    pub const AMD: [Self; 3] = [
        Self::GRAPHICS,
        Self::COMPUTE,
        Self::TRANSFER.with_granularity([16, 16, 8]),
    ];
    /// Mesa's driver on Direct3D 12, every family of which copies only whole mip levels.
    pub const DOZEN: [Self; 3] = [
        Self::GRAPHICS.with_granularity([0; 3]),
        Self::COMPUTE.with_granularity([0; 3]),
        Self::TRANSFER.with_granularity([0; 3]),
    ];

    pub const fn with_granularity(mut self, granularity: [u32; 3]) -> Self {
        self.granularity = granularity;
        self
    }

    pub const fn with_queues(mut self, queues: u32) -> Self {
        self.queues = queues;
        self
    }

    /// Those of `stages` that this family does not have.
    pub(super) fn lacks(&self, stages: Stage) -> Stage {
        let mut known =
            Stage::TOP_OF_PIPE | Stage::BOTTOM_OF_PIPE | Stage::HOST | Stage::ALL_COMMANDS;
        if self
            .flags
            .intersects(Flags::GRAPHICS | Flags::COMPUTE | Flags::TRANSFER)
        {
            known |=
                Stage::ALL_TRANSFER | Stage::COPY | Stage::BLIT | Stage::RESOLVE | Stage::CLEAR;
        }
        let compute_only = Stage::COMPUTE_SHADER
            | Stage::RAY_TRACING_SHADER_KHR
            | Stage::ACCELERATION_STRUCTURE_BUILD_KHR;
        if self.flags.contains(Flags::COMPUTE) {
            known |= compute_only | Stage::DRAW_INDIRECT | Stage::CONDITIONAL_RENDERING_EXT;
        }
        if self.flags.contains(Flags::GRAPHICS) {
            known |= !compute_only;
        }
        stages - known
    }

    pub(in super::super) fn of(family: &vk::QueueFamilyProperties) -> Self {
        let granularity = family.min_image_transfer_granularity;
        Self {
            flags: family.queue_flags,
            queues: family.queue_count,
            granularity: [granularity.width, granularity.height, granularity.depth],
        }
    }

    /// What the family reports, when the driver's family `real` does its work.
    pub(in super::super) fn properties(
        &self,
        real: &vk::QueueFamilyProperties,
    ) -> vk::QueueFamilyProperties {
        let [width, height, depth] = self.granularity;
        vk::QueueFamilyProperties {
            queue_flags: self.flags,
            queue_count: self.queues,
            timestamp_valid_bits: real.timestamp_valid_bits,
            min_image_transfer_granularity: vk::Extent3D {
                width,
                height,
                depth,
            },
        }
    }
}

/// A create-info with a sharing mode.
pub trait Shared: std::marker::Copy {
    fn sharing(&mut self) -> (&mut vk::SharingMode, &mut u32, *const u32);
}

macro_rules! shared {
    ($($info:ident . $mode:ident),*) => {$(
        impl Shared for vk::$info {
            fn sharing(&mut self) -> (&mut vk::SharingMode, &mut u32, *const u32) {
                (&mut self.$mode, &mut self.queue_family_index_count, self.p_queue_family_indices)
            }
        }
    )*};
}

shared!(
    BufferCreateInfo.sharing_mode,
    ImageCreateInfo.sharing_mode,
    SwapchainCreateInfoKHR.image_sharing_mode
);

impl Device {
    pub fn queue_families(&self) -> &[QueueFamily] {
        &self.queues.families
    }

    /// The driver's family that stands behind `family`.
    pub(in super::super) fn real_family(&self, family: u32) -> Result<u32, vk::Result> {
        if family as usize >= self.queues.families.len() {
            return Err(self.violation(format_args!("there is no queue family {family}")));
        }
        if !self
            .queues
            .handles
            .iter()
            .any(|queue| queue.family == family)
        {
            return Err(self.violation(format_args!("the device has no queue of family {family}")));
        }
        Ok(match self.queues.are_simulated {
            true => self.real.queue_family,
            false => family,
        })
    }

    /// `info` as the driver is to see it, and the families that share the resource concurrently.
    ///
    /// # Safety
    ///
    /// The pointers in `info` must be valid.
    pub(in super::super) unsafe fn unshare<T: Shared>(&self, mut info: T) -> (T, Vec<u32>) {
        let (mode, count, families) = info.sharing();
        if *mode != vk::SharingMode::CONCURRENT {
            return (info, Vec::new());
        }
        // SAFETY: the caller vouches for the list, which this mode requires.
        let families = unsafe { list(families, *count) }.to_vec();
        if self.queues.are_simulated {
            let is_valid = |(index, family): (usize, &u32)| {
                (*family as usize) < self.queues.families.len()
                    && !families[..index].contains(family)
            };
            if families.len() < 2 || !families.iter().enumerate().all(is_valid) {
                self.violation(format_args!(
                    "concurrent sharing needs two or more distinct queue families, not {families:?}"
                ));
            }
            (*mode, *count) = (vk::SharingMode::EXCLUSIVE, 0);
        }
        (info, families)
    }
}
