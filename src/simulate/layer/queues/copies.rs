//! Transfer commands: what they read and write, and whether the family can run them.

use std::ops::Range;

use erupt::vk::{self, QueueFlags as Flags};

use super::super::{Device, Resource};
use super::accesses::Area;
use super::ownership::Action;
use super::recording::Recorder;
use crate::resource::format;

/// One end of one region of a transfer command.
#[derive(Clone, Copy)]
pub enum Side {
    Bytes(vk::Buffer, u64, u64),
    /// The bytes of a buffer that hold a region of this image.
    Packed(vk::Buffer, vk::Image, vk::BufferImageCopy),
    Texels(
        vk::Image,
        vk::ImageSubresourceLayers,
        vk::Offset3D,
        vk::Extent3D,
    ),
    Subresources(vk::Image, vk::ImageSubresourceRange),
}

impl Side {
    pub fn of_region(image: vk::Image, region: &vk::BufferImageCopy) -> Self {
        Self::Texels(
            image,
            region.image_subresource,
            region.image_offset,
            region.image_extent,
        )
    }

    pub fn between(
        image: vk::Image,
        layers: vk::ImageSubresourceLayers,
        [a, b]: [vk::Offset3D; 2],
    ) -> Self {
        let offset = vk::Offset3D {
            x: a.x.min(b.x),
            y: a.y.min(b.y),
            z: a.z.min(b.z),
        };
        let extent = vk::Extent3D {
            width: a.x.abs_diff(b.x),
            height: a.y.abs_diff(b.y),
            depth: a.z.abs_diff(b.z),
        };
        Self::Texels(image, layers, offset, extent)
    }
}

/// The kind of a transfer command.
#[derive(Clone, Copy, PartialEq)]
pub enum Copy {
    Plain,
    Blit,
    /// A fill, a clear or a resolve, which needs a family with one of these flags.
    Other(Flags),
}

impl Device {
    /// Checks and notes a transfer command, each region of which has a target and may have a source.
    pub(in super::super) fn record_copy(
        &self,
        commands: vk::CommandBuffer,
        kind: Copy,
        regions: impl IntoIterator<Item = (Option<Side>, Side)>,
    ) {
        self.record(commands, |recorder| {
            let needed = match kind {
                Copy::Plain => Flags::GRAPHICS | Flags::COMPUTE | Flags::TRANSFER,
                Copy::Blit => Flags::GRAPHICS,
                Copy::Other(flags) => flags,
            };
            recorder.require(needed, "it");
            recorder.counts().copies += u64::from(kind == Copy::Plain);
            recorder.counts().blits += u64::from(kind == Copy::Blit);
            for (source, target) in regions {
                if let (Some(Side::Packed(_, _, region)), Side::Texels(..)) = (source, target) {
                    if region
                        .image_subresource
                        .aspect_mask
                        .intersects(vk::ImageAspectFlags::DEPTH | vk::ImageAspectFlags::STENCIL)
                    {
                        recorder.require(Flags::GRAPHICS, "a copy to depth or stencil");
                    }
                }
                if let Some(source) = source {
                    recorder.side(kind, source, false);
                }
                let rescaled = source.and_then(|source| recorder.rescale(source, target));
                let target = rescaled.filter(|_| kind == Copy::Plain).unwrap_or(target);
                recorder.side(kind, target, true);
            }
        });
    }
}

impl Recorder<'_> {
    /// The target of a copy between images whose formats have blocks of different sizes. The
    /// command gives the extent in the source's texels.
    fn rescale(&self, source: Side, target: Side) -> Option<Side> {
        let (Side::Texels(from, ..), Side::Texels(to, layers, offset, mut extent)) =
            (source, target)
        else {
            return None;
        };
        let tracked = self.tracked(Resource::Image(to))?;
        let old = format::texel_block(self.tracked(Resource::Image(from))?.format)?;
        let new = format::texel_block(tracked.format)?;
        let [width, height, _] = tracked.level_extent(layers.mip_level);
        // The last block may reach past the level's edge.
        extent.width = (extent.width.div_ceil(old.width) * new.width)
            .min(width.saturating_sub(offset.x as u32));
        extent.height = (extent.height.div_ceil(old.height) * new.height)
            .min(height.saturating_sub(offset.y as u32));
        ((old.width, old.height) != (new.width, new.height))
            .then_some(Side::Texels(to, layers, offset, extent))
    }

    /// Resources that the simulator did not create, such as a swapchain's images, are skipped.
    fn side(&mut self, kind: Copy, side: Side, is_written: bool) -> Option<()> {
        let resource = match side {
            Side::Bytes(buffer, ..) | Side::Packed(buffer, ..) => Resource::Buffer(buffer),
            Side::Texels(image, ..) | Side::Subresources(image, _) => Resource::Image(image),
        };
        let tracked = self.tracked(resource)?;
        let mut area = Area::WHOLE;
        let (parts, is_whole) = match side {
            Side::Bytes(_, offset, size) => (tracked.bytes(offset, size), true),
            Side::Packed(_, image, region) => {
                if region.buffer_offset % 4 != 0 {
                    let what = "a bufferOffset that is no multiple of 4";
                    self.require(Flags::GRAPHICS | Flags::COMPUTE, what);
                }
                let format = self.tracked(Resource::Image(image))?.format;
                (packed_bytes(format, &region), true)
            }
            Side::Subresources(_, range) => (
                tracked.subresources(&range),
                range.aspect_mask == format::aspects(tracked.format),
            ),
            Side::Texels(_, layers, offset, extent) => {
                let level = tracked.level_extent(layers.mip_level);
                let offset = [offset.x, offset.y, offset.z].map(|start| start as u32);
                // Between a 3D image and an array, the depth counts the array's layers.
                let extent = [extent.width, extent.height, extent.depth.min(level[2])];
                area = Area::new(offset, extent);
                if kind == Copy::Plain {
                    self.check_granularity(tracked.format, offset, extent, level);
                }
                let range = vk::ImageSubresourceRange {
                    aspect_mask: layers.aspect_mask,
                    base_mip_level: layers.mip_level,
                    level_count: 1,
                    base_array_layer: layers.base_array_layer,
                    layer_count: layers.layer_count,
                };
                let has_every_aspect = layers.aspect_mask == format::aspects(tracked.format);
                (
                    tracked.subresources(&range),
                    extent == level && has_every_aspect,
                )
            }
        };
        let action = match (is_written, is_whole) {
            (false, _) => Action::Read,
            (true, false) => Action::Modify,
            (true, true) => Action::Overwrite,
        };
        self.note_within(resource, parts, area, action);
        Some(())
    }

    fn check_granularity(
        &self,
        format: vk::Format,
        offset: [u32; 3],
        extent: [u32; 3],
        level: [u32; 3],
    ) {
        // A compressed format's granularity is counted in blocks.
        let block =
            format::texel_block(format).map_or([1; 3], |block| [block.width, block.height, 1]);
        let granularity = self.family.granularity;
        let fits = |axis: usize| {
            let reaches_edge = offset[axis].saturating_add(extent[axis]) == level[axis];
            match granularity[axis] * block[axis] {
                0 => offset[axis] == 0 && reaches_edge,
                step => offset[axis] % step == 0 && (extent[axis] % step == 0 || reaches_edge),
            }
        };
        if !(0..3).all(fits) {
            self.violation(format_args!(
                "{extent:?} texels at {offset:?}, in a level of {level:?}, break the \
                 minImageTransferGranularity of {granularity:?}"
            ));
        }
    }
}

/// The bytes of a region's rows, without what lies between them. The first, if the format is unknown.
fn packed_bytes(format: vk::Format, region: &vk::BufferImageCopy) -> Vec<Range<u64>> {
    let run =
        |start: u64, size: u64| region.buffer_offset + start..region.buffer_offset + start + size;
    let Some(block) = format::texel_block(format) else {
        return vec![run(0, 1)];
    };
    let bytes = match region.image_subresource.aspect_mask {
        vk::ImageAspectFlags::STENCIL => 1,
        _ => u64::from(block.bytes),
    };
    let extent = region.image_extent;
    let row_size = |texels: u32| u64::from(texels.div_ceil(block.width)) * bytes;
    let row_count = |texels: u32| u64::from(texels.div_ceil(block.height));
    let (size, rows) = (row_size(extent.width), row_count(extent.height));
    let pitch = row_size(region.buffer_row_length).max(size);
    let slice_rows = row_count(region.buffer_image_height).max(rows);
    let slices = u64::from(extent.depth) * u64::from(region.image_subresource.layer_count);
    if (pitch, slice_rows) == (size, rows) {
        return vec![run(0, slices * rows * size)];
    }
    (0..slices)
        .flat_map(|slice| slice * slice_rows..slice * slice_rows + rows)
        .map(|row| run(row * pitch, size))
        .collect()
}
