//! Creating and destroying custom pools.

use super::{
    blocks::{empty::Reserve, list::ListRules, store::MemoryPool},
    growth::{Order, Setback},
    heaps::Reach,
    policy::{Sizing, LARGEST_DIVISIBLE},
    state::{pool_was_destroyed, Core},
    vma::ExternalChain,
};
use crate::{
    allocator::{
        checks::{check_alignment, check_priority},
        device::Tiling,
        flags::AllocatorCreateFlags,
        handles::AllocatorPool,
    },
    error::ensure,
    util::{lock, Bytes},
    Error, Result,
};
use erupt::vk;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug, Clone)]
pub(crate) struct PoolOptions {
    pub memory_type: u32,
    pub name: Option<String>,
    /// 0 lets the allocator choose.
    pub block_size: u64,
    pub min_blocks: usize,
    /// 0 for no limit.
    pub max_blocks: usize,
    /// With a `block_size` of 0, dedicated memory may get past `max_blocks` and `linear`.
    pub may_overflow: bool,
    pub linear: bool,
    pub ignore_granularity: bool,
    pub priority: f32,
    pub min_alignment: u64,
    pub external: Option<ExternalChain>,
}

impl PoolOptions {
    pub fn new(memory_type: u32) -> Self {
        Self {
            memory_type,
            name: None,
            block_size: 0,
            min_blocks: 0,
            max_blocks: 0,
            may_overflow: false,
            linear: false,
            ignore_granularity: false,
            priority: 0.5,
            min_alignment: 1,
            external: None,
        }
    }
}

impl Core {
    pub fn create_pool(&self, options: PoolOptions) -> Result<AllocatorPool> {
        let properties = self.device.memory_type(options.memory_type)?.property_flags;
        ensure!(
            !properties.contains(vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD)
                || (self.device.flags).contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY),
            "memory type {} is DEVICE_COHERENT_AMD; enable the deviceCoherentMemory feature and tell \
             the allocator so",
            options.memory_type
        );
        ensure!(
            options.max_blocks == 0 || options.min_blocks <= options.max_blocks,
            "the pool's min_block_count {} exceeds its max_block_count {}",
            options.min_blocks,
            options.max_blocks
        );
        check_priority(options.priority)?;
        check_alignment("the pool's minimum alignment", options.min_alignment)?;
        if options.block_size > self.device.max_allocation_size.min(LARGEST_DIVISIBLE) {
            return Err(self.device.too_large(options.block_size));
        }

        let block_size = match options.block_size {
            0 => self.store.preferred_block_size(options.memory_type),
            chosen => chosen,
        };
        // Dedicated memory would get past a limit on blocks, and out of the linear order.
        let is_fixed = options.block_size != 0 || options.max_blocks != 0 || options.linear;
        let (id, default) = (
            self.store.next_pool_id(),
            self.store.default_pool(options.memory_type).rules,
        );
        let mut pool = MemoryPool::new(ListRules {
            pool: Some(id),
            sizing: if is_fixed {
                Sizing::fixed(block_size)
            } else {
                default.sizing
            },
            reserve: Reserve {
                count: options.min_blocks,
                size: block_size * u64::from(options.min_blocks > 0),
            },
            max_blocks: options.max_blocks.wrapping_sub(1).saturating_add(1),
            overflows: is_fixed && options.block_size == 0 && options.may_overflow,
            is_linear: options.linear,
            page: if options.ignore_granularity {
                1
            } else {
                default.page
            },
            min_alignment: default.min_alignment.max(options.min_alignment),
            ..default
        });
        (pool.priority, pool.external) = (Some(options.priority), options.external);
        *lock(&pool.name) = options.name;

        self.reserve_blocks(&pool, block_size).map_err(|setback| {
            let heap = self.device.heap_of(options.memory_type);
            setback.driver_error().unwrap_or_else(|| {
                let code = match setback {
                    Setback::NoObjects => vk::Result::ERROR_TOO_MANY_OBJECTS,
                    _ => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
                };
                Error::vulkan(code).context(format_args!(
                    "no room for a pool of {} blocks of {} in heap {heap} of {}",
                    options.min_blocks,
                    Bytes(block_size),
                    Bytes(self.device.heaps()[heap].size)
                ))
            })
        })?;
        self.store.add_pool(id, pool);
        Ok(self.table.pool_handle(id))
    }

    /// Gives a new pool its minimum of blocks.
    fn reserve_blocks(&self, pool: &MemoryPool, size: u64) -> std::result::Result<(), Setback> {
        let heap = self.device.heaps()[self.device.heap_of(pool.rules.memory_type)];
        if size.saturating_mul(pool.rules.reserve.count as u64) > heap.size {
            return Err(Setback::NoRoom);
        }
        let mut footprint = pool.footprint(size, 1, Tiling::Unknown);
        footprint.size = size;
        let order = Order {
            pool,
            footprint,
            step: Some(size),
            tied_to: None,
            priority: 0.5,
            is_mapped: false,
            reach: Reach::LAST,
        };
        for _ in 0..pool.rules.reserve.count {
            // SAFETY: no resource is named.
            let new_block = |reach| unsafe { self.new_block(Order { reach, ..order }) };
            let block = new_block(Reach::LAST).or_else(|setback| {
                match setback == Setback::NoRoom && self.may_overcommit(pool) {
                    true => new_block(Reach::BEYOND),
                    false => Err(setback),
                }
            })?;
            pool.list().add_shared(block);
        }
        Ok(())
    }

    pub fn destroy_pool(&self, handle: &AllocatorPool) -> Result<()> {
        let (pool, mut retired) = (self.pool(handle)?, self.store.retired());
        let mut list = pool.list();
        if pool.is_destroyed.load(Relaxed) {
            return Err(pool_was_destroyed(handle));
        }
        if list.retire_all(&mut retired) {
            pool.is_destroyed.store(true, Relaxed);
            drop(list);
            self.store.remove_pool(handle.id);
            return Ok(());
        }
        drop(list);
        let live: usize = (self.table.each())
            .map(|shard| {
                let slots = shard.live_slots();
                slots
                    .filter(|(_, slot)| slot.block().pool == Some(handle.id))
                    .count()
            })
            .sum();
        Err(Error::refused(format_args!(
            "{handle:?} still has {live} allocations; free them first. It is kept until then, or \
             until the allocator is destroyed"
        )))
    }

    pub fn check_pool(&self, pool: &AllocatorPool) -> Result<()> {
        self.pool(pool).map(drop)
    }

    #[cfg(unix)]
    pub fn pool_has_allocated(&self, pool: &AllocatorPool) -> bool {
        self.pool(pool)
            .is_ok_and(|pool| pool.has_allocated.load(Relaxed))
    }

    pub fn set_pool_name(&self, pool: &AllocatorPool, name: String) -> Result<()> {
        *lock(&self.pool(pool)?.name) = Some(name);
        Ok(())
    }
}
