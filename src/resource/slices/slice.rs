//! The owned range of a shared buffer.

use super::{shared::PoolBuffer, space::Place};
use crate::{
    allocator::{garbage::Garbage, slice_pools::SliceKey},
    error::refuse,
    resource::{
        tracking::Tracking,
        view::{Part, View},
    },
    Mapped, Result,
};
use bytemuck::Pod;
use erupt::vk;
use std::{fmt, ops::RangeBounds, ptr::NonNull};

/// A range of one of a [`SlicePool`](crate::SlicePool)'s buffers. Dropping it gives the range back.
///
/// It follows the rules of a [`Buffer`](crate::Buffer) by itself: a drop waits for transfers and
/// [frames](crate::Frames), and host access waits for the work on this slice and not on its
/// neighbours. The offsets and ranges that its methods take count from its own first byte.
pub struct BufferSlice {
    /// The pool keeps a buffer for as long as any slice is in it.
    buffer: NonNull<PoolBuffer>,
    size: u64,
    key: SliceKey,
    part: Part,
}

// SAFETY: the pointer stands for a `&PoolBuffer`, which any thread may have.
unsafe impl Send for BufferSlice {}
// SAFETY: as for `Send`.
unsafe impl Sync for BufferSlice {}

impl BufferSlice {
    /// `place` was just taken, for `size` bytes.
    #[inline]
    pub(super) fn new(place: Place<'_, PoolBuffer>, size: u64) -> Self {
        Self {
            buffer: NonNull::from(&**place.buffer),
            size,
            key: place.key,
            part: Part::new(place.offset),
        }
    }

    #[inline]
    fn shared(&self) -> &PoolBuffer {
        // SAFETY: this slice's place is taken until it is dropped.
        unsafe { self.buffer.as_ref() }
    }

    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        self.shared().buffer.view().part(&self.part, self.size)
    }

    /// The buffer that it is in, which never changes. Bind it with [`offset`](Self::offset).
    #[inline]
    pub fn buffer(&self) -> vk::Buffer {
        self.shared().buffer.handle()
    }

    /// A number for that buffer which no other ever has, to key descriptor sets by. The handle is
    /// no such key: after the pool has shrunk, the driver may give it to a new buffer.
    #[inline]
    pub fn buffer_id(&self) -> u64 {
        self.shared().id
    }

    /// Where it starts in its buffer, in bytes.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.part.offset
    }

    /// The size that was asked for, in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The address that shaders reach its first byte by.
    ///
    /// # Errors
    ///
    /// If the pool's usage lacks `SHADER_DEVICE_ADDRESS`.
    #[inline]
    pub fn device_address(&self) -> Result<vk::DeviceAddress> {
        match self.shared().address {
            Some(address) => Ok(address + self.offset()),
            None => (self.view()).call(|_| refuse!("the pool's usage lacks SHADER_DEVICE_ADDRESS")),
        }
    }

    /// Names it in reports.
    pub fn set_name(&self, name: impl Into<String>) {
        let name = name.into();
        self.shared().pool.space.lock().set_name(self.key, name);
    }

    /// Whether [`read`](Self::read), [`write`](Self::write) and [`map`](Self::map) are allowed, as
    /// for [`Buffer::is_mappable`](crate::Buffer::is_mappable).
    pub fn is_mappable(&self) -> bool {
        self.view().is_mappable()
    }

    /// Like [`Buffer::write`](crate::Buffer::write).
    pub fn write<T: Pod>(&mut self, offset: u64, data: &[T]) -> Result<()> {
        self.view().write(offset, data)
    }

    /// Like [`Buffer::read`](crate::Buffer::read).
    pub fn read<T: Pod>(&self, range: impl RangeBounds<u64>) -> Result<Vec<T>> {
        self.view().read(range)
    }

    /// Like [`Buffer::map`](crate::Buffer::map). Other slices can be mapped at the same time.
    pub fn map<T: Pod>(&mut self, range: impl RangeBounds<u64>) -> Result<Mapped<'_, T>> {
        self.view().map(range)
    }
}

impl Drop for BufferSlice {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: as in `shared`. Neither is touched once the place is given back and the lock
        // released, from when another thread may free them.
        let pool = unsafe { &self.buffer.as_ref().pool };
        let tracking = self.part.tracking().unwrap_or(Tracking::unused());
        if tracking.may_be_in_use(&pool.allocator) {
            // The garbage may be freed at once, and the pool with it.
            let allocator = pool.allocator.clone();
            tracking.drop_when_unused(&allocator, Garbage::Slice(pool.clone(), self.key));
        } else {
            let unneeded = pool.space.lock().free(self.key);
            drop(unneeded);
        }
    }
}

impl fmt::Debug for BufferSlice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferSlice")
            .field("buffer", &self.buffer())
            .field("offset", &self.offset())
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}
