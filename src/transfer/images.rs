//! Uploads to images.

use super::{
    batch::{
        layouts::{replace_all, Subresources},
        Past,
    },
    delivery::{Forwarded, ImageTarget},
    family::Family,
    pieces::{for_each_run, pack, Piece},
    region::CheckedRegion,
    staging::{Demand, Slot},
    ImageRegion, Route, Transfer,
};
use crate::{
    error::{ensure, refuse},
    resource::{blank::Blank, tracking::Access, ImageShape},
    Error, Image, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};

impl Transfer {
    /// Queues an upload to a region of an image, after which the whole image is in `final_layout`.
    /// Texels outside the region keep their values. If the image is in that layout already, its
    /// other mip levels and layers are left alone, and can be sampled meanwhile.
    ///
    /// `data` must be exactly the region, packed as [`ImageRegion`] says. It is staged as for
    /// [`upload`](Self::upload).
    ///
    /// # Errors
    ///
    /// If the image lacks the usage `TRANSFER_DST` or is multisampled, the region or the data's
    /// length is wrong, the queue cannot copy such a region, or `final_layout` does not go with the
    /// image's usage.
    pub fn upload_image<T: Pod>(
        &mut self,
        image: &mut Image,
        region: ImageRegion,
        data: &[T],
        final_layout: Layout,
    ) -> Result<()> {
        self.call_on(image.view(), |this, core| {
            image.view().prefetch();
            let region = check_region(&image.shape, &region, Usage::TRANSFER_DST)?;
            check_layout(&image.shape, final_layout)?;
            let (bytes, levels): (&[u8], _) = (bytemuck::cast_slice(data), region.levels());
            check_length(&image.shape, &region, &levels, bytes.len() as u64)?;
            let (route, family) = this.route_texels(image, &region, final_layout)?;
            let demand = this.demand_of(&region, &levels, &family);
            let piece_size = this.prepare_staging(core, route, demand)?;
            let mut pieces = region.cut(levels, family.granularity, piece_size);
            let mut waiting = &mut pieces[..];
            while !waiting.is_empty() {
                let (count, size) = pack(waiting, demand.alignment, piece_size);
                let round;
                (round, waiting) = waiting.split_at_mut(count);
                let mut slot = this.reserve(core, route, size, demand.alignment)?;
                let copies = Vec::from_iter(round.iter().map(|piece| piece.copy.into_builder()));
                // SAFETY: nothing has been submitted since it was reserved.
                let staged = unsafe { slot.bytes() };
                for_each_run(round, |offset, run| {
                    staged[offset..][..run.len()].copy_from_slice(&bytes[run])
                });
                this.queue_texels(route, &slot, image, copies, final_layout)?;
                this.piece_queued(core, route, demand.total)?;
            }
            Ok(())
        })
    }

    /// Like [`upload_image`](Self::upload_image), but `fill` writes the region straight into staging
    /// memory, as for [`upload_with`](Self::upload_with).
    ///
    /// # Errors
    ///
    /// As for those two, and if a [row pitch](ImageRegion::row_pitch) is no whole number of texels
    /// or blocks.
    pub fn upload_image_with<E: From<Error>>(
        &mut self,
        image: &mut Image,
        region: ImageRegion,
        final_layout: Layout,
        fill: impl FnOnce(&mut [u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let (route, levels, copies, mut slot) = self.call_on(image.view(), |this, core| {
            let region = check_region(&image.shape, &region, Usage::TRANSFER_DST)?;
            check_layout(&image.shape, final_layout)?;
            let row_length = row_length(&region)?;
            // A refusal should come before the caller's work, and not after.
            drop(this.reach(image.view(), Access::Write)?);
            let (route, family) = this.route_texels(image, &region, final_layout)?;
            let levels = region.levels();
            let (copies, size) = place_levels(&region, &levels, &family, row_length);
            Ok((
                route,
                levels,
                copies,
                this.reserve_whole(core, route, size, region.alignment())?,
            ))
        })?;
        // SAFETY: nothing has been submitted since it was reserved, and `fill` cannot reach `self`.
        let staged = unsafe { slot.bytes() };
        fill(&mut staged[..levels.iter().map(Piece::pitched_size).sum::<u64>() as usize])
            .inspect_err(|_| self.withdraw(image.view()))?;
        for (level, copy) in levels.iter().zip(&copies).rev() {
            if copy.buffer_offset != level.start {
                staged.copy_within(
                    level.start as usize..level.end() as usize,
                    copy.buffer_offset as usize,
                );
            }
        }
        Ok(self.call_on(image.view(), |this, _| {
            this.queue_texels(route, &slot, image, copies, final_layout)
        })?)
    }

    /// The queue that is to copy a region, with its family. A loader claims the image here, so that
    /// the answer stays true.
    fn route_texels(
        &mut self,
        image: &Image,
        region: &CheckedRegion,
        layout: Layout,
    ) -> Result<(Route, Family)> {
        let Some(outbox) = &mut self.outbox else {
            return region
                .check_family(&self.queue.family)
                .map(|()| (Route::Own, self.queue.family));
        };
        outbox.check_open()?;
        // What the renderer's queue cannot copy is refused even where the loader's could, so that
        // the outcome does not depend on timing.
        region.check_family(&outbox.renderer)?;
        let mut locked = outbox.reach(image.view())?;
        outbox.claim(&mut locked);
        let layers = image.shape.array_layers;
        Ok(
            match outbox.route_texels(&self.queue, &mut locked, layers, region, layout) {
                Route::Own if !image.view().is_aliasable() => (Route::Own, self.queue.family),
                _ => (Route::Renderer, outbox.renderer),
            },
        )
    }

    /// Queues the copies from a filled slot, to whose start their offsets refer.
    fn queue_texels(
        &mut self,
        route: Route,
        slot: &Slot,
        image: &Image,
        mut copies: Vec<vk::BufferImageCopyBuilder<'static>>,
        after: Layout,
    ) -> Result<()> {
        let (shape, mut locked) = (image.shape, self.reach(image.view(), Access::Write)?);
        let is_unused = self.claim_to_upload(image.view(), &mut locked);
        let (binding, before) = (locked.binding(), locked.member().layout);
        let is_new =
            locked.is_unchanged() && before == Layout::UNDEFINED && !image.view().is_aliasable();
        let mut blank = locked.tracking().blank.take();
        let replaces_all = replace_all(&shape, &copies);
        if is_new && !replaces_all {
            let count = shape.mip_levels as usize * shape.array_layers as usize;
            blank = Some(Box::new(Blank::all(count, self.outbox.is_some())));
        }
        let is_unowned = |copy: &vk::BufferImageCopyBuilder<'_>| {
            let unowned = blank.as_ref().filter(|blank| blank.is_unowned);
            let part = Subresources::of_copy(copy);
            unowned.is_some_and(|blank| {
                part.indices(shape.array_layers)
                    .all(|one| blank.contains(one))
            })
        };
        let past = match is_new {
            true => Past::New,
            false if copies.iter().all(is_unowned) => Past::Unowned,
            false => Past::Contents,
        };
        // The renderer's queue will change the layout of all of it, and a loader cannot know when.
        if route == Route::Renderer && before != after {
            blank = None;
        }
        for part in copies.iter().map(|copy| Subresources::of_copy(copy)) {
            blank = blank.and_then(|blank| blank.without(part.indices(shape.array_layers)));
        }
        locked.set_layout(after);
        locked.tracking().blank = blank;
        drop(locked);

        let target = ImageTarget {
            binding,
            shape,
            before,
            after,
        };
        copies
            .iter_mut()
            .for_each(|copy| copy.buffer_offset += slot.offset);
        match (&mut self.outbox, route) {
            (Some(outbox), Route::Renderer) => {
                outbox.forward(Forwarded::Image(slot.buffer, target, past, copies))
            }
            _ if is_unused && replaces_all => {
                (self.queue.batch).replace_unused_image(slot.buffer, target.as_use(), past, copies)
            }
            (outbox, _) => {
                (self.queue.batch).upload_image(slot.buffer, target.as_use(), past, copies);
                if let Some(outbox) = outbox {
                    outbox.note_own_texels();
                }
            }
        }
        Ok(())
    }

    /// What a region asks of the ring. A part that even the full ring cannot hold gets its own buffer.
    fn demand_of(&self, region: &CheckedRegion, levels: &[Piece], family: &Family) -> Demand {
        let mut demand = Demand {
            total: 0,
            pieces: 0,
            alignment: region.alignment(),
            least: 0,
        };
        for level in levels {
            let least = level.least(family.granularity);
            if least <= self.staging.full_size {
                demand.total += level.size();
                // A cut may leave pieces of half the size, and a remainder in each slice.
                demand.pieces += match level.size() <= self.piece_size() {
                    true => 1,
                    false => 4 * level.size().div_ceil(self.piece_size()),
                };
                demand.least = demand.least.max(least);
            }
        }
        demand
    }
}

/// Checks what any copy between a buffer and the image needs.
pub(super) fn check_region(
    image: &ImageShape,
    region: &ImageRegion,
    usage: Usage,
) -> Result<CheckedRegion> {
    ensure!(
        image.usage.contains(usage),
        "the image's usage {:?} lacks {:?}",
        image.usage,
        usage - image.usage
    );
    ensure!(
        image.samples == vk::SampleCountFlagBits::_1,
        "the image is multisampled; resolve it into one that is not"
    );
    region.check(image)
}

fn check_length(
    image: &ImageShape,
    region: &CheckedRegion,
    levels: &[Piece],
    length: u64,
) -> Result<()> {
    let needed = levels.last().map_or(0, Piece::end);
    if let Some(pitch) = region.row_pitch {
        ensure!(
            length >= needed,
            "the data has {length} bytes, but at a row pitch of {pitch} the region's last row \
             ends at {needed}"
        );
        return Ok(());
    }
    ensure!(
        length == needed,
        "the data has {length} bytes, but this region of a {:?} image has {needed}; the image has {} \
         mip levels and {} layers, which ImageRegion::mip and layers choose from",
        image.format,
        image.mip_levels,
        image.array_layers
    );
    Ok(())
}

/// The `bufferRowLength` that lets the GPU read rows at the region's pitch.
fn row_length(region: &CheckedRegion) -> Result<u32> {
    let (pitch, block) = (region.row_pitch.unwrap_or(0), region.block);
    let bytes = u64::from(block.bytes);
    let texels = u32::try_from(pitch / bytes * u64::from(block.width));
    match texels.ok().filter(|_| pitch % bytes == 0) {
        Some(texels) => Ok(texels),
        None => refuse!(
            "the row pitch of {pitch} bytes is no multiple of the format's {bytes}, as the GPU needs \
             it to be; upload_image takes any"
        ),
    }
}

/// The copies of levels that lie one after another, and the bytes that they take. A level is moved
/// on to a multiple of 4 only where Vulkan requires that, since moving it reads staging memory.
fn place_levels(
    region: &CheckedRegion,
    levels: &[Piece],
    family: &Family,
    buffer_row_length: u32,
) -> (Vec<vk::BufferImageCopyBuilder<'static>>, u64) {
    let bytes = u64::from(region.block.bytes);
    let alignment = match family.is_transfer_only() || region.aspect != vk::ImageAspectFlags::COLOR
    {
        true => bytes << 2_u32.saturating_sub(bytes.trailing_zeros()),
        false => bytes,
    };
    let mut end = 0_u64;
    let place = |level: &Piece| {
        let buffer_offset = end.next_multiple_of(alignment);
        end = buffer_offset + level.pitched_size();
        (level.copy.into_builder())
            .buffer_offset(buffer_offset)
            .buffer_row_length(buffer_row_length)
    };
    (levels.iter().map(place).collect(), end)
}

/// Whether an image in this layout has been written, and can be put back into it.
pub(crate) fn has_contents(layout: Layout) -> bool {
    layout != Layout::UNDEFINED && layout != Layout::PREINITIALIZED
}

pub(super) fn check_contents(layout: Layout) -> Result<()> {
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
