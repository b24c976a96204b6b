//! The owned image.

use super::{
    create::{create, IMAGE_TRANSFER},
    format::{aspects, texel_block},
    owned::Owned,
    plain::Plain,
    recipe::Shape,
    view::View,
    Placement,
};
use crate::{
    allocator::{device::Resource, routing::loaded},
    error::ensure,
    AllocationInfo, Allocator, Result,
};
use erupt::vk;
use std::{
    fmt,
    panic::Location,
    sync::{Arc, Mutex},
};

/// What copies need to know of an image.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ImageShape {
    pub format: vk::Format,
    pub extent: vk::Extent3D,
    pub mip_levels: u32,
    pub array_layers: u32,
    pub samples: vk::SampleCountFlagBits,
    pub usage: vk::ImageUsageFlags,
    pub tiling: vk::ImageTiling,
}

impl From<&vk::ImageCreateInfo> for ImageShape {
    fn from(info: &vk::ImageCreateInfo) -> Self {
        let vk::ImageCreateInfo {
            format,
            extent,
            mip_levels,
            array_layers,
            samples,
            usage,
            tiling,
            ..
        } = *info;
        Self {
            format,
            extent,
            mip_levels,
            array_layers,
            samples,
            usage,
            tiling,
        }
    }
}

impl ImageShape {
    pub fn mip_extent(&self, level: u32) -> vk::Extent3D {
        let shrink = |size: u32| (size >> level).max(1);
        let vk::Extent3D {
            width,
            height,
            depth,
        } = self.extent;
        vk::Extent3D {
            width: shrink(width),
            height: shrink(height),
            depth: shrink(depth),
        }
    }
}

/// A Vulkan image with its memory. Dropping it frees both, as for a [`Buffer`](crate::Buffer).
///
/// Its pixels are reached through a [`Transfer`](crate::Transfer). For that the image keeps track
/// of one [`layout`](Self::layout) for all its mip levels and layers.
pub struct Image {
    pub(super) owned: Owned,
    pub(crate) shape: ImageShape,
    /// Lets blocking readbacks take turns, since each changes the layout for a while.
    pub(crate) readback_turn: Mutex<()>,
}

/// Refuses what only the caller can know to be valid.
#[inline]
pub(super) fn check_plain(info: &vk::ImageCreateInfo) -> Result<()> {
    ensure!(
        info.p_next.is_null() && info.sharing_mode == vk::SharingMode::EXCLUSIVE,
        "the image info has a p_next chain or concurrent sharing, whose pointers safe code cannot \
         vouch for; use Image::from_info"
    );
    let flags = vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::CUBE_COMPATIBLE;
    let usage_of_vulkan_1_0 = vk::ImageUsageFlags::from_bits_truncate(0xff);
    ensure!(
        (texel_block(info.format).is_some() || info.format == vk::Format::UNDEFINED)
            && flags.contains(info.flags)
            && usage_of_vulkan_1_0.contains(info.usage),
        "the image's format {:?}, flags {:?} or usage {:?} come with rules that the crate does not \
         check; use Image::from_info",
        info.format,
        info.flags,
        info.usage
    );
    Ok(())
}

impl Image {
    /// Creates an image. To upload to it, give it the usage `TRANSFER_DST`; to read it back,
    /// `TRANSFER_SRC`.
    ///
    /// # Errors
    ///
    /// Besides a lack of memory: if the device does not support such an image, or `info` holds
    /// what only [`from_info`](Self::from_info) accepts.
    #[track_caller]
    pub fn new(
        allocator: &Arc<Allocator>,
        info: &vk::ImageCreateInfo,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        allocator.call(|_| check_plain(info))?;
        // SAFETY: the info has no pointers that Vulkan would follow.
        unsafe { Self::from_info(allocator, info, placement) }
    }

    /// Like [`new`](Self::new), for the usual image: two-dimensional and optimally tiled, with one
    /// mip level, one layer and one sample.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use vma_erupt::{erupt::vk, Allocator, Image, Placement, Result};
    /// fn depth_buffer(allocator: &Arc<Allocator>, window: vk::Extent2D) -> Result<Image> {
    ///     let usage = vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT;
    ///     Image::new_2d(allocator, window, vk::Format::D32_SFLOAT, usage, Placement::gpu_only())
    /// }
    /// ```
    #[track_caller]
    pub fn new_2d(
        allocator: &Arc<Allocator>,
        extent: vk::Extent2D,
        format: vk::Format,
        usage: vk::ImageUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let info = vk::ImageCreateInfo {
            image_type: vk::ImageType::_2D,
            format,
            extent: vk::Extent3D {
                width: extent.width,
                height: extent.height,
                depth: 1,
            },
            mip_levels: 1,
            array_layers: 1,
            samples: vk::SampleCountFlagBits::_1,
            tiling: vk::ImageTiling::OPTIMAL,
            usage,
            ..Default::default()
        };
        Self::new(allocator, &info, placement)
    }

    /// Like [`new`](Self::new), for an image with concurrent sharing, a `p_next` chain, a
    /// multi-planar format, a usage that Vulkan 1.0 lacks, or flags other than `MUTABLE_FORMAT` and
    /// `CUBE_COMPATIBLE`.
    ///
    /// # Safety
    ///
    /// `info` must be valid for `vkCreateImage`. With a chain, the device's limits are not checked.
    #[track_caller]
    pub unsafe fn from_info(
        allocator: &Arc<Allocator>,
        info: &vk::ImageCreateInfo,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let (placement, caller) = (placement.into(), Location::caller());
        let is_plain = info.p_next.is_null()
            && info.sharing_mode == vk::SharingMode::EXCLUSIVE
            && info.initial_layout == vk::ImageLayout::UNDEFINED
            && Plain::suits(allocator, &placement, 0, info.usage.bits());
        let mut shape = ImageShape::from(info);
        if placement.is_movable() {
            shape.usage |= IMAGE_TRANSFER;
        }
        // SAFETY: the caller's contract, and the image is new.
        let owned = unsafe {
            match is_plain {
                true => Owned::Plain(Plain::new(allocator, &placement, 0, caller, |device| {
                    let (image, needs) = device.create_image(info)?;
                    Ok((Resource::Image(image), needs))
                })?),
                false => create(allocator, Shape::Image(*info), placement, caller)?,
            }
        };
        Ok(Self {
            owned,
            shape,
            readback_turn: Mutex::new(()),
        })
    }

    /// The Vulkan handle. It changes only when a [`movable`](Placement::movable) image is moved.
    #[inline]
    pub fn handle(&self) -> vk::Image {
        vk::Image(self.owned.handle())
    }

    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        View::whole(&self.owned, 0)
    }

    /// The format that it was created with.
    pub fn format(&self) -> vk::Format {
        self.shape.format
    }

    /// The size of its first mip level, in texels.
    pub fn extent(&self) -> vk::Extent3D {
        self.shape.extent
    }

    /// All its aspects, mip levels and layers, as a view or a barrier names them.
    pub fn subresource_range(&self) -> vk::ImageSubresourceRange {
        vk::ImageSubresourceRange {
            aspect_mask: aspects(self.shape.format),
            base_mip_level: 0,
            level_count: self.shape.mip_levels,
            base_array_layer: 0,
            layer_count: self.shape.array_layers,
        }
    }

    /// The layout that the last upload leaves it in, or the one last assumed.
    pub fn layout(&self) -> vk::ImageLayout {
        self.view().lock().member().layout
    }

    /// Says that your own commands have written the image, or left it in another layout.
    ///
    /// Call it before reading back what you rendered. It also calls off a move that is under way.
    ///
    /// # Safety
    ///
    /// The whole image must be in `layout` whenever copies that are queued from now on run.
    pub unsafe fn assume_layout(&mut self, layout: vk::ImageLayout) {
        self.view().lock().set_layout(layout);
    }

    /// Says that the contents no longer matter, or were overwritten through an alias. The next
    /// upload starts from the layout `UNDEFINED`.
    pub fn discard(&mut self) {
        self.view().lock().set_layout(vk::ImageLayout::UNDEFINED);
    }

    /// Where its memory is, and of what type. For an alias this is the whole shared allocation.
    pub fn allocation_info(&self) -> AllocationInfo {
        self.owned.info()
    }

    /// Names its memory in reports and in the log of leaks.
    pub fn set_name(&self, name: impl Into<String>) {
        self.owned.set_name(name.into());
    }

    /// The bytes that really back it: what the driver has committed so far if its memory is lazily
    /// allocated, and otherwise the size of its allocation.
    pub fn committed_size(&self) -> Result<u64> {
        self.owned.allocator().call(|core| {
            // Locked, so that it cannot be moved and its memory freed meanwhile.
            let state = self.owned.memory().lock();
            let info = &state.contents.info;
            if !info
                .properties
                .contains(vk::MemoryPropertyFlags::LAZILY_ALLOCATED)
            {
                return Ok(info.size);
            }
            loaded(
                core.device.loader.get_device_memory_commitment,
                "vkGetDeviceMemoryCommitment",
            )?;
            // SAFETY: the memory is live and lazily allocated.
            Ok(
                unsafe { core.device.loader.get_device_memory_commitment(info.memory) }
                    .min(info.size),
            )
        })
    }

    /// The placement for a resource that shares this one's memory, as for
    /// [`Buffer::alias`](crate::Buffer::alias).
    pub fn alias(&self, offset: u64) -> Placement {
        Placement::alias(self.owned.memory_to_alias(), offset)
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image")
            .field("handle", &self.handle())
            .field("format", &self.shape.format)
            .field("extent", &self.shape.extent)
            .finish_non_exhaustive()
    }
}
