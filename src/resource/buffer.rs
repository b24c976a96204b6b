//! The owned buffer.

use super::{
    create::{create, BUFFER_TRANSFER},
    owned::Owned,
    plain::Plain,
    recipe::Shape,
    view::View,
    Mapped, Placement,
};
use crate::{allocator::device::Resource, error::ensure, AllocationInfo, Allocator, Result};
use bytemuck::Pod;
use erupt::vk;
use std::{fmt, ops::RangeBounds, panic::Location, sync::Arc};

/// A Vulkan buffer with its memory. Dropping it frees both.
///
/// What a [`Transfer`](crate::Transfer) still uses is freed once that is done, and host access
/// waits for it. With [`Frames`](crate::Frames), a drop also waits for the frames in flight. For
/// other GPU work of your own, keep the buffer and leave its bytes alone until that has finished, or
/// let [`Transfer::hold`](crate::Transfer::hold) see to it.
///
/// Offsets and ranges are in bytes. Memory that was never written holds unspecified bytes, perhaps
/// those of an earlier allocation; reading them is safe, since any bytes are a valid [`Pod`].
///
/// ```
/// # use std::sync::Arc;
/// # use vma_erupt::{erupt::vk, Allocator, Buffer, Placement, Result};
/// fn camera(allocator: &Arc<Allocator>, matrix: [f32; 16]) -> Result<Buffer> {
///     let usage = vk::BufferUsageFlags::UNIFORM_BUFFER;
///     Buffer::from_data(allocator, &matrix, usage, Placement::mapped_on_device())
/// }
/// ```
pub struct Buffer {
    pub(super) owned: Owned,
}

impl Buffer {
    /// Creates a buffer of `size` bytes. Both transfer usages are added, so `usage` may be empty.
    #[inline]
    #[track_caller]
    pub fn new(
        allocator: &Arc<Allocator>,
        size: u64,
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let info = vk::BufferCreateInfo {
            size,
            usage,
            ..Default::default()
        };
        // SAFETY: the info has no pointers.
        unsafe { Self::create(allocator, &info, placement.into(), Location::caller()) }
    }

    /// Like [`new`](Self::new), for a buffer with flags, concurrent sharing or a `p_next` chain.
    ///
    /// # Safety
    ///
    /// The pointers in `info`, and what they point to, must be valid for `vkCreateBuffer`.
    #[track_caller]
    pub unsafe fn from_info(
        allocator: &Arc<Allocator>,
        info: &vk::BufferCreateInfo,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        // SAFETY: the caller's contract.
        unsafe { Self::create(allocator, info, placement.into(), Location::caller()) }
    }

    /// Creates a buffer that holds exactly `data`, in memory that the host can map. For any other
    /// there is [`Transfer::create_buffer`](crate::Transfer::create_buffer).
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new) and [`write`](Self::write).
    #[track_caller]
    pub fn from_data<T: Pod>(
        allocator: &Arc<Allocator>,
        data: &[T],
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let placement = placement.into();
        allocator.call(|_| {
            ensure!(
                placement.is_always_mappable(),
                "the placement is not mappable on every GPU; use Transfer::create_buffer, or \
                 Placement::staging, readback, mapped_on_device or mapped_on_host"
            );
            Ok(())
        })?;
        let mut buffer = Self::new(allocator, size_of_val(data) as u64, usage, placement)?;
        buffer.write(0, data).map(|()| buffer)
    }

    /// # Safety
    ///
    /// As for [`Self::from_info`].
    #[inline(always)]
    pub(super) unsafe fn create(
        allocator: &Arc<Allocator>,
        info: &vk::BufferCreateInfo,
        placement: Placement,
        caller: &'static Location<'static>,
    ) -> Result<Self> {
        let (size, usage) = (info.size, info.usage);
        let has_pointers =
            !info.p_next.is_null() || info.sharing_mode != vk::SharingMode::EXCLUSIVE;
        if has_pointers || !Plain::suits(allocator, &placement, size, usage.bits()) {
            // SAFETY: the caller's contract.
            let owned = unsafe { create(allocator, Shape::Buffer(*info), placement, caller) }?;
            return Ok(Self { owned });
        }
        let info = vk::BufferCreateInfo {
            usage: usage | BUFFER_TRANSFER,
            ..*info
        };
        // SAFETY: the info has no pointers that Vulkan would follow, and the buffer is new.
        let plain = unsafe {
            Plain::new(
                allocator,
                &placement,
                size,
                caller,
                #[inline(always)]
                |device| {
                    let (buffer, needs) = device.create_buffer(&info)?;
                    Ok((Resource::Buffer(buffer), needs))
                },
            )
        }?;
        Ok(Self {
            owned: Owned::Plain(plain),
        })
    }

    /// The Vulkan handle. It changes only when a [`movable`](Placement::movable) buffer is moved.
    #[inline]
    pub fn handle(&self) -> vk::Buffer {
        vk::Buffer(self.owned.handle())
    }

    /// The size that it was created with, in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.owned.size()
    }

    /// Where its memory is, and of what type. For an alias this is the whole shared allocation.
    pub fn allocation_info(&self) -> AllocationInfo {
        self.owned.info()
    }

    /// Names its memory in reports and in the log of leaks.
    pub fn set_name(&self, name: impl Into<String>) {
        self.owned.set_name(name.into());
    }

    /// Whether [`read`](Self::read), [`write`](Self::write) and [`map`](Self::map) are allowed.
    /// The placement decides; only with [`Placement::dynamic`] does it depend on the GPU.
    pub fn is_mappable(&self) -> bool {
        self.view().is_mappable()
    }

    /// The address that shaders reach it by. It changes if the buffer is moved.
    ///
    /// # Errors
    ///
    /// If its usage lacks `SHADER_DEVICE_ADDRESS`.
    pub fn device_address(&self) -> Result<vk::DeviceAddress> {
        self.view().call(|core| {
            ensure!(
                self.owned.usage() & vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS.bits() != 0,
                "the buffer's usage lacks SHADER_DEVICE_ADDRESS"
            );
            let loader = &core.device.loader;
            let core_function = loader
                .get_buffer_device_address
                .filter(|_| core.device.version >= vk::API_VERSION_1_2);
            let function = core_function.or(loader.get_buffer_device_address_khr);
            let function = crate::allocator::routing::loaded(function, "vkGetBufferDeviceAddress")?;
            let info = vk::BufferDeviceAddressInfo {
                buffer: self.handle(),
                ..Default::default()
            };
            // SAFETY: the buffer is live, bound, and has the usage.
            Ok(unsafe { function(loader.handle, &info) })
        })
    }

    /// The placement for a resource that shares this one's memory, from `offset` bytes into the
    /// allocation. The first resource must be [`aliasable`](Placement::aliasable).
    ///
    /// The memory lives until the last of them is dropped. Buffers see each other's bytes; writing
    /// through any alias leaves an image on the same bytes undefined. If your own commands wrote
    /// them, say so with [`Image::discard`](crate::Image::discard).
    pub fn alias(&self, offset: u64) -> Placement {
        Placement::alias(self.owned.memory_to_alias(), offset)
    }

    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        View::whole(&self.owned, self.size())
    }

    /// Copies `data` in at `offset`, and flushes it.
    ///
    /// # Errors
    ///
    /// If the buffer is not [mappable](Self::is_mappable), the data does not fit, `offset` is not
    /// aligned for `T`, a `Transfer` has copies for it that are not submitted yet, or an open frame
    /// has declared a use of it.
    pub fn write<T: Pod>(&mut self, offset: u64, data: &[T]) -> Result<()> {
        self.view().write(offset, data)
    }

    /// Invalidates a range, and copies it out. It fails as [`write`](Self::write) does.
    pub fn read<T: Pod>(&self, range: impl RangeBounds<u64>) -> Result<Vec<T>> {
        self.view().read(range)
    }

    /// Invalidates a range, and lends it as a slice that flushes itself when dropped. It fails as
    /// [`write`](Self::write) does.
    ///
    /// ```
    /// # use vma_erupt::{Buffer, Result};
    /// fn clear(buffer: &mut Buffer) -> Result<()> {
    ///     buffer.map::<u32>(..)?.fill(0);
    ///     Ok(())
    /// }
    /// ```
    ///
    /// The guard cannot outlive the buffer:
    ///
    /// ```compile_fail,E0505
    /// # use vma_erupt::{Buffer, Result};
    /// fn outlive(mut buffer: Buffer) -> Result<u32> {
    ///     let guard = buffer.map::<u32>(..)?;
    ///     drop(buffer);
    ///     Ok(guard[0])
    /// }
    /// ```
    ///
    /// Nor can there be two. Through an alias, a second is refused at run time.
    ///
    /// ```compile_fail,E0499
    /// # use vma_erupt::{Buffer, Result};
    /// fn twice(mut buffer: Buffer) -> Result<u32> {
    ///     let first = buffer.map::<u32>(..)?;
    ///     let second = buffer.map::<u32>(..)?;
    ///     Ok(first[0] + second[0])
    /// }
    /// ```
    pub fn map<T: Pod>(&mut self, range: impl RangeBounds<u64>) -> Result<Mapped<'_, T>> {
        self.view().map(range)
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer")
            .field("handle", &self.handle())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
