//! Freeing an allocation.

use super::{
    blocks::{block::Region, list::Retired},
    reclaim::ALL_TYPES,
    slot::State,
    state::Core,
    table::ShardGuard,
};
use crate::{
    allocator::{
        device::Resource,
        handles::{Allocation, AllocationKind},
    },
    error::ensure,
    util::log_error,
    Result,
};

impl Core {
    /// Destroys `resource`, if any, and frees `allocation`; or refuses and does neither.
    ///
    /// # Safety
    ///
    /// Unless `allocation` was created with it, `resource` is live. The GPU is done with both.
    #[inline(always)]
    pub unsafe fn free(&self, allocation: &Allocation, resource: Option<Resource>) -> Result<()> {
        if *allocation == Allocation::null() || *allocation == self.placeholder() {
            if let Some(resource) = resource {
                // SAFETY: the caller's contract.
                unsafe { self.device.destroy(resource) };
            }
            return Ok(());
        }
        let mut shard = self.table.lock_live(allocation)?;
        let index = allocation.index();
        let slot = shard.slot(index);
        ensure!(
            !slot.state.contains(State::MOVING),
            "{allocation:?} is being moved; call defragmentation_end before freeing it"
        );
        if let Some(resource) = resource {
            let same_kind =
                matches!(resource, Resource::Buffer(_)) == (slot.kind == AllocationKind::Buffer);
            ensure!(
                !slot.state.contains(State::CREATED_RESOURCE) || (same_kind && slot.resource == resource.raw()),
                "{resource} is not the {} {:#x} that {allocation:?} was created with; pass the pair \
                 that was returned",
                slot.kind,
                slot.resource
            );
            // SAFETY: the caller's contract; the live handle shows that this is the first destroy.
            unsafe { self.device.destroy(resource) };
        }
        let damage = shard.damage(index);

        let unused = shard.free(index, true);
        let reads_clock = shard.rhythm.reads_clock();
        match unused {
            Some(region) => self.give_back(shard, region),
            None => drop(shard),
        }
        if reads_clock {
            self.release_idle();
        }
        if let Some(damage) = damage {
            log_error(format_args!("{damage}"));
        }
        Ok(())
    }

    /// Frees a live slot, and keeps nothing of it for later.
    pub(super) fn discard(&self, mut shard: ShardGuard<'_>, index: u32) {
        if let Some(region) = shard.free(index, false) {
            self.give_back(shard, region);
        }
    }

    /// Returns a region of `shard` to its block. The driver is called only after the lock is gone.
    #[inline(never)]
    fn give_back(&self, mut shard: ShardGuard<'_>, region: Region) {
        let mut retired = Retired::new(self.store.heaps());
        let evicts = shard.rhythm.calls_for_eviction(region.range.size);
        // SAFETY: a rebuild takes every shard's lock, and replaces the regions in each.
        unsafe { self.store.release(region, &mut retired) };
        if evicts {
            self.evict(&mut shard, ALL_TYPES, 0, &mut retired);
        }
        let is_unloading = shard.rhythm.announces_unloading();
        drop(shard);
        if is_unloading {
            for mut shard in self.table.each() {
                shard.rhythm.follow_unloading();
                self.evict(&mut shard, ALL_TYPES, 0, &mut retired);
            }
        }
    }
}
