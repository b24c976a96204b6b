//! All the lists of blocks: one for each memory type, and one for each custom pool.

use super::{
    block::{Block, Region},
    empty::Reserve,
    footprint::Footprint,
    list::{BlockList, ListRules, FIRST_EVICTABLE_POOL},
    retired::Retired,
};
use crate::{
    allocator::{
        core::{
            driver::Driver,
            heaps::Heaps,
            policy::{preferred_block_size, Sizing},
            quick_lock::{QuickGuard, QuickLock},
            vma::ExternalChain,
        },
        device::{Device, Tiling},
    },
    util::lock,
};
use erupt::vk;
use std::{
    collections::BTreeMap,
    sync::{
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        Arc, Mutex, OnceLock,
    },
};

/// The bytes of the guard after each allocation, with the feature `detect-corruption`.
pub(crate) const GUARD_SIZE: u64 = 20;

/// Whether allocations in shared blocks of such memory get guards.
#[inline]
pub(crate) fn can_guard(properties: vk::MemoryPropertyFlags) -> bool {
    cfg!(feature = "detect-corruption")
        && properties.contains(
            vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT,
        )
}

/// Whether the host must flush its writes to such memory, and invalidate before it reads.
pub(crate) fn needs_sync(properties: vk::MemoryPropertyFlags) -> bool {
    properties.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
        && !properties.contains(vk::MemoryPropertyFlags::HOST_COHERENT)
}

/// A list of blocks behind its lock: the default pool of a memory type, or a custom one.
pub(crate) struct MemoryPool {
    pub rules: ListRules,
    /// For a custom pool, in place of each request's own.
    pub priority: Option<f32>,
    pub external: Option<ExternalChain>,
    pub name: Mutex<Option<String>>,
    /// Whether the driver has ever given it memory, and so taken an imported descriptor.
    pub has_allocated: AtomicBool,
    /// Set under the list's lock. A thread that still holds the pool must add nothing to it.
    pub is_destroyed: AtomicBool,
    list: Padded,
}

/// Keeps what threads write off the lines of what they only read.
#[repr(align(64))]
struct Padded(QuickLock<BlockList>);

impl MemoryPool {
    pub fn new(rules: ListRules) -> Self {
        Self {
            rules,
            priority: None,
            external: None,
            name: Mutex::new(None),
            has_allocated: AtomicBool::new(false),
            is_destroyed: AtomicBool::new(false),
            list: Padded(QuickLock::new(BlockList::new(rules))),
        }
    }

    #[inline]
    pub fn list(&self) -> QuickGuard<'_, BlockList> {
        self.list.0.lock()
    }

    /// What an allocation takes in one of its shared blocks.
    #[inline(always)]
    pub fn footprint(&self, size: u64, alignment: u64, tiling: Tiling) -> Footprint {
        Footprint {
            size: size + self.rules.margin,
            alignment: alignment.max(self.rules.min_alignment),
            tiling,
        }
    }
}

pub(crate) struct Store {
    defaults: Vec<Arc<MemoryPool>>,
    /// By memory type, once there has been an evictable resource.
    evictable: OnceLock<Vec<Arc<MemoryPool>>>,
    /// Held only to look one up.
    custom: Mutex<BTreeMap<u64, Arc<MemoryPool>>>,
    next_pool: AtomicU64,
    chosen_block_size: Option<u64>,
    pub driver: Arc<Driver>,
}

impl Store {
    pub fn new(driver: Arc<Driver>, chosen_block_size: Option<u64>) -> Self {
        let device = &driver.vma.device;
        let pool = |memory_type| {
            let rules = default_rules(device, memory_type, chosen_block_size);
            Arc::new(MemoryPool::new(rules))
        };
        Self {
            defaults: (0..device.memory.memory_type_count).map(pool).collect(),
            evictable: OnceLock::new(),
            custom: Mutex::default(),
            next_pool: AtomicU64::new(0),
            chosen_block_size,
            driver,
        }
    }

    #[inline]
    pub fn heaps(&self) -> &Heaps {
        &self.driver.heaps
    }

    #[inline]
    pub fn retired(&self) -> Retired<'_> {
        Retired::new(self.heaps())
    }

    #[inline]
    pub fn default_pool(&self, memory_type: u32) -> &MemoryPool {
        &self.defaults[memory_type as usize]
    }

    pub fn default_pools(&self) -> &[Arc<MemoryPool>] {
        &self.defaults
    }

    pub fn evictable_pool(&self, memory_type: u32) -> &Arc<MemoryPool> {
        let like = |default: &Arc<MemoryPool>| {
            Arc::new(MemoryPool::new(ListRules {
                pool: Some(FIRST_EVICTABLE_POOL + u64::from(default.rules.memory_type)),
                ..default.rules
            }))
        };
        let pools = (self.evictable).get_or_init(|| self.defaults.iter().map(like).collect());
        &pools[memory_type as usize]
    }

    pub fn evictable_pools(&self) -> &[Arc<MemoryPool>] {
        self.evictable.get().map_or(&[], Vec::as_slice)
    }

    pub fn custom_pool(&self, id: u64) -> Option<Arc<MemoryPool>> {
        lock(&self.custom).get(&id).cloned()
    }

    /// Oldest first.
    pub fn custom_pools(&self) -> Vec<Arc<MemoryPool>> {
        lock(&self.custom).values().cloned().collect()
    }

    pub fn all_pools(&self) -> Vec<Arc<MemoryPool>> {
        [&self.defaults, self.evictable_pools(), &self.custom_pools()].concat()
    }

    pub fn next_pool_id(&self) -> u64 {
        self.next_pool.fetch_add(1, Relaxed)
    }

    pub fn add_pool(&self, id: u64, pool: MemoryPool) {
        lock(&self.custom).insert(id, Arc::new(pool));
    }

    pub fn remove_pool(&self, id: u64) {
        lock(&self.custom).remove(&id);
    }

    /// The size of a pool's blocks where they must have one size and the caller names none.
    pub fn preferred_block_size(&self, memory_type: u32) -> u64 {
        let device = &self.driver.vma.device;
        let heap = device.heaps()[device.heap_of(memory_type)];
        preferred_block_size(heap.size, self.chosen_block_size)
            .min(device.max_allocation_size.max(1))
    }

    /// Runs `work` on the pool of a block that is in use.
    #[inline]
    pub fn with_pool_of<T>(&self, block: &Block, work: impl FnOnce(&MemoryPool) -> T) -> T {
        let custom = block.pool.map(|id| self.live_pool(id));
        work(
            custom
                .as_deref()
                .unwrap_or(self.default_pool(block.memory_type())),
        )
    }

    #[inline(never)]
    fn live_pool(&self, id: u64) -> Arc<MemoryPool> {
        match id.checked_sub(FIRST_EVICTABLE_POOL) {
            Some(memory_type) => self.evictable_pool(memory_type as u32).clone(),
            None => self.custom_pool(id).expect("a pool outlives its regions"),
        }
    }

    /// # Safety
    ///
    /// `region` came from this store, since the last rebuild of its block.
    #[inline(always)]
    pub unsafe fn release(&self, region: Region, retired: &mut Retired<'_>) {
        let custom = region.block.pool.map(|id| self.live_pool(id));
        let pool = (custom.as_deref()).unwrap_or(self.default_pool(region.block.memory_type()));
        // SAFETY: the caller's contract.
        unsafe { pool.list().release(region, retired) };
    }
}

fn default_rules(device: &Device, memory_type: u32, chosen_block_size: Option<u64>) -> ListRules {
    let limits = &device.properties.limits;
    let properties = device.memory_types()[memory_type as usize].property_flags;
    let heap = device.heaps()[device.heap_of(memory_type)];
    ListRules {
        memory_type,
        pool: None,
        sizing: Sizing::growing(heap.size, chosen_block_size).capped(device.max_allocation_size),
        reserve: Reserve::default(),
        max_blocks: usize::MAX,
        overflows: false,
        is_linear: false,
        page: limits.buffer_image_granularity.max(1),
        // No two allocations then share an atom, which a flush would write whole.
        min_alignment: match needs_sync(properties) {
            true => limits.non_coherent_atom_size.max(1),
            false => 1,
        },
        margin: GUARD_SIZE * u64::from(can_guard(properties)),
    }
}
