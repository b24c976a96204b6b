//! Uploads to buffers, and copies between them.

use super::{
    delivery::Forwarded,
    staging::{Demand, Slot, BUFFER_ALIGNMENT},
    Route, Transfer,
};
use crate::{
    allocator::{checks::check_range, core::Core},
    error::ensure,
    resource::{
        tracking::{Access, User},
        typed_offset, typed_range,
        view::View,
    },
    Buffer, BufferRange, Error, Placement, Result,
};
use bytemuck::Pod;
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::ops::RangeBounds;

impl Transfer {
    /// Writes `data` at `offset` bytes into a buffer, wherever it lives.
    ///
    /// If its memory is host-visible, no batch is using it and the queue has no
    /// [frames in flight](crate::Frames), this writes it directly. Otherwise the data is staged, and
    /// arrives when the batch runs. When the ring is full and cannot grow, the call submits the
    /// batch and waits for room, so data of any size is fine.
    ///
    /// Always submit before the GPU uses the buffer, even if it works without on your GPU.
    /// [`always_stage`](Self::always_stage) makes every GPU behave alike.
    ///
    /// # Errors
    ///
    /// If the data does not fit or `offset` is not aligned for `T`, and nothing is written; or if
    /// the driver fails, and a part may be.
    pub fn upload<T: Pod>(&mut self, buffer: &mut Buffer, offset: u64, data: &[T]) -> Result<()> {
        let is_valid = typed_offset(offset, data, buffer.size()).is_ok();
        if is_valid && (self.upload_at_once(buffer, offset, bytemuck::cast_slice(data))).is_some() {
            return Ok(());
        }
        self.upload_to(buffer.view(), offset, data)
    }

    pub(super) fn upload_to<T: Pod>(
        &mut self,
        buffer: View<'_>,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        self.call_on(buffer, |this, core| {
            typed_offset(offset, data, buffer.size)?;
            this.upload_bytes(core, buffer, offset, bytemuck::cast_slice(data))
        })
    }

    fn upload_bytes(
        &mut self,
        core: &Core,
        buffer: View<'_>,
        mut offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        buffer.prefetch();
        if bytes.is_empty()
            || (self.may_write_directly(buffer, offset)
                && write_directly(core, buffer, offset, bytes)?)
        {
            return Ok(());
        }
        let total = bytes.len() as u64;
        let route = self.route_bytes(buffer, offset, total)?;
        let piece_size = self.prepare_staging(core, route, Demand::of_bytes(total))?;
        for piece in bytes.chunks(piece_size.min(total) as usize) {
            let mut slot = self.reserve(core, route, piece.len() as u64, BUFFER_ALIGNMENT)?;
            // SAFETY: nothing has been submitted since it was reserved.
            unsafe { slot.bytes() }.copy_from_slice(piece);
            self.queue_bytes(route, &slot, buffer, offset)?;
            self.piece_queued(core, route, total)?;
            offset += slot.size;
        }
        Ok(())
    }

    /// For a transfer that is no loader. A frame may be reading any buffer, and must not see the
    /// bytes early.
    #[inline]
    pub(super) fn must_stage(&self) -> bool {
        self.always_stages || (self.queue.allocator.timelines).has_frames_on(self.queue.handle)
    }

    #[inline]
    fn may_write_directly(&self, buffer: View<'_>, offset: u64) -> bool {
        match &self.outbox {
            None => !self.must_stage(),
            _ if self.always_stages => false,
            Some(outbox) => {
                !outbox.has_frames(&self.queue)
                    || (!buffer.is_aliasable()
                        && offset >= buffer.lock().tracking().unwritten_from())
            }
        }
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

    /// Like [`upload`](Self::upload), but `fill` writes the `size` bytes straight into staging
    /// memory, as a decoder or a file read can. If it fails, nothing is uploaded.
    ///
    /// The slice starts out with arbitrary bytes, and is aligned to 16. Reading it can be very slow,
    /// so a decoder that looks back at its output is better off with memory of its own.
    ///
    /// ```
    /// # use std::{error::Error, fs::File, io::Read};
    /// # use vma_erupt::{Buffer, Transfer};
    /// # type Result<T> = std::result::Result<T, Box<dyn Error>>;
    /// fn load(transfer: &mut Transfer, file: &mut File, mesh: &mut Buffer) -> Result<()> {
    ///     let size = mesh.size();
    ///     transfer.upload_with(mesh, 0, size, |bytes| Ok(file.read_exact(bytes)?))
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `fill`; if the range does not fit; or if there is no staging memory for all of it.
    pub fn upload_with<E: From<Error>>(
        &mut self,
        buffer: &mut impl BufferRange,
        offset: u64,
        size: u64,
        fill: impl FnOnce(&mut [u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let buffer = View::of(buffer);
        let reserved = self.call_on(buffer, |this, core| {
            check_range(offset, size, buffer.size, "the buffer")?;
            if size == 0 {
                return Ok(None);
            }
            // A refusal should come before the caller's work, and not after.
            drop(this.reach(buffer, Access::Write)?);
            let route = this.route_bytes(buffer, offset, size)?;
            Ok(Some((
                route,
                this.reserve_whole(core, route, size, BUFFER_ALIGNMENT)?,
            )))
        })?;
        let Some((route, mut slot)) = reserved else {
            return fill(&mut []);
        };
        // SAFETY: nothing has been submitted since it was reserved, and `fill` cannot reach `self`.
        fill(unsafe { slot.bytes() }).inspect_err(|_| self.withdraw(buffer))?;
        Ok(self.call_on(buffer, |this, _| {
            this.queue_bytes(route, &slot, buffer, offset)
        })?)
    }

    /// A loader claims the buffer here, so that the answer stays true.
    #[inline]
    fn route_bytes(&mut self, buffer: View<'_>, offset: u64, size: u64) -> Result<Route> {
        let Some(outbox) = &mut self.outbox else {
            return Ok(Route::Own);
        };
        outbox.check_open()?;
        let mut locked = outbox.reach(buffer)?;
        outbox.claim(&mut locked);
        Ok(match buffer.is_aliasable() {
            true => Route::Renderer,
            false => outbox.route_bytes(&self.queue, &mut locked, offset, size),
        })
    }

    /// Queues the copy of a filled slot to `offset` in a buffer.
    #[inline]
    fn queue_bytes(
        &mut self,
        route: Route,
        slot: &Slot,
        buffer: View<'_>,
        offset: u64,
    ) -> Result<()> {
        let mut locked = self.reach(buffer, Access::Write)?;
        let is_unused = self.claim_to_upload(buffer, &mut locked);
        locked.note_write(offset, slot.size);
        let target = locked.binding();
        drop(locked);
        let region = slot.copy_to(offset);
        match (&mut self.outbox, route) {
            (Some(outbox), Route::Renderer) => {
                outbox.forward(Forwarded::Buffer(slot.buffer, target, region))
            }
            _ if is_unused => (self.queue.batch).upload_to_unused(slot.buffer, &target, region),
            (outbox, _) => {
                self.queue.batch.upload_buffer(slot.buffer, &target, region);
                if let Some(outbox) = outbox {
                    outbox.note_own_bytes(&target, offset, slot.size);
                }
            }
        }
        Ok(())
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
            drop(this.reach(target, Access::Write)?);
            let from = this.claim(source, Access::Read)?.binding();
            let mut locked = this.claim(target, Access::Write)?;
            locked.note_write(offset, size);
            let to = locked.binding();
            drop(locked);
            let region = vk::BufferCopy {
                src_offset,
                dst_offset: offset,
                size,
            };
            this.queue.batch.copy_buffer(&from, &to, region);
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
    // It may have been brought back from host memory meanwhile.
    let target = locked.binding();
    if !target.properties.contains(Properties::HOST_VISIBLE) {
        return Ok(false);
    }
    locked.note_write(offset, bytes.len() as u64);
    // SAFETY: the range is checked, and the memory is acquired.
    unsafe { target.write(core, offset, bytes) }.map(|()| true)
}
