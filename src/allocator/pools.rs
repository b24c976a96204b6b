//! Custom pools by handle.

use super::{
    core::PoolOptions, Allocator, AllocatorPool, AllocatorPoolCreateFlags as Flags,
    AllocatorPoolCreateInfo,
};
use crate::{error::ensure, Result};

impl PoolOptions {
    pub(crate) fn from_info(pool_info: &AllocatorPoolCreateInfo) -> Result<Self> {
        let flags = pool_info.flags;
        ensure!(
            Flags::all().contains(flags),
            "the pool's flags {:#x} hold bits that this crate does not know",
            flags.bits()
        );
        ensure!(
            !flags.contains(Flags::ALGORITHM_MASK),
            "the pool's flags name both LINEAR_ALGORITHM and BUDDY_ALGORITHM; choose one"
        );
        Ok(Self {
            block_size: pool_info.block_size as u64,
            min_blocks: pool_info.min_block_count,
            max_blocks: pool_info.max_block_count,
            linear: flags.contains(Flags::LINEAR_ALGORITHM),
            ignore_granularity: flags.contains(Flags::IGNORE_BUFFER_IMAGE_GRANULARITY),
            ..Self::new(pool_info.memory_type_index)
        })
    }
}

impl Allocator {
    /// Creates a pool: blocks of one memory type, set apart for the allocations that name it.
    /// [`Pool`](crate::Pool) is the form that frees itself.
    pub fn create_pool(&self, pool_info: &AllocatorPoolCreateInfo) -> Result<AllocatorPool> {
        self.call(|core| {
            let options = PoolOptions::from_info(pool_info)?;
            core.with_room(true, || core.create_pool(options.clone()))
        })
    }

    /// Frees an empty pool and its blocks. A null pool is ignored, and one that still has
    /// allocations is refused and stays usable.
    pub fn destroy_pool(&self, pool: &AllocatorPool) {
        if !pool.is_null() {
            self.call_or_log("destroy_pool", |core| core.destroy_pool(pool));
        }
    }

    /// Checks the guard bytes in one pool, like [`check_corruption`](Self::check_corruption).
    pub fn check_pool_corruption(&self, pool: &AllocatorPool) -> Result<()> {
        self.call(|core| core.check_pool_corruption(pool))
    }
}
