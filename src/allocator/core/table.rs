//! The handle table: its locks, and the checking of handles.

use super::{
    quick_lock::{QuickGuard, QuickLock},
    shard::{Shard, SHARD_COUNT},
    slot::Slot,
};
use crate::{
    allocator::handles::{Allocation, AllocatorPool},
    error::ensure,
    util::prefetch,
    Error, Result,
};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

pub(super) type ShardGuard<'a> = QuickGuard<'a, Shard>;

/// Every shard's lock at once: nothing else allocates, frees or binds.
pub(super) type AllShards<'a> = [ShardGuard<'a>; SHARD_COUNT];

/// Keeps two shards' locks off one pair of cache lines.
#[derive(Default)]
#[repr(C, align(128))]
struct Padded {
    /// Where its slots were last seen, for prefetching one before the lock is taken.
    slots_hint: AtomicUsize,
    shard: QuickLock<Shard>,
}

pub(super) struct Table {
    /// The allocator's identity, which is never 0.
    id: u32,
    shards: [Padded; SHARD_COUNT],
}

impl Allocation {
    #[inline]
    pub(super) fn shard(&self) -> usize {
        self.slot() as usize % SHARD_COUNT
    }

    #[inline]
    pub(super) fn index(&self) -> u32 {
        self.slot() / SHARD_COUNT as u32
    }
}

impl Table {
    pub fn new() -> Result<Self> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let id = NEXT_ID.fetch_update(Relaxed, Relaxed, |id| id.checked_add(1));
        Ok(Self {
            id: id.map_err(|_| Error::config("this process has created too many allocators"))?,
            shards: Default::default(),
        })
    }

    /// This allocator's handle that is not null and has no memory.
    #[inline]
    pub fn placeholder(&self) -> Allocation {
        Allocation::placeholder(self.id)
    }

    #[inline(always)]
    pub fn lock(&self, shard: usize) -> ShardGuard<'_> {
        self.shards[shard].shard.lock()
    }

    pub fn lock_all(&self) -> AllShards<'_> {
        std::array::from_fn(|shard| self.lock(shard))
    }

    /// Locks each shard in turn, so the caller drops each guard before it takes the next.
    pub fn each(&self) -> impl Iterator<Item = ShardGuard<'_>> {
        (0..SHARD_COUNT).map(|shard| self.lock(shard))
    }

    #[inline]
    pub fn handle(&self, shard: usize, index: u32, slot: &Slot) -> Allocation {
        let slot_number = index * SHARD_COUNT as u32 + shard as u32;
        Allocation::new(self.id, slot_number, slot.generation)
    }

    /// Locks the shard of a live allocation, which then stays live until the guard is dropped.
    #[inline(always)]
    pub fn lock_live(&self, allocation: &Allocation) -> Result<ShardGuard<'_>> {
        (self.try_lock_live(*allocation)).ok_or_else(|| self.not_live(*allocation))
    }

    #[inline(always)]
    pub fn try_lock_live(&self, allocation: Allocation) -> Option<ShardGuard<'_>> {
        let hint = &self.shards[allocation.shard()].slots_hint;
        let slots = hint.load(Relaxed);
        prefetch(slots.wrapping_add((allocation.index() as usize).wrapping_mul(size_of::<Slot>())));
        let shard = self.lock(allocation.shard());
        if slots != shard.slots().as_ptr().addr() {
            hint.store(shard.slots().as_ptr().addr(), Relaxed);
        }
        self.is_live(&shard, allocation).then_some(shard)
    }

    pub fn check_live(&self, shard: &Shard, allocation: &Allocation) -> Result<()> {
        match self.is_live(shard, *allocation) {
            true => Ok(()),
            false => Err(self.not_live(*allocation)),
        }
    }

    #[inline(always)]
    fn is_live(&self, shard: &Shard, allocation: Allocation) -> bool {
        let slot = shard.slots().get(allocation.index() as usize);
        let is_current = slot.is_some_and(|slot| slot.generation == allocation.generation);
        is_current && allocation.allocator() == self.id
    }

    #[cold]
    pub fn not_live(&self, allocation: Allocation) -> Error {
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

    pub fn pool_handle(&self, id: u64) -> AllocatorPool {
        AllocatorPool {
            allocator: self.id,
            id,
        }
    }

    /// Refuses a pool handle that is null or foreign. Whether it is live is for the store to tell.
    pub fn pool_id(&self, pool: &AllocatorPool) -> Result<u64> {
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
