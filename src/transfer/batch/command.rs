//! One copy command, with all its regions.

use crate::{
    allocator::device::Device,
    resource::{format, ImageShape},
};
use erupt::vk::{self, ImageLayout as Layout};
use std::slice;

pub(super) const SOURCE: Layout = Layout::TRANSFER_SRC_OPTIMAL;
pub(super) const TARGET: Layout = Layout::TRANSFER_DST_OPTIMAL;

/// Most buffers get one region, which then costs no allocation.
pub(super) enum Regions {
    One(vk::BufferCopyBuilder<'static>),
    Many(Vec<vk::BufferCopyBuilder<'static>>),
}

impl Regions {
    #[inline]
    pub fn push(&mut self, region: vk::BufferCopyBuilder<'static>) {
        match self {
            Self::One(first) => *self = Self::Many(vec![*first, region]),
            Self::Many(all) => all.push(region),
        }
    }

    pub fn as_slice(&self) -> &[vk::BufferCopyBuilder<'static>] {
        match self {
            Self::One(only) => slice::from_ref(only),
            Self::Many(all) => all,
        }
    }

    pub fn as_mut_slice(&mut self) -> &mut [vk::BufferCopyBuilder<'static>] {
        match self {
            Self::One(only) => slice::from_mut(only),
            Self::Many(all) => all,
        }
    }
}

/// Each names its source first.
pub(super) enum Command {
    Buffers(vk::Buffer, vk::Buffer, Regions),
    ToImage(
        vk::Buffer,
        vk::Image,
        Vec<vk::BufferImageCopyBuilder<'static>>,
    ),
    FromImage(
        vk::Image,
        vk::Buffer,
        Vec<vk::BufferImageCopyBuilder<'static>>,
    ),
    Images(vk::Image, vk::Image, Vec<vk::ImageCopyBuilder<'static>>),
    Blit(vk::Image, Box<vk::ImageBlitBuilder<'static>>, vk::Filter),
}

impl Command {
    /// Copies all of an image to another of the same shape.
    pub fn whole_image(from: vk::Image, to: vk::Image, shape: &ImageShape) -> Self {
        use vk::ImageAspectFlags as Aspect;
        let aspects = [Aspect::COLOR, Aspect::DEPTH, Aspect::STENCIL].into_iter();
        let aspects = aspects.filter(|&aspect| format::aspects(shape.format).contains(aspect));
        let levels =
            aspects.flat_map(|aspect| (0..shape.mip_levels).map(move |level| (aspect, level)));
        let regions = levels.map(|(aspect_mask, level)| {
            let layers = vk::ImageSubresourceLayers {
                aspect_mask,
                ..all_layers(shape, level)
            };
            vk::ImageCopyBuilder::new()
                .src_subresource(layers)
                .dst_subresource(layers)
                .extent(shape.mip_extent(level))
        });
        Self::Images(from, to, regions.collect())
    }

    /// Fills `level` from the level above it.
    pub fn downsample(
        image: vk::Image,
        shape: &ImageShape,
        level: u32,
        filter: vk::Filter,
    ) -> Self {
        let corners = |level| {
            let extent = shape.mip_extent(level);
            let [x, y, z] = [extent.width, extent.height, extent.depth].map(|side| side as i32);
            [vk::Offset3D::default(), vk::Offset3D { x, y, z }]
        };
        let blit = vk::ImageBlitBuilder::new()
            .src_subresource(all_layers(shape, level - 1))
            .src_offsets(corners(level - 1))
            .dst_subresource(all_layers(shape, level))
            .dst_offsets(corners(level));
        Self::Blit(image, Box::new(blit), filter)
    }

    /// # Safety
    ///
    /// `commands` is recording, outside a render pass. The resources are live, and the regions checked.
    #[inline]
    pub unsafe fn record(&self, device: &Device, commands: vk::CommandBuffer) {
        let loader = &device.loader;
        // SAFETY: the caller's contract.
        unsafe {
            match self {
                Self::Buffers(from, to, regions) => {
                    loader.cmd_copy_buffer(commands, *from, *to, regions.as_slice())
                }
                Self::ToImage(from, to, regions) => {
                    loader.cmd_copy_buffer_to_image(commands, *from, *to, TARGET, regions)
                }
                Self::FromImage(from, to, regions) => {
                    loader.cmd_copy_image_to_buffer(commands, *from, SOURCE, *to, regions)
                }
                Self::Images(from, to, regions) => {
                    loader.cmd_copy_image(commands, *from, SOURCE, *to, TARGET, regions)
                }
                Self::Blit(image, blit, filter) => loader.cmd_blit_image(
                    commands,
                    *image,
                    SOURCE,
                    *image,
                    TARGET,
                    &[**blit],
                    *filter,
                ),
            }
        }
    }
}

fn all_layers(shape: &ImageShape, mip_level: u32) -> vk::ImageSubresourceLayers {
    vk::ImageSubresourceLayers {
        aspect_mask: format::aspects(shape.format),
        mip_level,
        base_array_layer: 0,
        layer_count: shape.array_layers,
    }
}
