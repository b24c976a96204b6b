//! Transfers to and from images.

use super::{
    batch::ImageUse,
    growth::Room,
    region::{Piece, Pieces},
    ImageRegion, Transfer,
};
use crate::{
    error::{ensure, refuse},
    resource::{format, tracking::Access, ImageShape},
    Image, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};
use std::any::type_name;

impl Transfer {
    /// Queues an upload to a region of an image, after which the whole image is in `final_layout`.
    /// Texels outside the region keep their values.
    ///
    /// `data` must be exactly the region, packed as [`ImageRegion`] says. It is staged as for
    /// [`upload`](Self::upload).
    ///
    /// # Errors
    ///
    /// If the image lacks the usage `TRANSFER_DST` or is multisampled, the region or the data's
    /// length is wrong, or `final_layout` does not go with the image's usage.
    pub fn upload_image<T: Pod>(
        &mut self,
        image: &mut Image,
        region: ImageRegion,
        data: &[T],
        final_layout: Layout,
    ) -> Result<()> {
        self.call_on(image.view(), |this, core| {
            let mut pieces =
                this.image_pieces(image, &region, Usage::TRANSFER_DST, this.piece_size())?;
            check_layout(&image.shape, final_layout)?;
            ensure!(
                size_of_val(data) as u64 == pieces.total,
                "the data has {} bytes, but this region of a {:?} image has {}; the image has {} mip \
                 levels and {} layers, which ImageRegion::mip and layers choose from",
                size_of_val(data),
                image.shape.format,
                pieces.total,
                image.shape.mip_levels,
                image.shape.array_layers
            );
            let count = pieces.list.len() as u64;
            this.check_room(pieces.total + pieces.alignment * count)?;
            let room = this.make_room(core, pieces.total, count, pieces.alignment, pieces.least)?;
            if let Room::Short = room {
                // As large as can be, since a row or, on some queues, a mip level cannot be cut.
                let largest = this.queue.ring.capacity();
                pieces = this.image_pieces(image, &region, Usage::TRANSFER_DST, largest)?;
            }
            let mut rest: &[u8] = bytemuck::cast_slice(data);
            for piece in pieces.list {
                let bytes;
                (bytes, rest) = rest.split_at(piece.size as usize);
                let (staging, buffer_offset) = this.stage(core, bytes, pieces.alignment)?;
                let mut locked = this.claim(image.view(), Access::Write)?;
 let (binding, before) = (locked.binding(), locked.member().layout);
 locked.set_layout(final_layout);
 drop(locked);
                let target = ImageUse {
                    binding: &binding,
                    shape: &image.shape,
                    before,
                    after: final_layout,
                };
                this.queue.batch.copy_to_image(
                    &staging,
                    target,
                    vk::BufferImageCopy {
                        buffer_offset,
                        ..piece.copy
                    },
                );
                this.piece_queued(core, pieces.total)?;
            }
            Ok(())
        })
    }

    /// Reads a region of an image, packed as [`ImageRegion`] says, and leaves the image in the
    /// layout that it had. It blocks as [`read_back`](Self::read_back) does.
    ///
    /// # Errors
    ///
    /// If the image lacks the usage `TRANSFER_SRC` or is multisampled, the region is wrong, or the
    /// layout is unknown: after rendering to an image, call [`Image::assume_layout`].
    pub fn read_back_image<T: Pod>(
        &mut self,
        image: &Image,
        region: ImageRegion,
    ) -> Result<Vec<T>> {
        self.call_on(image.view(), |this, core| {
            let mut pieces =
                this.image_pieces(image, &region, Usage::TRANSFER_SRC, this.staging_size)?;
            this.queue.check_not_awaiting_caller()?;
            let item = size_of::<T>() as u64;
            ensure!(
                item > 0 && pieces.total % item == 0,
                "the region's {} bytes are not a whole number of {}",
                pieces.total,
                type_name::<T>()
            );
            check_contents(image.layout())?;
            let padded_total = pieces.total + pieces.alignment * pieces.list.len() as u64;
            let staging = this.readback_buffer(core, padded_total, pieces.least)?;
            let capacity = staging.size;
            if pieces.list.iter().any(|piece| piece.size > capacity) {
                pieces = this.image_pieces(image, &region, Usage::TRANSFER_SRC, capacity)?;
            }
            let mut data = vec![T::zeroed(); (pieces.total / item) as usize];
            let mut rest: &mut [u8] = bytemuck::cast_slice_mut(&mut data);

            // Each round fills the staging buffer with as many pieces as it holds.
            let mut waiting = pieces.list.iter().peekable();
            while waiting.peek().is_some() {
                // To other work it is a write, since the layout changes meanwhile.
                let mut locked = this.claim(image.view(), Access::Write)?;
                let (binding, before) = (locked.binding(), locked.member().layout);
                drop(locked);
                // Moving an aliased image, on another thread, discards its contents.
                check_contents(before)?;
                let source = ImageUse {
                    binding: &binding,
                    shape: &image.shape,
                    before,
                    after: before,
                };
                let (mut round, mut buffer_offset) = (Vec::new(), 0);
                while let Some(piece) =
                    waiting.next_if(|piece| buffer_offset + piece.size <= capacity)
                {
                    let copy = vk::BufferImageCopy {
                        buffer_offset,
                        ..piece.copy
                    };
                    this.queue
                        .batch
                        .copy_from_image(source, &staging.binding, copy, piece.size);
                    round.push((buffer_offset, piece.size));
                    buffer_offset = (buffer_offset + piece.size).next_multiple_of(pieces.alignment);
                }
                this.finish_readback(core, &staging)?;
                for (offset, size) in round {
                    let bytes;
                    (bytes, rest) = rest.split_at_mut(size as usize);
                    // SAFETY: the piece lies in the staging buffer, and every batch is done.
                    unsafe { staging.binding.read(core, offset, bytes) }?;
                }
            }
            Ok(data)
        })
    }

    fn image_pieces(
        &self,
        image: &Image,
        region: &ImageRegion,
        usage: Usage,
        max_size: u64,
    ) -> Result<Pieces> {
        self.check_allocator(image.view())?;
        let shape = &image.shape;
        ensure!(
            shape.usage.contains(usage),
            "the image's usage {:?} lacks {usage:?}",
            shape.usage
        );
        ensure!(
            shape.samples == vk::SampleCountFlagBits::_1,
            "the image is multisampled; resolve it into one that is not"
        );
        let queue = &self.queue.abilities;
        ensure!(
            format::aspects(shape.format) == vk::ImageAspectFlags::COLOR
                || queue.queue_flags.contains(vk::QueueFlags::GRAPHICS),
            "copying depth or stencil needs a graphics queue, but this one has {:?}",
            queue.queue_flags
        );
        let mut pieces = region.pieces(shape, max_size)?;
        let vk::Extent3D {
            width,
            height,
            depth,
        } = queue.min_image_transfer_granularity;
        let is_whole = |copy: &vk::BufferImageCopy| {
            let (extent, level) = (
                copy.image_extent,
                shape.mip_extent(copy.image_subresource.mip_level),
            );
            [extent.width, extent.height, extent.depth] == [level.width, level.height, level.depth]
        };
        ensure!(
            [width, height, depth] == [1; 3] || pieces.list.iter().all(|piece| is_whole(&piece.copy)),
            "this queue's minImageTransferGranularity is {width}x{height}x{depth}, so only whole mip \
             levels that fit in staging memory are copied on it; use a graphics or compute queue"
        );
        if [width, height, depth] != [1; 3] {
            let layer =
                |piece: &Piece| piece.size / u64::from(piece.copy.image_subresource.layer_count);
            pieces.least = pieces.list.iter().map(layer).fold(0, u64::max);
        }
        Ok(pieces)
    }
}

/// Whether an image in this layout has been written, and can be put back into it.
pub(crate) fn has_contents(layout: Layout) -> bool {
    layout != Layout::UNDEFINED && layout != Layout::PREINITIALIZED
}

fn check_contents(layout: Layout) -> Result<()> {
    ensure!(
        has_contents(layout),
        "the image's layout is {layout:?}: nothing was uploaded to it. If your own commands wrote \
         it, say so with Image::assume_layout"
    );
    Ok(())
}

/// Accepts the layouts of Vulkan 1.0, which every device has, where the image's usage allows them.
fn check_layout(image: &ImageShape, layout: Layout) -> Result<()> {
    let usages = match layout {
        Layout::GENERAL => Usage::all(),
        Layout::COLOR_ATTACHMENT_OPTIMAL => Usage::COLOR_ATTACHMENT,
        Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL | Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL => {
            Usage::DEPTH_STENCIL_ATTACHMENT
        }
        Layout::SHADER_READ_ONLY_OPTIMAL => Usage::SAMPLED | Usage::INPUT_ATTACHMENT,
        Layout::TRANSFER_SRC_OPTIMAL => Usage::TRANSFER_SRC,
        Layout::TRANSFER_DST_OPTIMAL => Usage::TRANSFER_DST,
        _ => refuse!(
            "final_layout is {layout:?}; use GENERAL or one of the OPTIMAL layouts of Vulkan 1.0"
        ),
    };
    ensure!(
        image.usage.intersects(usages),
        "final_layout {layout:?} needs the usage {usages:?}, but the image has {:?}",
        image.usage
    );
    Ok(())
}
