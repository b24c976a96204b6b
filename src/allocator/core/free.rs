//! Freeing an allocation.

use super::{
    bins::Eviction,
    blocks::retired::Retired,
    reclaim::ALL_TYPES,
    slot::{Slot, State},
    state::Core,
    table::ShardGuard,
};
use crate::{
    allocator::{
        device::Resource,
        handles::{Allocation, AllocationKind},
    },
    util::log_error,
    Error, Result,
};

#[cold]
fn is_being_moved(allocation: Allocation) -> Error {
    Error::refused(format_args!(
        "{allocation:?} is being moved; call defragmentation_end before freeing it, or in \
         vma3-erupt end_defragmentation_pass"
    ))
}

#[cold]
fn not_its_own(resource: Resource, slot: &Slot, allocation: Allocation) -> Error {
    Error::refused(format_args!(
        "{resource} is not the {} {:#x} that {allocation:?} was created with; pass the pair that \
         was returned",
        slot.kind, slot.resource
    ))
}

impl Core {
    /// Destroys `resource`, if any, and frees `allocation`; or refuses and does neither.
    ///
    /// # Safety
    ///
    /// Unless `allocation` was created with it, `resource` is live. The GPU is done with both.
    #[inline(always)]
    pub unsafe fn free(&self, allocation: &Allocation, resource: Option<Resource>) -> Result<()> {
        let Some(mut shard) = self.table.try_lock_live(*allocation) else {
            // SAFETY: the caller's contract.
            return unsafe { self.free_nothing(*allocation, resource) };
        };
        let index = allocation.index();
        let slot = shard.slot(index);
        if slot.state.contains(State::MOVING) {
            return Err(is_being_moved(*allocation));
        }
        if let Some(resource) = resource {
            let same_kind =
                matches!(resource, Resource::Buffer(_)) == (slot.kind == AllocationKind::Buffer);
            let is_its_own = same_kind && slot.resource == resource.raw();
            if !is_its_own && slot.state.contains(State::CREATED_RESOURCE) {
                return Err(not_its_own(resource, slot, *allocation));
            }
        }
        let damage = shard.damage(index);
        let bars = &self.store.heaps().bars;
        if bars.any() {
            bars.note_freed(slot.block().memory_type(), slot.size);
        }

        let is_done = shard.free(index, true);
        if let Some(resource) = resource {
            // SAFETY: the caller's contract; the live handle showed that this is the first destroy.
            unsafe { self.device.destroy(resource) };
        }
        let reads_clock = shard.rhythm.reads_clock();
        match (reads_clock, is_done) {
            (false, true) => drop(shard),
            (false, false) => self.give_back(shard, index),
            (true, _) => self.review_after_free(shard, (!is_done).then_some(index)),
        }
        if let Some(damage) = damage {
            log_error(format_args!("{damage}"));
        }
        Ok(())
    }

    /// Ends one of the few frees that look at the scene and the clock. `freed` is a slot that is yet
    /// to be given back.
    #[inline(never)]
    fn review_after_free(&self, mut shard: ShardGuard<'_>, freed: Option<u32>) {
        shard.rhythm.review();
        match freed {
            Some(index) => self.give_back(shard, index),
            None => drop(shard),
        }
        self.release_idle();
    }

    /// For a handle that is not live: only a null one and the placeholder are no mistake.
    ///
    /// # Safety
    ///
    /// As for [`Self::free`].
    #[cold]
    unsafe fn free_nothing(
        &self,
        allocation: Allocation,
        resource: Option<Resource>,
    ) -> Result<()> {
        if allocation != Allocation::null() && allocation != self.placeholder() {
            return Err(self.table.not_live(allocation));
        }
        if let Some(resource) = resource {
            // SAFETY: the caller's contract.
            unsafe { self.device.destroy(resource) };
        }
        Ok(())
    }

    /// Frees a live slot, and keeps nothing of it for later.
    #[cold]
    pub(super) fn discard(&self, mut shard: ShardGuard<'_>, index: u32) {
        if !shard.free(index, false) {
            self.give_back(shard, index);
        }
    }

    /// Returns a freed slot's region to its block. The driver is called only after the lock is gone.
    #[inline(never)]
    fn give_back(&self, mut shard: ShardGuard<'_>, index: u32) {
        let Some(region) = shard.vacate(index) else {
            return;
        };
        let mut retired = Retired::new(self.store.heaps());
        let eviction = shard.rhythm.eviction_after(region.range.size);
        // SAFETY: a rebuild takes every shard's lock, and replaces the regions in each.
        unsafe { self.store.release(region, &mut retired) };
        if let Some(eviction) = eviction {
            shard.bins.slight_size = shard.rhythm.slight_size();
            self.evict(&mut shard, ALL_TYPES, eviction, &mut retired);
        }
        let is_unloading = shard.rhythm.announces_unloading();
        drop(shard);
        if is_unloading {
            for mut shard in self.table.each() {
                shard.rhythm.drain();
                self.evict(&mut shard, ALL_TYPES, Eviction::All, &mut retired);
            }
        }
    }
}
