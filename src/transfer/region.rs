//! Naming a part of an image.

use super::{batch::layouts::Subresources, family::Family};
use crate::{
    error::{ensure, refuse},
    resource::{
        format::{self, TexelBlock},
        ImageShape,
    },
    Result,
};
use erupt::vk::{self, ImageAspectFlags as Aspect};
use std::ops::Range;

/// The part of an image that a transfer covers.
///
/// Its data is packed without padding, unless it has a [`row_pitch`](Self::row_pitch):
/// mip level by mip level, within each layer by layer, then slice by slice and row by row.
/// Compressed formats have rows of blocks. Of a depth format, the depth is meant; a 24-bit depth
/// takes four bytes, of which the highest is unspecified.
#[derive(Debug, Clone)]
#[must_use]
pub struct ImageRegion {
    mip_level: Option<u32>,
    layers: Option<Range<u32>>,
    area: Option<(vk::Offset3D, vk::Extent3D)>,
    stencil: bool,
    row_pitch: Option<u64>,
}

/// A region that has been checked against an image.
#[derive(Debug, Clone)]
pub(super) struct CheckedRegion {
    pub aspect: Aspect,
    pub block: TexelBlock,
    pub part: Subresources,
    area: Option<(vk::Offset3D, vk::Extent3D)>,
    pub row_pitch: Option<u64>,
    shape: ImageShape,
}

impl ImageRegion {
    /// Every layer of every mip level.
    pub fn all() -> Self {
        Self {
            mip_level: None,
            layers: None,
            area: None,
            stencil: false,
            row_pitch: None,
        }
    }

    /// Every layer of one mip level.
    pub fn mip(level: u32) -> Self {
        Self {
            mip_level: Some(level),
            ..Self::all()
        }
    }

    /// Only these array layers, or cube faces.
    pub fn layers(mut self, layers: Range<u32>) -> Self {
        self.layers = Some(layers);
        self
    }

    /// Only this box of texels, in a single mip level. In a compressed format it must cover whole
    /// blocks, unless it ends at the edge of the level.
    pub fn area(mut self, offset: vk::Offset3D, extent: vk::Extent3D) -> Self {
        self.area = Some((offset, extent));
        self
    }

    /// The stencil values, one byte each, instead of the depth.
    pub fn stencil(mut self) -> Self {
        self.stencil = true;
        self
    }

    /// The rows of the data start `bytes` apart, in a single mip level. Slices and layers follow
    /// each other at the same pitch.
    ///
    /// Data to upload may then end anywhere after its last row, so that it can be a window into a
    /// larger picture. Data that is read back has zeros after each row.
    pub fn row_pitch(mut self, bytes: u64) -> Self {
        self.row_pitch = Some(bytes);
        self
    }

    pub(super) fn check(&self, image: &ImageShape) -> Result<CheckedRegion> {
        let (aspect, block) = self.aspect(image)?;
        let levels = match self.mip_level {
            Some(level) => {
                ensure!(
                    level < image.mip_levels,
                    "mip level {level} is out of range: the image has {}",
                    image.mip_levels
                );
                level..level + 1
            }
            None => 0..image.mip_levels,
        };
        let layers = self.layers.clone().unwrap_or(0..image.array_layers);
        ensure!(
            layers.start < layers.end && layers.end <= image.array_layers,
            "the layers {layers:?} are empty or out of range: the image has {}",
            image.array_layers
        );
        ensure!(
            self.area.is_none() || levels.len() == 1,
            "an area needs a single mip level; start from ImageRegion::mip"
        );
        if let Some((offset, extent)) = self.area {
            check_area(offset, extent, image.mip_extent(levels.start), block)?;
        }
        let checked = CheckedRegion {
            aspect,
            block,
            part: Subresources { levels, layers },
            area: self.area,
            row_pitch: self.row_pitch,
            shape: *image,
        };
        if let Some(pitch) = self.row_pitch {
            let levels = &checked.part.levels;
            ensure!(
                levels.len() == 1,
                "a row pitch needs a single mip level; start from ImageRegion::mip"
            );
            let row = checked.row_bytes(checked.area_in(levels.start).1);
            ensure!(
                (row..=i32::MAX as u64).contains(&pitch),
                "the row pitch is {pitch} bytes; it must be at least a row's {row}, and below 2 GiB"
            );
        }
        Ok(checked)
    }

    fn aspect(&self, image: &ImageShape) -> Result<(Aspect, TexelBlock)> {
        let Some(block) = format::texel_block(image.format) else {
            refuse!(
                "the image's format {:?} is multi-planar or unknown; record its copies yourself",
                image.format
            );
        };
        let aspects = format::aspects(image.format);
        if self.stencil || aspects == Aspect::STENCIL {
            ensure!(
                aspects.contains(Aspect::STENCIL),
                "the image's format {:?} has no stencil",
                image.format
            );
            return Ok((Aspect::STENCIL, TexelBlock { bytes: 1, ..block }));
        }
        Ok((aspects - Aspect::STENCIL, block))
    }
}

impl CheckedRegion {
    pub fn area_in(&self, level: u32) -> (vk::Offset3D, vk::Extent3D) {
        (self.area).unwrap_or_else(|| (vk::Offset3D::default(), self.shape.mip_extent(level)))
    }

    pub fn row_bytes(&self, extent: vk::Extent3D) -> u64 {
        u64::from(extent.width.div_ceil(self.block.width)) * u64::from(self.block.bytes)
    }

    /// What an offset in a buffer is made a multiple of: both the block, and the 4 that depth and
    /// transfer queues need.
    pub fn alignment(&self) -> u64 {
        u64::from(self.block.bytes) * 16
    }

    /// Refuses a region that the queues of `family` cannot copy.
    pub fn check_family(&self, family: &Family) -> Result<()> {
        ensure!(
            self.aspect == Aspect::COLOR || family.has_graphics(),
            "copying depth or stencil needs a graphics queue, but this one has {:?}",
            family.flags
        );
        let Some((offset, extent)) = self.area else {
            return Ok(());
        };
        let whole = self.shape.mip_extent(self.part.levels.start);
        let [width, height, depth] = family.granularity;
        for (axis, start, length, limit, step) in [
            (
                "x",
                offset.x as u32,
                extent.width,
                whole.width,
                width * self.block.width,
            ),
            (
                "y",
                offset.y as u32,
                extent.height,
                whole.height,
                height * self.block.height,
            ),
            ("z", offset.z as u32, extent.depth, whole.depth, depth),
        ] {
            let end = start + length;
            ensure!(
                step > 0 || length == limit,
                "this queue's minImageTransferGranularity is {width}x{height}x{depth}, so it copies \
                 only whole mip levels; leave the area out"
            );
            ensure!(
                step == 0 || (start % step == 0 && (end % step == 0 || end == limit)),
                "the area spans {start}..{end} in {axis}, but this queue's \
                 minImageTransferGranularity is {width}x{height}x{depth}; widen the area to \
                 multiples of {step} or to the level's edge"
            );
        }
        Ok(())
    }
}

fn check_area(
    offset: vk::Offset3D,
    extent: vk::Extent3D,
    whole: vk::Extent3D,
    block: TexelBlock,
) -> Result<()> {
    for (axis, start, length, limit, step) in [
        ("x", offset.x, extent.width, whole.width, block.width),
        ("y", offset.y, extent.height, whole.height, block.height),
        ("z", offset.z, extent.depth, whole.depth, 1),
    ] {
        let end = i64::from(start) + i64::from(length);
        ensure!(
            start >= 0 && length > 0 && end <= i64::from(limit),
            "the area spans {start}..{end} in {axis}, which is empty or outside the mip level's \
             0..{limit}"
        );
        ensure!(
            start as u32 % step == 0 && (length % step == 0 || end == i64::from(limit)),
            "the area spans {start}..{end} in {axis}, which cuts through the format's blocks of {step}"
        );
    }
    Ok(())
}
