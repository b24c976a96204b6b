//! The owned pool.

use super::{create::with_transfer_usage, image::check_plain, recipe::Shape, Placement};
use crate::{
    allocator::core::{Core, PoolOptions},
    Allocator, AllocatorPool, Result, Statistics,
};
use erupt::vk;
use std::{panic::Location, sync::Arc};

/// Blocks of one memory type, set apart for the resources [placed](Placement::pool) in it.
///
/// Most programs need none. A pool can reserve memory ahead, cap what a subsystem takes, keep its
/// fragmentation to itself, or serve as a stack or ring. Clones refer to the same pool, which is
/// freed after the last of them and of its resources.
///
/// ```
/// # use std::sync::Arc;
/// # use vma_erupt::{erupt::vk, Allocator, Buffer, Placement, Pool, Result};
/// fn first_mesh(allocator: &Arc<Allocator>) -> Result<Buffer> {
///     let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
///     let pool = Pool::for_buffers(allocator, usage, Placement::gpu_only())
///         .block_size(64 << 20)
///         .max_blocks(4)
///         .name("meshes")
///         .build()?;
///     Buffer::new(allocator, 4096, usage, Placement::gpu_only().pool(&pool))
/// }
/// ```
#[derive(Debug, Clone)]
pub struct Pool(Arc<Owner>);

#[derive(Debug)]
struct Owner {
    allocator: Arc<Allocator>,
    handle: AllocatorPool,
}

impl Pool {
    /// Starts a pool of the memory type that such buffers would get.
    pub fn for_buffers(
        allocator: &Arc<Allocator>,
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> PoolBuilder {
        let sample = vk::BufferCreateInfo {
            size: 1,
            usage,
            ..Default::default()
        };
        PoolBuilder::new(allocator, Shape::Buffer(sample), &placement.into())
    }

    /// Starts a pool of the memory type that images like `sample` would get.
    pub fn for_images(
        allocator: &Arc<Allocator>,
        sample: &vk::ImageCreateInfo,
        placement: impl Into<Placement>,
    ) -> PoolBuilder {
        PoolBuilder::new(allocator, Shape::Image(*sample), &placement.into())
    }

    pub(super) fn create(
        core: &Core,
        allocator: &Arc<Allocator>,
        options: PoolOptions,
    ) -> Result<Self> {
        Ok(Self(Arc::new(Owner {
            handle: core.with_room(true, || core.create_pool(options.clone()))?,
            allocator: allocator.clone(),
        })))
    }

    pub(crate) fn handle(&self) -> &AllocatorPool {
        &self.0.handle
    }

    /// Names it in reports and errors.
    pub fn set_name(&self, name: impl Into<String>) {
        let name = name.into();
        self.0
            .allocator
            .call_or_log("set_name", |core| core.set_pool_name(self.handle(), name));
    }

    /// The sums over its blocks.
    pub fn statistics(&self) -> Result<Statistics> {
        self.0
            .allocator
            .call(|core| core.pool_statistics(self.handle()))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.allocator.destroy_pool(&self.handle);
    }
}

/// The options of a [`Pool`].
#[derive(Debug)]
#[must_use]
pub struct PoolBuilder {
    allocator: Arc<Allocator>,
    /// An error waits here for `build`.
    memory_type: Result<u32>,
    options: PoolOptions,
}

impl PoolBuilder {
    fn new(allocator: &Arc<Allocator>, sample: Shape, placement: &Placement) -> Self {
        let memory_type = allocator.call(|core| {
            let request = placement.request(Location::caller())?;
            // SAFETY: the buffer info has no pointers, and the image info is checked for them.
            let type_bits = unsafe {
                match with_transfer_usage(sample, placement.is_movable()) {
                    Shape::Buffer(info) => core.device.buffer_type_bits(&info),
                    Shape::Image(info) => {
                        check_plain(&info).and_then(|()| core.device.image_type_bits(&info))
                    }
                }
            };
            core.find_memory_type(type_bits?, &request)
        });
        let options = PoolOptions {
            priority: placement.priority,
            min_alignment: placement.alignment,
            ..PoolOptions::new(0)
        };
        Self {
            allocator: allocator.clone(),
            memory_type,
            options,
        }
    }

    /// Names the pool in reports and errors.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// Makes every block this large. Nothing larger, and nothing dedicated, then fits in the pool.
    pub fn block_size(mut self, bytes: u64) -> Self {
        self.options.block_size = bytes;
        self
    }

    /// Allocates this many blocks at once, and keeps them.
    pub fn min_blocks(mut self, count: usize) -> Self {
        self.options.min_blocks = count;
        self
    }

    /// Fails allocations rather than have more blocks than this; 0 means no limit. With a limit,
    /// all blocks have one size, as with [`block_size`](Self::block_size).
    pub fn max_blocks(mut self, count: usize) -> Self {
        self.options.max_blocks = count;
        self
    }

    /// Places each resource after the one before, and reuses space only at the ends. With one
    /// block this serves as a stack, a ring, or with [`Placement::upper_address`] a double stack.
    /// All its blocks have one size, and it is never defragmented.
    pub fn linear(mut self) -> Self {
        self.options.linear = true;
        self
    }

    /// Creates the pool, with the [priority](Placement::priority) and the
    /// [alignment](Placement::alignment) of the placement that it was started from.
    pub fn build(self) -> Result<Pool> {
        let options = PoolOptions {
            memory_type: self.memory_type?,
            ..self.options
        };
        self.allocator
            .call(|core| Pool::create(core, &self.allocator, options))
    }
}
