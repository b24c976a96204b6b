//! The pool that slices come from, and how it grows.

use super::{
    shared::{PoolBuffer, Shared},
    space::{Request, Space},
    BufferSlice,
};
use crate::{
    allocator::{
        core::{needs_sync, Core, QuickLock},
        device::Device,
        slice_pools::SliceSource,
    },
    error::ensure,
    resource::{
        create::with_transfer_usage,
        recipe::{Recipe, Shape},
    },
    util::{align_up, lock},
    Allocator, Buffer, Placement, Result, Statistics,
};
use erupt::vk::{self, BufferUsageFlags as Usage};
use std::{
    fmt,
    panic::Location,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Mutex,
    },
};

/// Cuts a few large buffers into many [`BufferSlice`]s, such as meshes and uniform blocks.
///
/// A slice takes no Vulkan object and no driver call, and draws that share a buffer need no rebind.
/// The pool grows and shrinks by whole buffers. Clones refer to the same pool, which any thread may
/// use, and which is freed after the last of them and of its slices.
/// [Slices](crate::guide::slices) has the details.
///
/// ```
/// # use std::sync::Arc;
/// # use vma_erupt::{erupt::vk, Allocator, BufferSlice, Placement, Result, SlicePool};
/// fn first_material(allocator: &Arc<Allocator>) -> Result<BufferSlice> {
///     let usage = vk::BufferUsageFlags::UNIFORM_BUFFER;
///     let pool = SlicePool::new(allocator, 1 << 20, usage, Placement::mapped_on_device())?;
///     let mut colour = pool.allocate(16)?;
///     colour.write(0, &[1.0f32, 0.5, 0.0, 1.0])?;
///     Ok(colour)
/// }
/// ```
#[derive(Clone)]
pub struct SlicePool(Arc<Open>);

/// A pool that slices can still be taken from.
struct Open(Arc<Shared>);

impl Drop for Open {
    fn drop(&mut self) {
        let unneeded = self.0.space.lock().close();
        drop(unneeded);
    }
}

/// What every offset in a pool with this usage is a multiple of.
fn alignment_for(device: &Device, usage: Usage) -> u64 {
    // Any buffer may come to lie in such memory, where a flush must not reach into a neighbour.
    let has_atoms = (device.memory_types().iter()).any(|one| needs_sync(one.property_flags));
    let demands = [
        // Enough for every scalar and vector, for the host and through a device address.
        (true, 16),
        (has_atoms, device.properties.limits.non_coherent_atom_size),
        // The most that Vulkan lets `shaderGroupBaseAlignment` be.
        (usage.contains(Usage::SHADER_BINDING_TABLE_KHR), 64),
        (
            usage.contains(Usage::ACCELERATION_STRUCTURE_STORAGE_KHR),
            256,
        ),
    ];
    let demands = demands.into_iter().filter(|&(applies, _)| applies);
    demands.fold(device.offset_alignment(usage), |strictest, (_, next)| {
        strictest.max(next)
    })
}

impl SlicePool {
    /// Creates an empty pool that grows by buffers of `buffer_size` bytes. Both transfer usages are
    /// added, as for a [`Buffer`].
    ///
    /// # Errors
    ///
    /// If such a buffer would be refused, or the placement is movable, aliasable, an alias, or
    /// for shared memory.
    pub fn new(
        allocator: &Arc<Allocator>,
        buffer_size: u64,
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let info = vk::BufferCreateInfo {
            size: buffer_size,
            usage,
            ..Default::default()
        };
        // SAFETY: the info has no pointers.
        unsafe { Self::from_info(allocator, &info, placement) }
    }

    /// Like [`new`](Self::new), for buffers with flags or concurrent sharing. A `p_next` chain is
    /// refused, since it could not be kept for the buffers to come.
    ///
    /// # Safety
    ///
    /// The flags and the list of queue families in `info` must be valid for `vkCreateBuffer`.
    pub unsafe fn from_info(
        allocator: &Arc<Allocator>,
        info: &vk::BufferCreateInfo,
        placement: impl Into<Placement>,
    ) -> Result<Self> {
        let placement = placement.into();
        allocator.call(|core| {
            let shape = with_transfer_usage(Shape::Buffer(*info), false);
            // SAFETY: the caller's contract.
            let (recipe, p_next) = unsafe { Recipe::new(shape) };
            ensure!(
                p_next.is_null(),
                "the buffers of a SlicePool cannot have a p_next chain"
            );
            let usage = info.usage | Usage::TRANSFER_SRC;
            (core.device).check_buffer(&vk::BufferCreateInfo { usage, ..*info })?;
            let placement = placement.for_slices()?;
            placement.request(Location::caller())?;
            let alignment = alignment_for(&core.device, info.usage).max(placement.alignment);
            ensure!(
                alignment <= info.size,
                "the buffer size is {}, but each slice takes at least its alignment of {alignment}",
                info.size
            );
            let buffer_size = info.size & !(alignment - 1);
            let shared = Arc::new(Shared {
                space: QuickLock::new(Space::new(alignment, buffer_size)),
                growing: Mutex::default(),
                allocator: allocator.clone(),
                recipe,
                // So that a slice's address, on the host and on the device, is aligned too.
                placement: placement.alignment(alignment),
                buffer_size,
                alignment,
            });
            core.slice_pools.add(Arc::downgrade(&shared) as _);
            Ok(Self(Arc::new(Open(shared))))
        })
    }

    #[inline]
    fn shared(&self) -> &Arc<Shared> {
        &self.0 .0
    }

    /// What the offset of every slice is a multiple of: at least 16, and all that the usage, the
    /// device's non-coherent memory and [`Placement::alignment`] demand.
    pub fn alignment(&self) -> u64 {
        self.shared().alignment
    }

    /// Takes a slice of `size` bytes, whose contents are unspecified. One that is larger than the
    /// pool's buffers gets a buffer to itself.
    ///
    /// # Errors
    ///
    /// If `size` is 0, or there is no room in the pool and no memory to grow by.
    #[inline]
    #[track_caller]
    pub fn allocate(&self, size: u64) -> Result<BufferSlice> {
        self.take(size, self.shared().alignment, Location::caller())
    }

    /// Like [`allocate`](Self::allocate), at an offset that is also a multiple of `stride`, which
    /// need not be a power of two. With the size of a vertex, `offset() / stride` is the
    /// `vertexOffset` of a draw that binds the whole buffer.
    #[track_caller]
    pub fn allocate_aligned(&self, size: u64, stride: u64) -> Result<BufferSlice> {
        let Shared {
            alignment,
            buffer_size,
            ..
        } = **self.shared();
        let shared_bits = stride.trailing_zeros().min(alignment.trailing_zeros());
        let multiple = self.shared().allocator.call(|_| {
            ensure!(
                (1..=buffer_size).contains(&stride),
                "the stride is {stride}; it must be from 1 to the pool's buffer size, {buffer_size}"
            );
            Ok((stride >> shared_bits).saturating_mul(alignment))
        })?;
        self.take(size, multiple, Location::caller())
    }

    #[inline]
    fn take(
        &self,
        size: u64,
        alignment: u64,
        caller: &'static Location<'static>,
    ) -> Result<BufferSlice> {
        self.shared().allocator.call(|core| {
            ensure!(
                size > 0,
                "a slice of 0 bytes was asked for; Vulkan cannot bind an empty range"
            );
            if size > core.device.max_allocation_size {
                return Err(core.device.too_large(size));
            }
            let request = Request { size, alignment };
            match self.in_existing_buffer(request) {
                Some(slice) => Ok(slice),
                None => self.grow(core, request, caller),
            }
        })
    }

    #[inline]
    fn in_existing_buffer(&self, request: Request) -> Option<BufferSlice> {
        let mut space = self.shared().space.lock();
        let place = space.take(request)?;
        Some(BufferSlice::new(place, request.size))
    }

    /// Prefers a place that finished work has left, then a buffer of the usual size, then a smaller
    /// one, and only then waits for the GPU.
    #[cold]
    fn grow(
        &self,
        core: &Core,
        request: Request,
        caller: &'static Location<'static>,
    ) -> Result<BufferSlice> {
        core.timelines.collect();
        let least = align_up(request.size, self.shared().alignment);
        core.with_room(self.shared().placement.may_wait(), || {
            // Not held during a wait, which may be for a frame that needs the pool in order to end.
            let _growing = lock(&self.shared().growing);
            let mut size = self.shared().buffer_size.max(least);
            loop {
                if let Some(slice) = self.in_existing_buffer(request) {
                    return Ok(slice);
                }
                match self.new_buffer(core, size, caller) {
                    Ok(buffer) => {
                        let mut space = self.shared().space.lock();
                        let place = space.grow(buffer, size, request);
                        return Ok(BufferSlice::new(place, request.size));
                    }
                    Err(error) if error.is_lack_of_room() && size > least => {
                        size = align_up(size / 2, self.shared().alignment).max(least);
                    }
                    Err(error) => return Err(error),
                }
            }
        })
    }

    fn new_buffer(
        &self,
        core: &Core,
        size: u64,
        caller: &'static Location<'static>,
    ) -> Result<Arc<PoolBuffer>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let Shared {
            allocator, recipe, ..
        } = &**self.shared();
        let info = recipe.buffer_info(size);
        let placement = self.shared().placement.clone().without_waiting();
        // SAFETY: the info's one pointer leads into `recipe`, and the contract of `from_info`.
        let buffer = unsafe { Buffer::create(allocator, &info, placement, caller) }?;
        // Frames keep the slices, and the last slice keeps the buffer.
        buffer.view().lock().tracking().is_internal = true;
        let address = recipe.has_device_address().then(|| buffer.device_address());
        Ok(Arc::new(PoolBuffer {
            address: address.transpose()?,
            pool: self.shared().clone(),
            id: NEXT_ID.fetch_add(1, Relaxed),
            heap: core.device.heap_of(buffer.allocation_info().memory_type),
            buffer,
        }))
    }

    /// The [`buffer_id`](BufferSlice::buffer_id) of each buffer that it has now. What you keep for
    /// any other can go.
    pub fn buffer_ids(&self) -> Vec<u64> {
        let space = self.shared().space.lock();
        space.buffers().map(|buffer| buffer.id).collect()
    }

    /// How it is used: its buffers count as blocks, and its slices as allocations. A dropped slice
    /// counts until the GPU is done with it.
    pub fn statistics(&self) -> Statistics {
        let mut sums = Statistics::default();
        for buffer in self.shared().buffers() {
            let slices = buffer.slices.iter().map(|slice| (slice.offset, slice.size));
            sums.add(&Statistics::of_block(buffer.size, slices));
        }
        sums
    }
}

impl fmt::Debug for SlicePool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlicePool")
            .field("buffer_size", &self.shared().buffer_size)
            .field("alignment", &self.shared().alignment)
            .finish_non_exhaustive()
    }
}
