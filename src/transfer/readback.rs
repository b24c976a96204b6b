//! Reading buffers and images back, at once or on a later frame.

use super::{
    delivery::ImageTarget,
    images::{check_contents, check_region},
    pieces::{for_each_run, pack, Piece},
    region::CheckedRegion,
    staging::supply::{Direction, Staging},
    ImageRegion, Transfer,
};
use crate::{
    allocator::core::{Core, HostSync},
    error::ensure,
    resource::{
        tracking::{Access, Point, User},
        typed_range,
        view::View,
    },
    util::lock,
    Allocator, Buffer, BufferRange, Image, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::{any::type_name, fmt, marker::PhantomData, ops::RangeBounds, slice, sync::Arc};

/// Data on its way from the GPU, from [`Transfer::read_back_later`] or
/// [`Transfer::read_back_image_later`].
///
/// It has host memory of its own, and can be sent to another thread or outlive its transfer.
/// Dropping it does not wait.
#[must_use = "the data is reached only through this"]
pub struct Readback<T> {
    allocator: Arc<Allocator>,
    /// `None` for no bytes.
    copy: Option<(Staging, Point)>,
    /// For an image, each with its offset in the staging buffer.
    pieces: Vec<Piece>,
    count: usize,
    _items: PhantomData<fn() -> T>,
}

impl<T: Pod> Readback<T> {
    /// The data if it has arrived, without blocking. It cannot arrive before the transfer's next
    /// [`submit`](Transfer::submit).
    pub fn poll(&self) -> Result<Option<Vec<T>>> {
        let is_done = |_: &Core| self.copy.as_ref().map_or(Ok(true), |copy| copy.1.is_done());
        self.allocator
            .call(is_done)?
            .then(|| self.wait())
            .transpose()
    }

    /// Blocks until the data has arrived.
    ///
    /// # Errors
    ///
    /// If its batch has not been submitted, or the device is lost.
    pub fn wait(&self) -> Result<Vec<T>> {
        let mut data = vec![T::zeroed(); self.count];
        self.allocator.call(|core| {
            let Some((staging, point)) = &self.copy else {
                return Ok(());
            };
            point.wait()?;
            let bytes = bytemuck::cast_slice_mut(&mut data);
            // An invalidation counts as a write, which another thread's read must not overlap.
            let _turn = staging.lock();
            // SAFETY: the buffer holds these bytes, and the one batch that writes it is done.
            unsafe {
                match &self.pieces[..] {
                    [] => staging.binding.read(core, 0, bytes),
                    pieces => unpack(core, staging, pieces, bytes),
                }
            }
        })?;
        Ok(data)
    }
}

impl<T> fmt::Debug for Readback<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Readback")
            .field("count", &self.count)
            .finish_non_exhaustive()
    }
}

impl Transfer {
    /// Reads a range of bytes of a buffer, wherever it lives.
    ///
    /// This submits the batch and blocks until it is done, so it sees all earlier work on the
    /// queue. [`read_back_later`](Self::read_back_later) does not block.
    pub fn read_back<T: Pod>(
        &mut self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<T>> {
        self.read_back_from(buffer.view(), range)
    }

    pub(super) fn read_back_from<T: Pod>(
        &mut self,
        buffer: View<'_>,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<T>> {
        self.call_on(buffer, |this, core| {
            let (mut offset, count) = typed_range::<T>(range, buffer.size)?;
            this.queue.check_not_awaiting_caller()?;
            let mut data = vec![T::zeroed(); count];
            let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut data);

            // Uncached memory is so slow to read that a copy by the GPU pays.
            let properties = buffer.lock().binding().properties;
            if properties.contains(Properties::HOST_VISIBLE | Properties::HOST_CACHED)
                && this.read_in_place(core, buffer, offset, bytes)?
            {
                return Ok(data);
            }
            if bytes.is_empty() {
                return Ok(data);
            }
            let staging = this.readback_buffer(core, bytes.len() as u64, 1)?;
            for piece in bytes.chunks_mut(staging.size as usize) {
                this.queue_buffer_read(buffer, offset, piece.len() as u64, &staging)?;
                this.finish_readback(core, &staging)?;
                // SAFETY: the staging buffer is that large, and every batch is done.
                unsafe { staging.binding.read(core, 0, piece) }?;
                offset += piece.len() as u64;
            }
            Ok(data)
        })
    }

    /// Reads a checked range of host-visible memory once all earlier work on the queue is done.
    /// Returns false if the buffer has been brought back from host memory meanwhile.
    fn read_in_place(
        &mut self,
        core: &Core,
        buffer: View<'_>,
        offset: u64,
        bytes: &mut [u8],
    ) -> Result<bool> {
        loop {
            let binding = self.reach(buffer, Access::Read)?.binding();
            self.show_to_host(&binding);
            self.queue.finish_batch(core)?;
            if !self.queue.has_holds {
                self.queue.shown_to_host = None;
            }
            let mut locked = buffer.acquire(User::Gpu(&self.queue.copies), Access::Read)?;
            if !(locked.binding().properties).contains(Properties::HOST_VISIBLE) {
                return Ok(false);
            }
            // Meanwhile a loader may have written it through an alias.
            if self.deliveries_needed(&mut locked)?.is_none() {
                // SAFETY: the range is checked, the memory is acquired, and our batches are done.
                return unsafe { locked.binding().read(core, offset, bytes) }.map(|()| true);
            }
        }
    }

    /// Queues a read of a range of bytes of a buffer or a slice, as they are at this point of the
    /// batch. Poll the result on later frames.
    pub fn read_back_later<T: Pod>(
        &mut self,
        buffer: &impl BufferRange,
        range: impl RangeBounds<u64>,
    ) -> Result<Readback<T>> {
        let buffer = View::of(buffer);
        self.call_on(buffer, |this, core| {
            let (offset, count) = typed_range::<T>(range, buffer.size)?;
            let size = (count * size_of::<T>()) as u64;
            if size == 0 {
                return Ok(this.promise(None, Vec::new(), count));
            }
            let staging = this.separate_buffer(core, Direction::Readback, size)?;
            this.queue_buffer_read(buffer, offset, size, &staging)?;
            Ok(this.promise(Some(staging), Vec::new(), count))
        })
    }

    /// Reads a region of an image, packed as [`ImageRegion`] says, and leaves the image in the
    /// layout that it had. It blocks as [`read_back`](Self::read_back) does.
    ///
    /// # Errors
    ///
    /// If the image lacks the usage `TRANSFER_SRC` or is multisampled, the region is wrong or one
    /// that the queue cannot copy, or the layout is unknown: after rendering to an image, call
    /// [`Image::assume_layout`].
    pub fn read_back_image<T: Pod>(
        &mut self,
        image: &Image,
        region: ImageRegion,
    ) -> Result<Vec<T>> {
        self.call_on(image.view(), |this, core| {
            let (region, levels, count) = this.check_image_read::<T>(image, &region)?;
            this.queue.check_not_awaiting_caller()?;
            let (alignment, granularity) = (region.alignment(), this.queue.family.granularity);
            let total = levels.iter().map(|level| level.size() + alignment).sum();
            let least = levels
                .iter()
                .map(|level| level.least(granularity))
                .fold(0, u64::max);
            let staging = this.readback_buffer(core, total, least)?;
            let mut pieces = region.cut(levels, granularity, staging.size);
            let mut data = vec![T::zeroed(); count];

            let _turn = lock(&image.readback_turn);
            // Each round fills the staging buffer with as many pieces as it holds.
            let mut waiting = &mut pieces[..];
            while !waiting.is_empty() {
                let round;
                let (fitting, size) = pack(waiting, alignment, staging.size);
                assert!(size <= staging.size, "pieces are cut to fit");
                (round, waiting) = waiting.split_at_mut(fitting);
                this.queue_image_read(image, round, &staging)?;
                this.finish_readback(core, &staging)?;
                // SAFETY: the pieces lie in the staging buffer, and every batch is done.
                unsafe { unpack(core, &staging, round, bytemuck::cast_slice_mut(&mut data)) }?;
            }
            Ok(data)
        })
    }

    /// Like [`read_back_later`](Self::read_back_later), for a region of an image.
    ///
    /// # Errors
    ///
    /// As for [`read_back_image`](Self::read_back_image).
    pub fn read_back_image_later<T: Pod>(
        &mut self,
        image: &Image,
        region: ImageRegion,
    ) -> Result<Readback<T>> {
        self.call_on(image.view(), |this, core| {
            let (region, mut levels, count) = this.check_image_read::<T>(image, &region)?;
            let (_, size) = pack(&mut levels, region.alignment(), u64::MAX);
            let staging = this.separate_buffer(core, Direction::Readback, size)?;
            this.queue_image_read(image, &levels, &staging)?;
            Ok(this.promise(Some(staging), levels, count))
        })
    }

    fn promise<T>(
        &self,
        staging: Option<Staging>,
        pieces: Vec<Piece>,
        count: usize,
    ) -> Readback<T> {
        Readback {
            allocator: self.queue.allocator.clone(),
            copy: staging.map(|staging| (staging, Point::next_of(&self.queue.copies))),
            pieces,
            count,
            _items: PhantomData,
        }
    }

    /// Returns the region, its levels, and how many `T` its data has.
    fn check_image_read<T>(
        &self,
        image: &Image,
        region: &ImageRegion,
    ) -> Result<(CheckedRegion, Vec<Piece>, usize)> {
        let region = check_region(&image.shape, region, vk::ImageUsageFlags::TRANSFER_SRC)?;
        region.check_family(&self.queue.family)?;
        let levels = region.levels();
        let (total, item) = (
            levels.iter().map(Piece::pitched_size).sum::<u64>(),
            size_of::<T>() as u64,
        );
        ensure!(
            item > 0 && total % item == 0,
            "the region's {total} bytes are not a whole number of {}",
            type_name::<T>()
        );
        ensure!(
            total <= u64::from(u32::MAX).max(4 * levels.iter().map(Piece::size).sum::<u64>())
                && total <= isize::MAX as u64,
            "the region's data would have {total} bytes; is its row pitch right?"
        );
        check_contents(image.layout())?;
        Ok((region, levels, (total / item) as usize))
    }

    fn queue_buffer_read(
        &mut self,
        buffer: View<'_>,
        src_offset: u64,
        size: u64,
        staging: &Staging,
    ) -> Result<()> {
        let source = self.claim(buffer, Access::Read)?.binding();
        staging.record_use(&self.queue.copies);
        let region = vk::BufferCopy {
            src_offset,
            dst_offset: 0,
            size,
        };
        self.queue
            .batch
            .copy_buffer(&source, &staging.binding, region);
        Ok(())
    }

    fn queue_image_read(
        &mut self,
        image: &Image,
        pieces: &[Piece],
        staging: &Staging,
    ) -> Result<()> {
        // To other work it is a write, since the layout changes meanwhile.
        let mut locked = self.claim(image.view(), Access::Write)?;
        let (binding, layout) = (locked.binding(), locked.member().layout);
        drop(locked);
        // Moving an aliased image, on another thread, discards its contents.
        check_contents(layout)?;
        staging.record_use(&self.queue.copies);
        let source = ImageTarget {
            binding,
            shape: image.shape,
            before: layout,
            after: layout,
        };
        for piece in pieces {
            (self.queue.batch).copy_from_image(
                source.as_use(),
                &staging.binding,
                piece.copy,
                piece.size(),
            );
        }
        Ok(())
    }
}

/// Copies pieces from staging memory to their places in `data`.
///
/// # Safety
///
/// They were given their offsets in `staging` by [`pack`], and nothing writes it meanwhile.
unsafe fn unpack(core: &Core, staging: &Staging, pieces: &[Piece], data: &mut [u8]) -> Result<()> {
    let size = pieces
        .last()
        .map_or(0, |last| last.copy.buffer_offset + last.size());
    staging.binding.sync(core, 0, size, HostSync::Invalidate)?;
    // SAFETY: the caller's contract.
    let staged = unsafe { slice::from_raw_parts(staging.binding.pointer(), size as usize) };
    for_each_run(pieces, |offset, run| {
        data[run.clone()].copy_from_slice(&staged[offset..][..run.len()])
    });
    Ok(())
}
