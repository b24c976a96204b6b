//! Transfers to, from and between buffers.

use super::{growth::Room, Access, Transfer};
use crate::{
    allocator::{checks::check_range, core::Core},
    error::ensure,
    resource::{typed_offset, typed_range},
    Buffer, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::{ops::RangeBounds, sync::Arc};

/// Vulkan asks for none; this keeps the host's copies aligned.
const STAGING_ALIGNMENT: u64 = 64;

impl Transfer {
    /// Writes `data` at `offset` bytes into a buffer, wherever it lives.
    ///
    /// If its memory is host-visible and no batch is using it, this writes it directly. Otherwise
    /// the data is staged, and arrives when the batch runs. When the ring is full and cannot grow,
    /// the call submits the batch and waits for room, so data of any size is fine.
    ///
    /// Always submit before the GPU uses the buffer, even if it works without on your GPU.
    /// [`always_stage`](Self::always_stage) makes every GPU behave alike.
    ///
    /// # Errors
    ///
    /// If the data does not fit or `offset` is not aligned for `T`, and nothing is written; or if
    /// the driver fails, and a part may be.
    pub fn upload<T: Pod>(&mut self, buffer: &mut Buffer, offset: u64, data: &[T]) -> Result<()> {
        self.call_on(&buffer.membership, |this, core| {
            this.check_allocator(&buffer.membership)?;
            typed_offset(offset, data, buffer.size())?;
            let bytes: &[u8] = bytemuck::cast_slice(data);
            if bytes.is_empty()
                || (!this.always_stages && write_directly(core, buffer, offset, bytes)?)
            {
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
                let target = this
                    .claim(
                        &buffer.membership,
                        Access::Write {
                            offset: dst_offset,
                            size,
                        },
                    )?
                    .object;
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
        self.call_on(&buffer.membership, |this, core| {
            let (mut src_offset, count) = typed_range::<T>(range, buffer.size())?;
            this.check_allocator(&buffer.membership)?;
            this.queue.check_not_awaiting_caller()?;
            let mut data = vec![T::zeroed(); count];
            let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut data);

            // Uncached memory is so slow to read that a copy by the GPU pays.
            if buffer
                .allocation_info()
                .properties
                .contains(Properties::HOST_VISIBLE | Properties::HOST_CACHED)
            {
                this.finish_batch(core)?;
                let state = buffer.membership.memory.acquire(Some(this.queue.id))?;
                let object = &state.members[&buffer.membership.key].object;
                // SAFETY: the range is checked, the memory is acquired, and our batches are done.
                unsafe { object.backing.read(core, object.offset + src_offset, bytes) }?;
                return Ok(data);
            }
            if bytes.is_empty() {
                return Ok(data);
            }
            let staging = this.readback_buffer(core, bytes.len() as u64, 1)?;
            for piece in bytes.chunks_mut(staging.size as usize) {
                let size = piece.len() as u64;
                let source = this.claim(&buffer.membership, Access::Read)?.object;
                this.queue.batch.copy_buffer(
                    &source,
                    &staging.object,
                    vk::BufferCopy {
                        src_offset,
                        dst_offset: 0,
                        size,
                    },
                );
                this.finish_readback(core, &staging)?;
                // SAFETY: the staging buffer is that large, and every batch is done.
                unsafe { staging.object.backing.read(core, 0, piece) }?;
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
        self.call(|this, _| {
            let (src_offset, size) = typed_range::<u8>(range, source.size())?;
            let size = size as u64;
            check_range(offset, size, target.size(), "the target buffer")?;
            this.check_allocator(&target.membership)?;
            let start = |buffer: &Buffer| buffer.membership.with(|member| member.object.offset);
            ensure!(
                !Arc::ptr_eq(&source.membership.memory, &target.membership.memory)
                    || (start(source) + src_offset).abs_diff(start(target) + offset) >= size,
                "the source and the target are aliases, and the two ranges overlap"
            );
            if size == 0 {
                return Ok(());
            }
            // A target that is refused must not leave the source tied to the batch.
            drop(target.membership.memory.acquire(Some(this.queue.id))?);
            let from = this.claim(&source.membership, Access::Read)?.object;
            let to = this
                .claim(&target.membership, Access::Write { offset, size })?
                .object;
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
fn write_directly(core: &Core, buffer: &Buffer, offset: u64, bytes: &[u8]) -> Result<bool> {
    let mut state = buffer.membership.memory.lock();
    if !state
        .backing
        .info
        .properties
        .contains(Properties::HOST_VISIBLE)
        || state.borrowed
        || state.blocker(None)?.is_some()
    {
        return Ok(false);
    }
    let object = state.write_to(buffer.membership.key, offset, bytes.len() as u64);
    // SAFETY: the range is checked, and under the lock no guard or batch is using the memory.
    unsafe { object.backing.write(core, object.offset + offset, bytes) }.map(|()| true)
}
