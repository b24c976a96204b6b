//! All that an allocator holds.

use super::{
    blocks::store::{MemoryPool, Store},
    clock::Clock,
    driver::{Driver, Observer},
    label::Label,
    request::Request,
    table::Table,
    vma::Vma,
};
use crate::{
    allocator::{
        device::{Device, Resource},
        handles::{Allocation, AllocationInfo, AllocatorPool},
        host::HostCallbacks,
        report::HeapBudget,
        slice_pools::SlicePools,
        timelines::Timelines,
    },
    util::lock,
    Error, Result,
};
use erupt::vk;
use rustc_hash::FxHashSet;
use std::sync::{
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    Arc, Mutex,
};

/// What the caller has chosen for an allocator.
pub(crate) struct CoreOptions {
    pub block_size: Option<u64>,
    pub heap_limits: Vec<u64>,
    /// Whether memory that the caller holds by handle may be tied to its first resource.
    pub ties_memory: bool,
    pub observer: Option<Observer>,
    pub host: Option<HostCallbacks>,
}

pub(crate) struct Core {
    pub(super) table: Table,
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub device: Arc<Device>,
    pub has_callbacks: bool,
    pub timelines: Arc<Timelines>,
    pub slice_pools: SlicePools,
    pub(super) ties_memory: bool,
    pub track_callers: AtomicBool,
    pub(super) refused_calls: AtomicU64,
    /// Held while blocks are unmapped to make room for another mapping.
    pub(super) unmapping: Mutex<()>,
    pub(super) map_attempts: AtomicU64,
    /// The buffers of defragmentations that have not ended, to destroy if they never do.
    pub(super) windows: Mutex<Vec<vk::Buffer>>,
    /// Both ends of the moves that a defragmentation has planned, until they are seen to be over.
    pub(super) moving: Mutex<FxHashSet<Allocation>>,
}

pub(super) fn pool_was_destroyed(pool: &AllocatorPool) -> Error {
    Error::refused(format_args!(
        "{pool:?} was already destroyed; do not use it or its copies again"
    ))
}

impl Core {
    pub fn new(device: Device, options: CoreOptions) -> Result<Self> {
        let device = Arc::new(device);
        let has_callbacks = options.observer.is_some() || options.host.is_some();
        let vma = Vma::new(device.clone(), &options.heap_limits, options.host)?;
        Ok(Self {
            table: Table::new()?,
            store: Store::new(Driver::new(vma, options.observer), options.block_size),
            clock: Clock::new(),
            device,
            has_callbacks,
            timelines: Arc::default(),
            slice_pools: SlicePools::default(),
            ties_memory: options.ties_memory,
            track_callers: AtomicBool::new(false),
            refused_calls: AtomicU64::new(0),
            unmapping: Mutex::default(),
            map_attempts: AtomicU64::new(0),
            windows: Mutex::default(),
            moving: Mutex::default(),
        })
    }

    #[cold]
    pub fn count_refusal(&self) {
        self.refused_calls.fetch_add(1, Relaxed);
    }

    /// This allocator's handle that is not null and has no memory.
    #[inline]
    pub fn placeholder(&self) -> Allocation {
        self.table.placeholder()
    }

    pub(super) fn pool(&self, pool: &AllocatorPool) -> Result<Arc<MemoryPool>> {
        let found = self.store.custom_pool(self.table.pool_id(pool)?);
        found.ok_or_else(|| pool_was_destroyed(pool))
    }

    /// Runs `work` on a live allocation's label.
    pub fn edit_label(&self, allocation: &Allocation, work: impl FnOnce(&mut Label)) -> Result<()> {
        let mut shard = self.table.lock_live(allocation)?;
        let slot = shard.slot_mut(allocation.index());
        work(slot.label.get_or_insert_default());
        Ok(())
    }

    pub fn info(&self, allocation: &Allocation) -> Result<AllocationInfo> {
        Ok(self.table.lock_live(allocation)?.info(allocation.index()))
    }

    pub fn name(&self, allocation: &Allocation) -> Option<String> {
        let shard = self.table.lock_live(allocation).ok()?;
        shard.slot(allocation.index()).name().map(str::to_owned)
    }

    pub fn budgets(&self) -> Vec<HeapBudget> {
        self.store.heaps().budgets()
    }

    /// The best memory type for a resource that allows `type_bits`.
    pub fn find_memory_type(&self, type_bits: u32, request: &Request) -> Result<u32> {
        let ranking = request.wishes(type_bits).rank_some(&self.device)?;
        let best = ranking.iter().next();
        Ok(best.expect("the ranking is not empty"))
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        for window in lock(&self.windows).drain(..) {
            // SAFETY: an idle GPU is a precondition of destroying the allocator.
            unsafe { self.device.destroy(Resource::Buffer(window)) };
        }
    }
}
