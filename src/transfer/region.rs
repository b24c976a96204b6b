//! Naming a part of an image, and cutting it into pieces that fit in staging memory.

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
/// Its data is packed without padding: mip level by mip level, within each layer by layer, then
/// slice by slice and row by row. Compressed formats have rows of blocks. Of a depth format, the
/// depth is meant; a 24-bit depth takes four bytes, of which the highest is unspecified.
#[derive(Debug, Clone)]
#[must_use]
pub struct ImageRegion {
    mip_level: Option<u32>,
    layers: Option<Range<u32>>,
    area: Option<(vk::Offset3D, vk::Extent3D)>,
    stencil: bool,
}

/// One copy between a buffer and an image, at offset 0 of the buffer.
pub(super) struct Piece {
    pub copy: vk::BufferImageCopy,
    pub size: u64,
}

/// The pieces of a region, in the order of its data.
pub(super) struct Pieces {
    pub list: Vec<Piece>,
    /// What a piece's offset in a buffer must be a multiple of.
    pub alignment: u64,
    pub total: u64,
    /// The largest part that cannot be cut.
    pub least: u64,
}

impl ImageRegion {
    /// Every layer of every mip level.
    pub fn all() -> Self {
        Self {
            mip_level: None,
            layers: None,
            area: None,
            stencil: false,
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

    /// Checks the region against an image, and cuts it into pieces of at most `max_size` bytes.
    pub(super) fn pieces(&self, image: &ImageShape, max_size: u64) -> Result<Pieces> {
        let (aspect_mask, block) = self.aspect(image)?;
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

        let mut list = Vec::new();
        for mip_level in levels {
            let whole = image.mip_extent(mip_level);
            let (image_offset, image_extent) =
                self.area.unwrap_or((vk::Offset3D::default(), whole));
            check_area(image_offset, image_extent, whole, block)?;
            let image_subresource = vk::ImageSubresourceLayers {
                aspect_mask,
                mip_level,
                base_array_layer: layers.start,
                layer_count: layers.len() as u32,
            };
            let copy = vk::BufferImageCopy {
                image_subresource,
                image_offset,
                image_extent,
                ..Default::default()
            };
            split(copy, block, max_size, &mut list)?;
        }
        let row = |piece: &Piece| {
            u64::from(piece.copy.image_extent.width.div_ceil(block.width)) * u64::from(block.bytes)
        };
        // A multiple of both the block and the 4 that depth and transfer queues need.
        Ok(Pieces {
            total: list.iter().map(|piece| piece.size).sum(),
            least: list.iter().map(row).fold(0, u64::max),
            alignment: u64::from(block.bytes) * 16,
            list,
        })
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
            "the area spans {start}..{end} in {axis}, which is empty or outside the mip level's 0..{limit}"
        );
        ensure!(
            start as u32 % step == 0 && (length % step == 0 || end == i64::from(limit)),
            "the area spans {start}..{end} in {axis}, which cuts through the format's blocks of {step}"
        );
    }
    Ok(())
}

/// Halves a copy by layers, then slices, then rows, until each part is small enough.
fn split(
    copy: vk::BufferImageCopy,
    block: TexelBlock,
    max_size: u64,
    pieces: &mut Vec<Piece>,
) -> Result<()> {
    let (layers, extent) = (copy.image_subresource.layer_count, copy.image_extent);
    let rows = extent.height.div_ceil(block.height);
    let counts = [
        layers,
        extent.depth,
        rows,
        extent.width.div_ceil(block.width),
        block.bytes,
    ];
    let size = counts.into_iter().map(u64::from).product();
    if size <= max_size {
        pieces.push(Piece { copy, size });
        return Ok(());
    }
    let (mut first, mut second) = (copy, copy);
    if layers > 1 {
        first.image_subresource.layer_count = layers / 2;
        second.image_subresource.base_array_layer += layers / 2;
        second.image_subresource.layer_count -= layers / 2;
    } else if extent.depth > 1 {
        first.image_extent.depth = extent.depth / 2;
        second.image_offset.z += (extent.depth / 2) as i32;
        second.image_extent.depth -= extent.depth / 2;
    } else {
        ensure!(
            rows > 1,
            "one row of the image has {size} bytes, more than can be staged at once; give \
             Transfer::with_staging_size four times that"
        );
        let height = rows / 2 * block.height;
        first.image_extent.height = height;
        second.image_offset.y += height as i32;
        second.image_extent.height -= height;
    }
    split(first, block, max_size, pieces)?;
    split(second, block, max_size, pieces)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Neither software driver has such a format.
    #[test]
    fn three_byte_texels_are_cut_into_whole_rows_and_aligned() {
        let image = ImageShape::from(&vk::ImageCreateInfo {
            format: vk::Format::R8G8B8_UNORM,
            extent: vk::Extent3D {
                width: 5,
                height: 7,
                depth: 1,
            },
            mip_levels: 2,
            array_layers: 1,
            ..Default::default()
        });
        let pieces = ImageRegion::all().pieces(&image, 50).unwrap();
        let describe = |Piece { copy, size }: &Piece| {
            (copy.image_subresource.mip_level, copy.image_offset.y, *size)
        };
        let found: Vec<_> = pieces.list.iter().map(describe).collect();
        assert_eq!(found, [(0, 0, 45), (0, 3, 30), (0, 5, 30), (1, 0, 18)]);
        assert_eq!((pieces.total, pieces.alignment % 12), (123, 0));
    }
}
