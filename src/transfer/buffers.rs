//! Transfers to, from and between buffers.

use super::{growth::Room, Transfer};
use crate::{
    allocator::{checks::check_range, core::Core},
    error::ensure,
    resource::{
        tracking::{Access, User},
        typed_offset, typed_range,
        view::View,
    },
    Buffer, Placement, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::ops::RangeBounds;

/// Vulkan asks for none; this keeps the host's copies aligned.
const STAGING_ALIGNMENT: u64 = 64;

impl Transfer {
    /// Writes `data` at `offset` bytes into a buffer, wherever it lives.
    ///
    /// If its memory is host-visible, no batch is using it and the queue has no
    /// [frames in flight](crate::Frames), this writes it directly. Otherwise the data is staged, and
    /// arrives when the batch runs. When the ring is full and cannot grow, the call
    /// submits the batch and waits for room, so data of any size is fine.
    ///
    /// Always submit before the GPU uses the buffer, even if it works without on your GPU.
    /// [`always_stage`](Self::always_stage) makes every GPU behave alike.
    ///
    /// # Errors
    ///
    /// If the data does not fit or `offset` is not aligned for `T`, and nothing is written; or if
    /// the driver fails, and a part may be.
    pub fn upload<T: Pod>(&mut self, buffer: &mut Buffer, offset: u64, data: &[T]) -> Result<()> {
        self.upload_to(buffer.view(), offset, data)
    }

    pub(super) fn upload_to<T: Pod>(
        &mut self,
        buffer: View<'_>,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        self.call_on(buffer, |this, core| {
            this.check_allocator(buffer)?;
            typed_offset(offset, data, buffer.size)?;
            let bytes: &[u8] = bytemuck::cast_slice(data);
            // A frame may be reading any buffer, and must not see the bytes early.
            let stages = this.always_stages || core.timelines.has_frames_on(this.queue.handle);
            if bytes.is_empty() || (!stages && write_directly(core, buffer, offset, bytes)?) {
                return Ok(());
            }
            let total = bytes.len() as u64;
            this.check_room(total)?;
            let count = total.div_ceil(this.piece_size());
            let piece_size = match this.make_room(core, total, count, STAGING_ALIGNMENT, 1)? {
                Room::Enough => this.piece_size(),
                Room::Short => this.queue.ring.capacity() / 4,
            };
            let mut dst_offset = offset;
            for piece in bytes.chunks(piece_size as usize) {
                let (staging, src_offset) = this.stage(core, piece, STAGING_ALIGNMENT)?;
                let size = piece.len() as u64;
                let target = this.claim_bytes(buffer, dst_offset, size)?;
                this.queue.batch.copy_buffer(
                    &staging,
                    &target,
                    vk::BufferCopy {
                        src_offset,
                        dst_offset,
                        size,
                    },
                );
                this.piece_queued(core, total)?;
                dst_offset += size;
            }
            Ok(())
        })
    }

    /// Creates a buffer, wherever `placement` puts it, and [uploads](Self::upload) `data` as all
    /// its contents. No frame can be reading a new buffer, so frames in flight force no staging.
    #[track_caller]
    pub fn create_buffer<T: Pod>(
        &mut self,
        data: &[T],
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Buffer> {
        let placement = placement.into();
        let may_write = placement.is_fresh() && !self.always_stages;
        let buffer = Buffer::new(
            &self.queue.allocator,
            size_of_val(data) as u64,
            usage,
            placement,
        )?;
        let (view, bytes) = (buffer.view(), bytemuck::cast_slice(data));
        if !(may_write && view.call(|core| write_directly(core, view, 0, bytes))?) {
            self.upload_to(view, 0, bytes)?;
        }
        Ok(buffer)
    }

    /// Reads a range of bytes of a buffer, wherever it lives.
    ///
    /// This submits the batch and blocks until it is done, so it sees all earlier work on the
    /// queue. To read without blocking, [`copy`](Self::copy) to a
    /// [`readback`](crate::Placement::readback) buffer and read that later.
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
            let (mut src_offset, count) = typed_range::<T>(range, buffer.size)?;
            this.check_allocator(buffer)?;
            this.queue.check_not_awaiting_caller()?;
            let mut data = vec![T::zeroed(); count];
            let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut data);

            // Uncached memory is so slow to read that a copy by the GPU pays.
            let properties = buffer.lock().binding().properties;
            if properties.contains(Properties::HOST_VISIBLE | Properties::HOST_CACHED) {
                this.finish_batch(core)?;
                let locked = buffer.acquire(User::Gpu(&this.queue.copies), Access::Read)?;
                // SAFETY: the range is checked, the memory is acquired, and our batches are done.
                unsafe { locked.binding().read(core, src_offset, bytes) }?;
                return Ok(data);
            }
            if bytes.is_empty() {
                return Ok(data);
            }
            let staging = this.readback_buffer(core, bytes.len() as u64, 1)?;
            for piece in bytes.chunks_mut(staging.size as usize) {
                let size = piece.len() as u64;
                let source = this.claim(buffer, Access::Read)?.binding();
                this.queue.batch.copy_buffer(
                    &source,
                    &staging.binding,
                    vk::BufferCopy {
                        src_offset,
                        dst_offset: 0,
                        size,
                    },
                );
                this.finish_readback(core, &staging)?;
                // SAFETY: the staging buffer is that large, and every batch is done.
                unsafe { staging.binding.read(core, 0, piece) }?;
                src_offset += size;
            }
            Ok(data)
        })
    }

    /// Queues a copy of a range of bytes from one buffer to `offset` in another.
    pub fn copy(
        &mut self,
        source: &Buffer,
        range: impl RangeBounds<u64>,
        target: &mut Buffer,
        offset: u64,
    ) -> Result<()> {
        self.copy_between(source.view(), range, target.view(), offset)
    }

    pub(super) fn copy_between(
        &mut self,
        source: View<'_>,
        range: impl RangeBounds<u64>,
        target: View<'_>,
        offset: u64,
    ) -> Result<()> {
        self.call(|this, _| {
            let (src_offset, size) = typed_range::<u8>(range, source.size)?;
            let size = size as u64;
            check_range(offset, size, target.size, "the target buffer")?;
            this.check_allocator(target)?;
            this.check_allocator(source)?;
            let [from, to] = [source, target].map(|view| view.lock().binding());
            ensure!(
                !source.shares_memory_with(target)
                    || (from.start + src_offset).abs_diff(to.start + offset) >= size,
                "the source and the target are aliases, and the two ranges overlap"
            );
            if size == 0 {
                return Ok(());
            }
            // A target that is refused must not leave the source tied to the batch.
            drop(target.acquire(User::Gpu(&this.queue.copies), Access::Write)?);
            let from = this.claim(source, Access::Read)?.binding();
            let to = this.claim_bytes(target, offset, size)?;
            this.queue.batch.copy_buffer(
                &from,
                &to,
                vk::BufferCopy {
                    src_offset,
                    dst_offset: offset,
                    size,
                },
            );
            Ok(())
        })
    }
}

/// Writes a checked range without the GPU if that is possible now.
fn write_directly(core: &Core, buffer: View<'_>, offset: u64, bytes: &[u8]) -> Result<bool> {
    if !(buffer.lock().binding().properties).contains(Properties::HOST_VISIBLE) {
        return Ok(false);
    }
    let Some(mut locked) = buffer.try_acquire(User::Host, Access::Write)? else {
        return Ok(false);
    };
    locked.note_write(offset, bytes.len() as u64);
    // SAFETY: the range is checked, and the memory is acquired.
    unsafe { locked.binding().write(core, offset, bytes) }.map(|()| true)
}
