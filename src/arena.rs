//! A bump allocator for data that lives for one frame.

use crate::{
    allocator::{
        core::{needs_sync, Core, HostSync},
        routing::loaded,
        timeline::Point,
    },
    error::{ensure, Outcome},
    util::align_up,
    Allocator, Buffer, FrameEnd, Frames, Placement, Result,
};
use bytemuck::Pod;
use erupt::vk;
use std::{
    any::type_name,
    cell::{Cell, RefCell},
    fmt,
    ops::Range,
    slice,
    sync::Arc,
};

/// Vulkan maps memory at a multiple of this, so no stricter alignment can be promised.
const MAX_TYPE_ALIGNMENT: usize = 64;

/// Hands out slices of mapped buffers for one frame's uniforms and vertices.
///
/// An allocation only bumps an offset. When a buffer is full the arena takes another, and a frame's
/// buffers are reused once that frame is done. Each thread needs its own arena.
///
/// Close each frame exactly once, before its last submission: with
/// [`finish_frame`](Self::finish_frame) if you have [`Frames`], and otherwise with
/// [`end_frame`](Self::end_frame) or [`end_frame_at`](Self::end_frame_at). Before any earlier
/// submission of the same frame, call [`flush`](Self::flush) instead.
///
/// Which buffer a slice is in varies from frame to frame, but each buffer keeps its handle for as
/// long as the arena lives. So keep one descriptor set for each buffer, and bind it with the slice's
/// offset as a dynamic offset:
///
/// ```
/// # use std::collections::HashMap;
/// # use vma_erupt::{erupt::vk, FrameArena, Frames, Result};
/// /// The frame has begun, and is submitted right after this.
/// fn frame(
///     arena: &mut FrameArena,
///     frames: &Frames,
///     models: &[[f32; 16]],
///     sets: &mut HashMap<vk::Buffer, vk::DescriptorSet>,
///     new_set: impl Fn(vk::Buffer) -> vk::DescriptorSet,
///     draw: impl Fn(vk::DescriptorSet, u32),
/// ) -> Result<()> {
///     for model in models {
///         let slice = arena.push(model)?;
///         let set = sets.entry(slice.buffer).or_insert_with(|| new_set(slice.buffer));
///         draw(*set, slice.offset as u32);
///     }
///     arena.finish_frame(frames)
/// }
/// ```
pub struct FrameArena {
    allocator: Arc<Allocator>,
    usage: vk::BufferUsageFlags,
    buffer_size: u64,
    alignment: u64,
    cursor: Cell<Cursor>,
    buffers: RefCell<Buffers>,
}

/// A range of a [`FrameArena`], to be filled in.
#[derive(Debug)]
#[non_exhaustive]
pub struct ArenaSlice<'a, T> {
    /// The buffer that it is in.
    pub buffer: vk::Buffer,
    /// Where it starts in that buffer, in bytes.
    pub offset: u64,
    /// Its contents. They may be in uncached memory, so write them and avoid reading them.
    pub data: &'a mut [T],
}

/// The buffer that is being filled. With a size of 0 there is none.
#[derive(Clone, Copy)]
struct Cursor {
    buffer: vk::Buffer,
    start: *mut u8,
    used: u64,
    size: u64,
}

const NO_BUFFER: Cursor = Cursor {
    buffer: vk::Buffer(0),
    start: std::ptr::null_mut(),
    used: 0,
    size: 0,
};

// SAFETY: the pointer leads into a buffer that the arena owns.
unsafe impl Send for Cursor {}

/// A buffer of the open frame.
struct Filling {
    buffer: Buffer,
    /// The bytes that hold data and have not been flushed. The last buffer's end is in the cursor.
    unflushed: Range<u64>,
}

/// What tells that a frame is done.
enum Done {
    Signal(FrameEnd),
    Frame(Point),
}

#[derive(Default)]
struct Buffers {
    filling: Vec<Filling>,
    /// From the oldest frame.
    in_flight: Vec<(Done, Vec<Buffer>)>,
    idle: Vec<Buffer>,
}

impl FrameArena {
    /// Creates an empty arena that grows by buffers of `buffer_size` bytes with this `usage`.
    /// Offsets are aligned as the device demands for that usage.
    pub fn new(
        allocator: &Arc<Allocator>,
        buffer_size: u64,
        usage: vk::BufferUsageFlags,
    ) -> Result<Self> {
        allocator.call(|core| {
            core.device.check_buffer(&vk::BufferCreateInfo {
                size: buffer_size,
                usage,
                ..Default::default()
            })?;
            loaded(core.device.loader.get_fence_status, "vkGetFenceStatus")?;
            Ok(Self {
                allocator: allocator.clone(),
                usage,
                buffer_size,
                alignment: core.device.offset_alignment(usage),
                cursor: Cell::new(NO_BUFFER),
                buffers: RefCell::default(),
            })
        })
    }

    /// Reserves room for `count` values, whose contents are unspecified until you write them. More
    /// than fits in one buffer gets a larger one.
    ///
    /// # Errors
    ///
    /// If `count` is 0, since Vulkan cannot bind an empty range, or there is no memory to grow by.
    #[inline]
    pub fn allocate<T: Pod>(&self, count: usize) -> Result<ArenaSlice<'_, T>> {
        let size = (size_of::<T>() as u64).saturating_mul(count as u64);
        let mut cursor = self.cursor.get();
        let mut offset = align_up(cursor.used, self.alignment.max(align_of::<T>() as u64));
        if size == 0
            || align_of::<T>() > MAX_TYPE_ALIGNMENT
            || offset.saturating_add(size) > cursor.size
        {
            (cursor, offset) = (
                self.next_buffer(size, align_of::<T>(), type_name::<T>())?,
                0,
            );
        }
        self.cursor.set(Cursor {
            used: offset + size,
            ..cursor
        });
        // SAFETY: the range is mapped, aligned, and handed out only once before its frame is closed,
        // which needs every slice gone. Any bytes are a valid `T`.
        let data =
            unsafe { slice::from_raw_parts_mut(cursor.start.add(offset as usize).cast(), count) };
        Ok(ArenaSlice {
            buffer: cursor.buffer,
            offset,
            data,
        })
    }

    /// Reserves room for `data`, and copies it there.
    #[inline]
    pub fn push<T: Pod>(&self, data: &[T]) -> Result<ArenaSlice<'_, T>> {
        let slice = self.allocate(data.len())?;
        slice.data.copy_from_slice(data);
        Ok(slice)
    }

    #[cold]
    fn next_buffer(&self, size: u64, type_alignment: usize, type_name: &str) -> Result<Cursor> {
        self.allocator.call(|core| {
            ensure!(
                size > 0,
                "an arena allocation of 0 bytes was asked for; Vulkan cannot bind an empty range"
            );
            ensure!(
                type_alignment <= MAX_TYPE_ALIGNMENT,
                "{type_name} has an alignment of {type_alignment}, but mapped memory guarantees \
                 only {MAX_TYPE_ALIGNMENT}"
            );
            let mut buffers = self.buffers.borrow_mut();
            let placement = Placement::mapped_on_device()
                .alignment(MAX_TYPE_ALIGNMENT as u64)
                .name("(frame arena)");
            // Its own frames come first: a request's wait may be for the frame that it is filling.
            let buffer = loop {
                self.recycle(core, &mut buffers)?;
                let Some(oldest) = buffers.oldest_ended_frame().cloned() else {
                    break self.idle_or_new_buffer(&mut buffers.idle, size, placement)?;
                };
                let at_once = placement.clone().without_waiting();
                match self.idle_or_new_buffer(&mut buffers.idle, size, at_once) {
                    Err(error) if error.is_lack_of_room() && oldest.wait_a_while()? => {}
                    outcome => break outcome?,
                }
            };
            let cursor = Cursor {
                buffer: buffer.handle(),
                start: buffer.allocation_info().mapped,
                used: 0,
                size: buffer.size(),
            };
            self.close_buffer(&mut buffers);
            buffers.filling.push(Filling {
                buffer,
                unflushed: 0..0,
            });
            self.cursor.set(cursor);
            Ok(cursor)
        })
    }

    fn idle_or_new_buffer(
        &self,
        idle: &mut Vec<Buffer>,
        size: u64,
        placement: Placement,
    ) -> Result<Buffer> {
        let fitting = (0..idle.len()).filter(|&position| idle[position].size() >= size);
        if let Some(position) = fitting.min_by_key(|&position| idle[position].size()) {
            return Ok(idle.swap_remove(position));
        }
        // Rounding up keeps a slowly growing allocation from leaving a trail of buffers.
        let size = if size <= self.buffer_size {
            self.buffer_size
        } else {
            size.checked_next_power_of_two().unwrap_or(size)
        };
        Buffer::new(&self.allocator, size, self.usage, placement)
    }

    fn close_buffer(&self, buffers: &mut Buffers) {
        if let Some(last) = buffers.filling.last_mut() {
            last.unflushed.end = self.cursor.get().used;
        }
    }

    fn is_signalled(&self, fence: vk::Fence) -> Result<bool> {
        // SAFETY: the contract of `end_frame`, the only source of fences.
        let status = unsafe { self.allocator.device().get_fence_status(fence) };
        Ok(status.raw != vk::Result::NOT_READY
            && status.or_error("vkGetFenceStatus").map(|()| true)?)
    }

    fn recycle(&self, core: &Core, buffers: &mut Buffers) -> Result<()> {
        for position in (0..buffers.in_flight.len()).rev() {
            let is_done = match &buffers.in_flight[position].0 {
                Done::Signal(FrameEnd::Fence(fence)) => self.is_signalled(*fence),
                // SAFETY: the contract of `end_frame_at`, the only source of semaphores.
                Done::Signal(end) => unsafe { end.wait_for(&core.device, 0) },
                Done::Frame(frame) => frame.is_done(),
            };
            if is_done? {
                buffers.idle.extend(buffers.in_flight.remove(position).1);
            }
        }
        Ok(())
    }

    /// The bytes of all its buffers. It never shrinks; if it keeps growing, frames are not being
    /// ended or their fences never signal.
    pub fn capacity(&self) -> u64 {
        let buffers = self.buffers.borrow();
        let filling = buffers.filling.iter().map(|filling| &filling.buffer);
        let in_flight = buffers.in_flight.iter().flat_map(|(_, frame)| frame);
        filling
            .chain(in_flight)
            .chain(&buffers.idle)
            .map(Buffer::size)
            .sum()
    }

    /// Makes what was written so far visible to the GPU, in one call, and keeps the frame open. Call
    /// it before each submission of a frame but the last.
    pub fn flush(&mut self) -> Result<()> {
        self.allocator.call(|core| self.flush_filling(core))
    }

    fn flush_filling(&self, core: &Core) -> Result<()> {
        let buffers = &mut *self.buffers.borrow_mut();
        self.close_buffer(buffers);
        let written = buffers.filling.iter().filter_map(|filling| {
            let (binding, range) = (filling.buffer.view().lock().binding(), &filling.unflushed);
            (needs_sync(binding.properties) && !range.is_empty())
                .then(|| (binding.allocation, range.start, range.end - range.start))
        });
        let written: Vec<_> = written.collect();
        if written.is_empty() {
            return Ok(());
        }
        core.sync_all(written, HostSync::Flush)?;

        // The next flush must not write an atom that the GPU has been given.
        let mut cursor = self.cursor.get();
        let atom = core.device.properties.limits.non_coherent_atom_size;
        cursor.used = align_up(cursor.used, atom).min(cursor.size);
        self.cursor.set(cursor);
        self.close_buffer(buffers);
        for Filling { unflushed, .. } in &mut buffers.filling {
            unflushed.start = unflushed.end;
        }
        Ok(())
    }

    /// Sets the flushed frame's buffers aside until it is `done`.
    fn close_frame(&self, done: Done) {
        let buffers = &mut *self.buffers.borrow_mut();
        let frame: Vec<_> = buffers.filling.drain(..).map(|one| one.buffer).collect();
        if !frame.is_empty() {
            buffers.in_flight.push((done, frame));
        }
        self.cursor.set(NO_BUFFER);
    }

    /// Flushes the data, and ties it to the frame that `frames` has open. Call it before that frame's
    /// last submission. The arena can be dropped at any time, and waits for an earlier frame rather
    /// than fail to grow.
    ///
    /// # Errors
    ///
    /// If no frame is open, `frames` belongs to another allocator, or the driver fails. The data then
    /// stays with the arena's next frame.
    pub fn finish_frame(&mut self, frames: &Frames) -> Result<()> {
        self.allocator.call(|core| {
            let frame = frames.open_frame(&self.allocator)?;
            self.flush_filling(core)?;
            self.close_frame(Done::Frame(frame));
            Ok(())
        })
    }

    /// Flushes the frame's data in one call, and starts a new frame.
    ///
    /// Call it after resetting `fence` and before submitting the frame with it. The frame's buffers
    /// are reused once the fence is seen signalled, or is passed here again.
    ///
    /// # Errors
    ///
    /// If the fence is null or still signalled, or the driver fails. The frame then stays open.
    ///
    /// # Safety
    ///
    /// - `fence` must belong to the allocator's device, signal only when the GPU has finished with
    ///   this frame, and not be reset before that. It must outlive the arena's use, and no other
    ///   thread may reset or submit it during a call on the arena.
    /// - It must not be passed here again before it has signalled, since that says that this frame
    ///   is done. A frame with several submissions calls [`flush`](Self::flush) for all but the last.
    /// - The arena must not be dropped before the GPU has finished with this frame.
    pub unsafe fn end_frame(&mut self, fence: vk::Fence) -> Result<()> {
        self.allocator.call(|core| {
            // SAFETY: the caller's contract.
            unsafe { FrameEnd::Fence(fence).check(&core.device) }?;
            ensure!(
                !self.is_signalled(fence)?,
                "the fence is still signalled from an earlier frame; reset it first"
            );
            self.flush_filling(core)?;

            // To have reset the fence, the caller must have seen its last frame finish.
            let mut buffers = self.buffers.borrow_mut();
            let is_same = |done: &Done| matches!(done, Done::Signal(end) if *end == fence.into());
            if let Some(position) = buffers.in_flight.iter().position(|(done, _)| is_same(done)) {
                let (_, frame) = buffers.in_flight.remove(position);
                buffers.idle.extend(frame);
            }
            drop(buffers);
            self.close_frame(Done::Signal(fence.into()));
            Ok(())
        })
    }

    /// Like [`end_frame`](Self::end_frame), for a frame that is done when the timeline `semaphore`
    /// reaches `value`.
    ///
    /// # Errors
    ///
    /// If the semaphore is null or has reached the value, or the driver fails. The frame then stays
    /// open.
    ///
    /// # Safety
    ///
    /// `semaphore` must be a timeline semaphore of the allocator's device, outlive the arena's use,
    /// and reach `value` only when the GPU has finished with this frame. The arena must not be
    /// dropped before that.
    pub unsafe fn end_frame_at(&mut self, semaphore: vk::Semaphore, value: u64) -> Result<()> {
        self.allocator.call(|core| {
            let end = FrameEnd::Timeline(semaphore, value);
            // SAFETY: the caller's contract.
            unsafe { end.check(&core.device) }?;
            self.flush_filling(core)?;
            self.close_frame(Done::Signal(end));
            Ok(())
        })
    }
}

impl Buffers {
    /// The oldest frame that can be waited for. Of a bare fence it is unknown if it was submitted.
    fn oldest_ended_frame(&self) -> Option<&Point> {
        self.in_flight.iter().find_map(|(done, _)| match done {
            Done::Frame(frame) if frame.is_submitted() => Some(frame),
            _ => None,
        })
    }
}

impl fmt::Debug for FrameArena {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FrameArena")
            .field("usage", &self.usage)
            .field("buffer_size", &self.buffer_size)
            .finish_non_exhaustive()
    }
}
