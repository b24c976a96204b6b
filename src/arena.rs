//! A bump allocator for data that lives for one frame.

use crate::{
    allocator::{
        core::{needs_sync, HostSync},
        routing::loaded,
    },
    error::{ensure, Outcome},
    util::align_up,
    Allocator, Buffer, Placement, Result,
};
use bytemuck::Pod;
use erupt::vk;
use std::{
    any::type_name,
    cell::{Cell, RefCell},
    fmt, mem, slice,
    sync::Arc,
};

/// Vulkan maps memory at a multiple of this, so no stricter alignment can be promised.
const MAX_TYPE_ALIGNMENT: usize = 64;

/// Hands out slices of mapped buffers for one frame's uniforms and vertices.
///
/// An allocation only bumps an offset. When a buffer is full the arena takes another, and a frame's
/// buffers are reused once its fence has signalled. Each thread needs its own arena. Drop it only
/// after the GPU has finished with its frames.
///
/// Which buffer a slice is in varies from frame to frame, but each buffer keeps its handle for as
/// long as the arena lives. So keep one descriptor set for each buffer, and bind it with the slice's
/// offset as a dynamic offset:
///
/// ```
/// # use std::collections::HashMap;
/// # use vma_erupt::{erupt::vk, FrameArena, Result};
/// /// `fence` has been waited for and reset, and is submitted with the frame right after this.
/// unsafe fn frame(
///     arena: &mut FrameArena,
///     fence: vk::Fence,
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
///     unsafe { arena.end_frame(fence) }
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

#[derive(Default)]
struct Buffers {
    /// This frame's, each with the bytes used. The last one's count is in the cursor.
    filling: Vec<(Buffer, u64)>,
    in_flight: Vec<(vk::Fence, Vec<Buffer>)>,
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
        use vk::BufferUsageFlags as Usage;
        allocator.call(|core| {
            core.device.check_buffer(&vk::BufferCreateInfo {
                size: buffer_size,
                usage,
                ..Default::default()
            })?;
            loaded(core.device.loader.get_fence_status, "vkGetFenceStatus")?;
            let limits = &core.device.properties.limits;
            let demands = [
                (
                    Usage::UNIFORM_BUFFER,
                    limits.min_uniform_buffer_offset_alignment,
                ),
                (
                    Usage::STORAGE_BUFFER,
                    limits.min_storage_buffer_offset_alignment,
                ),
                (
                    Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER,
                    limits.min_texel_buffer_offset_alignment,
                ),
            ];
            let demands = demands
                .into_iter()
                .filter(|(usages, _)| usage.intersects(*usages));
            Ok(Self {
                allocator: allocator.clone(),
                usage,
                buffer_size,
                // Index and indirect buffers need 4.
                alignment: demands.fold(4, |strictest, (_, alignment)| strictest.max(alignment)),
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
        // SAFETY: the range is mapped, aligned, and handed out only once before `end_frame`, which
        // needs every slice gone. Any bytes are a valid `T`.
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
        self.allocator.call(|_| {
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
            self.recycle(&mut buffers)?;
            let buffer = self.idle_or_new_buffer(&mut buffers.idle, size)?;
            let cursor = Cursor {
                buffer: buffer.handle(),
                start: buffer.allocation_info().mapped,
                used: 0,
                size: buffer.size(),
            };
            self.close_buffer(&mut buffers);
            buffers.filling.push((buffer, 0));
            self.cursor.set(cursor);
            Ok(cursor)
        })
    }

    fn idle_or_new_buffer(&self, idle: &mut Vec<Buffer>, size: u64) -> Result<Buffer> {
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
        let placement = Placement::mapped_on_device()
            .alignment(MAX_TYPE_ALIGNMENT as u64)
            .name("(frame arena)");
        Buffer::new(&self.allocator, size, self.usage, placement)
    }

    fn close_buffer(&self, buffers: &mut Buffers) {
        if let Some((_, used)) = buffers.filling.last_mut() {
            *used = self.cursor.get().used;
        }
    }

    fn is_signalled(&self, fence: vk::Fence) -> Result<bool> {
        // SAFETY: the contract of `end_frame`, the only source of fences.
        let status = unsafe { self.allocator.device().get_fence_status(fence) };
        Ok(status.raw != vk::Result::NOT_READY
            && status.or_error("vkGetFenceStatus").map(|()| true)?)
    }

    fn recycle(&self, buffers: &mut Buffers) -> Result<()> {
        for position in (0..buffers.in_flight.len()).rev() {
            if self.is_signalled(buffers.in_flight[position].0)? {
                buffers.idle.extend(buffers.in_flight.remove(position).1);
            }
        }
        Ok(())
    }

    /// The bytes of all its buffers. It never shrinks; if it keeps growing, frames are not being
    /// ended or their fences never signal.
    pub fn capacity(&self) -> u64 {
        let buffers = self.buffers.borrow();
        let filling = buffers.filling.iter().map(|(buffer, _)| buffer);
        let in_flight = buffers.in_flight.iter().flat_map(|(_, frame)| frame);
        filling
            .chain(in_flight)
            .chain(&buffers.idle)
            .map(Buffer::size)
            .sum()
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
    /// `fence` must belong to the allocator's device, signal only when the GPU has finished with
    /// this frame, and not be reset before that. It must outlive the arena's use, and no other
    /// thread may reset or submit it during a call on the arena. The arena must not be dropped
    /// before the GPU has finished with this frame.
    pub unsafe fn end_frame(&mut self, fence: vk::Fence) -> Result<()> {
        self.allocator.call(|core| {
            ensure!(
                fence.0 != 0,
                "the fence is null; pass the one that the frame is submitted with"
            );
            ensure!(
                !self.is_signalled(fence)?,
                "the fence is still signalled from an earlier frame; reset it first"
            );
            let buffers = &mut *self.buffers.borrow_mut();
            self.close_buffer(buffers);
            let written = buffers.filling.iter().filter_map(|(buffer, used)| {
                let binding = buffer.view().lock().binding();
                needs_sync(binding.properties).then_some((binding.allocation, 0, *used))
            });
            let written: Vec<_> = written.collect();
            if !written.is_empty() {
                core.sync_all(written, HostSync::Flush)?;
            }

            // To have reset the fence, the caller must have seen its last frame finish.
            if let Some(position) = buffers
                .in_flight
                .iter()
                .position(|(known, _)| *known == fence)
            {
                buffers.idle.extend(buffers.in_flight.remove(position).1);
            }
            let frame: Vec<_> = mem::take(&mut buffers.filling)
                .into_iter()
                .map(|(buffer, _)| buffer)
                .collect();
            if !frame.is_empty() {
                buffers.in_flight.push((fence, frame));
            }
            self.cursor.set(NO_BUFFER);
            Ok(())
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
