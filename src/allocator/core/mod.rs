//! The state behind an allocator, and every operation on it.
//!
//! There are two kinds of lock. Each [`Shard`] guards some of the handle table and a cache of freed
//! regions; one more guards [`Vma`]. A thread takes shards in index order, and VMA last.

mod allocate;
mod binding;
mod blocks;
mod cache;
mod corruption;
mod free;
mod mapping;
mod moves;
mod packing;
mod pools;
mod request;
mod routes;
mod search;
mod shard;
mod spare;
mod survey;
mod vma;

pub use self::blocks::MemoryEvent;
pub(crate) use self::{
    allocate::Origin,
    blocks::Observer,
    mapping::{needs_sync, HostSync, WHOLE},
    moves::{Move, MoveLimits},
    pools::{ExternalChain, PoolOptions, RingWatch},
    request::{Label, Request},
};

use self::{
    shard::{Shard, Slot},
    vma::{Shared, Vma},
};
use super::{device::Device, host::HostCallbacks, Allocation};
use crate::{
    error::ensure,
    util::{lock, prefetch},
    Error, Result,
};
use std::{
    cell::Cell,
    sync::{
        atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed},
        Arc, Mutex, MutexGuard,
    },
};

const SHARD_COUNT: usize = 8;

/// Keeps two shards' locks off one pair of cache lines.
#[derive(Default)]
#[repr(align(128))]
struct Padded {
    shard: Mutex<Shard>,
    /// Where its slots were last seen, for prefetching one before the lock is taken.
    slots_hint: AtomicUsize,
}

pub(crate) struct Core {
    id: u32,
    shards: [Padded; SHARD_COUNT],
    vma: Mutex<Vma>,
    shared: Arc<Shared>,
    pub device: Arc<Device>,
    pub has_callbacks: bool,
    pub track_callers: AtomicBool,
    refused_calls: AtomicU64,
    /// The buffers of defragmentations that have not ended, to destroy if they never do.
    windows: Mutex<Vec<erupt::vk::Buffer>>,
}

/// Every lock at once: nothing else allocates, frees or binds.
struct Exclusive<'a> {
    shards: [MutexGuard<'a, Shard>; SHARD_COUNT],
    vma: MutexGuard<'a, Vma>,
}

/// The shard that this thread allocates from.
#[inline]
fn home_shard() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static HOME: Cell<usize> = const { Cell::new(usize::MAX) });
    if HOME.get() == usize::MAX {
        HOME.set(NEXT.fetch_add(1, Relaxed) % SHARD_COUNT);
    }
    HOME.get() % SHARD_COUNT
}

impl Allocation {
    #[inline]
    fn shard(&self) -> usize {
        self.slot() as usize % SHARD_COUNT
    }

    #[inline]
    fn index(&self) -> u32 {
        self.slot() / SHARD_COUNT as u32
    }
}

impl Core {
    pub(super) fn new(
        device: Device,
        block_size: u64,
        heap_limits: &[u64],
        observer: Option<Observer>,
        host: Option<HostCallbacks>,
    ) -> Result<Self> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let id = NEXT_ID.fetch_update(Relaxed, Relaxed, |id| id.checked_add(1));
        let id = id.map_err(|_| Error::config("this process has created too many allocators"))?;
        let device = Arc::new(device);
        let has_callbacks = observer.is_some() || host.is_some();
        let vma = Vma::new(device.clone(), block_size, heap_limits, observer, host)?;
        Ok(Self {
            id,
            shards: Default::default(),
            shared: vma.shared.clone(),
            vma: Mutex::new(vma),
            device,
            has_callbacks,
            track_callers: AtomicBool::new(false),
            refused_calls: AtomicU64::new(0),
            windows: Mutex::default(),
        })
    }

    #[cold]
    pub fn count_refusal(&self) {
        self.refused_calls.fetch_add(1, Relaxed);
    }

    /// This allocator's handle that is not null and has no memory.
    #[inline]
    pub fn placeholder(&self) -> Allocation {
        Allocation::placeholder(self.id)
    }

    #[inline]
    fn shard(&self, index: usize) -> MutexGuard<'_, Shard> {
        lock(&self.shards[index].shard)
    }

    fn exclusive(&self) -> Exclusive<'_> {
        let shards = std::array::from_fn(|index| self.shard(index));
        Exclusive {
            shards,
            vma: lock(&self.vma),
        }
    }

    #[inline]
    fn handle(&self, shard: usize, index: u32, slot: &Slot) -> Allocation {
        Allocation::new(
            self.id,
            index * SHARD_COUNT as u32 + shard as u32,
            slot.generation,
        )
    }

    /// Locks the shard of a live allocation, which then stays live until the guard is dropped.
    #[inline(always)]
    fn lock_live(&self, allocation: &Allocation) -> Result<MutexGuard<'_, Shard>> {
        let slots = self.shards[allocation.shard()].slots_hint.load(Relaxed);
        prefetch(slots.wrapping_add((allocation.index() as usize).wrapping_mul(size_of::<Slot>())));
        let shard = self.shard(allocation.shard());
        self.check_live(&shard, allocation)?;
        Ok(shard)
    }

    #[inline(always)]
    fn check_live(&self, shard: &Shard, allocation: &Allocation) -> Result<()> {
        let slot = shard.slots.get(allocation.index() as usize);
        match slot {
            Some(slot)
                if allocation.allocator() == self.id
                    && slot.generation == allocation.generation =>
            {
                Ok(())
            }
            _ => Err(self.not_live(*allocation)),
        }
    }

    #[cold]
    fn not_live(&self, allocation: Allocation) -> Error {
        let problem = if allocation == Allocation::null() {
            "is null; pass one that the allocator returned"
        } else if allocation.allocator() != self.id {
            "belongs to another allocator; pass it to that one"
        } else if allocation == self.placeholder() {
            "came from create_lost_allocation and has no memory"
        } else {
            "was already freed; do not use it or its copies again"
        };
        Error::refused(format_args!("{allocation:?} {problem}"))
    }

    /// Runs `work` on a live allocation's label.
    pub fn edit_label(&self, allocation: &Allocation, work: impl FnOnce(&mut Label)) -> Result<()> {
        let mut shard = self.lock_live(allocation)?;
        work(
            shard
                .slot_mut(allocation.index())
                .label
                .get_or_insert_default(),
        );
        Ok(())
    }

    pub fn info(&self, allocation: &Allocation) -> Result<super::AllocationInfo> {
        Ok(self.lock_live(allocation)?.info(allocation.index()))
    }

    pub fn name(&self, allocation: &Allocation) -> Option<String> {
        self.lock_live(allocation)
            .ok()?
            .slot(allocation.index())
            .name()
            .map(str::to_owned)
    }

    pub fn kind(&self, allocation: &Allocation) -> Result<super::AllocationKind> {
        Ok(self.lock_live(allocation)?.slot(allocation.index()).kind)
    }

    pub fn set_frame_index(&self, frame_index: u32) {
        let all_within_budget = lock(&self.vma).set_frame_index(frame_index);
        if !all_within_budget {
            self.release_held();
        }
    }

    pub fn budgets(&self) -> Vec<super::HeapBudget> {
        lock(&self.vma).budgets()
    }

    /// Refuses a pool handle that is null or foreign. Whether it is still live is VMA's side to tell.
    fn pool_id(&self, pool: &super::AllocatorPool) -> Result<u64> {
        ensure!(
            !pool.is_null(),
            "the pool is null; pass one that create_pool returned"
        );
        ensure!(
            pool.allocator == self.id,
            "{pool:?} belongs to another allocator; pass it to that one"
        );
        Ok(pool.id)
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        let windows = lock(&self.windows).clone();
        // SAFETY: an idle GPU is a precondition of destroying the allocator.
        windows
            .into_iter()
            .for_each(|window| unsafe { self.close_window(window) });
        let mut all = self.exclusive();
        all.trim();
        for slot in all
            .shards
            .iter_mut()
            .flat_map(|shard| shard.slots.drain(..))
        {
            if slot.is_live() {
                all.vma.free(slot.region());
            }
        }
    }
}
