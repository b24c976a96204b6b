//! Freeing, and deciding what to hold back from VMA.
//!
//! A shard holds regions back only in blocks where it also has something live, so the cache keeps
//! no block from being freed. The exception is one idle block per memory type, the same for all
//! shards and in place of a spare, so that freeing the only allocation and making another is fast.

use super::{
    cache::MAX_CACHED_SIZE,
    shard::{BlockUse, Shard, State},
    vma::{Region, Vma, FREE_BATCH},
    Core, SHARD_COUNT,
};
use crate::{
    allocator::{device::Resource, Allocation, AllocationKind},
    error::ensure,
    util::{lock, log_error},
    Result,
};

const LARGE_FREES_PER_EVICTION: u32 = 256;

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
        let mut shard = self.lock_live(allocation)?;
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
        let damage = if super::corruption::ENABLED {
            shard.damage(index)
        } else {
            None
        };

        let size = shard.slot(index).size;
        let (region, bin) = shard.retire(index);
        let usage = &shard.blocks[region.block as usize];
        let memory_type = usage.block.memory_type;
        let keeps_no_block =
            usage.live > 0 || shard.idle_blocks[memory_type as usize] == Some(region.block);
        if keeps_no_block && self.shared.may_hold(memory_type) && shard.cache.has_room(bin) {
            shard.hold(region, bin);
        } else {
            self.free_slowly(&mut shard, allocation.shard(), region, bin, size);
        }
        drop(shard);
        if let Some(damage) = damage {
            log_error(format_args!("{damage}"));
        }
        Ok(())
    }

    #[inline(never)]
    fn free_slowly(&self, shard: &mut Shard, home: usize, region: Region, bin: u32, size: u64) {
        let usage = shard.blocks[region.block as usize];
        let (block, memory_type) = (region.block, usage.block.memory_type);
        let may_wait = size <= MAX_CACHED_SIZE
            && usage.live > 0
            && usage.block.is_default()
            && self.shared.may_hold(memory_type)
            && !shard.cache.is_full();
        if may_wait {
            shard.blocks[block as usize].held += 1;
            shard.outgoing.push(region);
            if shard.outgoing.len() >= FREE_BATCH {
                shard.send_outgoing(&mut lock(&self.vma));
            }
            return;
        }
        let mut vma = lock(&self.vma);
        shard.large_frees += u32::from(size > MAX_CACHED_SIZE && usage.block.is_default());
        // Otherwise sizes that are no longer asked for could fill the cache for good, and regions
        // that are reused for ever would cut up the room that large neighbours leave.
        if shard.cache.is_full() || shard.large_frees == LARGE_FREES_PER_EVICTION {
            shard.large_frees = 0;
            shard.evict(&mut vma, None);
        }
        if usage.live == 0 && usage.block.is_default() {
            let may_idle = self.shared.may_hold(memory_type)
                && self.claim_idle(&mut vma, home, block, memory_type)
                && shard.make_idle(&mut vma, block, memory_type);
            if !may_idle {
                shard.evict(&mut vma, Some(block));
            } else if shard.cache.has_room(bin) {
                return shard.hold(region, bin);
            }
        }
        vma.free(region);
    }

    /// Has the other shards give up an idle block that is not `block`. Returns false if one is
    /// busy: waiting for it with the lock on VMA held could deadlock.
    fn claim_idle(&self, vma: &mut Vma, home: usize, block: u32, memory_type: u32) -> bool {
        let row = memory_type as usize;
        for other in (0..SHARD_COUNT).filter(|&other| other != home) {
            if vma.idle_claims[row][other].is_some_and(|claimed| claimed != block) {
                let Ok(mut shard) = self.shards[other].shard.try_lock() else {
                    return false;
                };
                shard.give_up_idle(vma, block, memory_type);
                vma.idle_claims[row][other] = None;
            }
        }
        vma.idle_claims[row][home] = Some(block);
        true
    }

    /// Frees a live slot without holding anything back.
    pub(super) fn discard(&self, shard: &mut Shard, index: u32) {
        let (region, _) = shard.retire(index);
        let mut vma = lock(&self.vma);
        if shard.blocks[region.block as usize].live == 0 {
            shard.evict(&mut vma, Some(region.block));
        }
        vma.free(region);
    }

    /// Gives the cached regions back to VMA, and the spare blocks back to the driver.
    pub fn release_held(&self) {
        self.trim();
        lock(&self.vma).free_spares();
    }

    /// Gives the cached regions back to VMA.
    pub fn trim(&self) {
        for index in 0..SHARD_COUNT {
            let mut shard = self.shard(index);
            if shard.blocks.iter().any(|usage| usage.held > 0) {
                shard.evict(&mut lock(&self.vma), None);
            }
        }
    }
}

impl Shard {
    /// Makes `block` the idle one, unless its memory type has an unused block already. Then usage
    /// is falling, and only the larger of the two is to stay, as the spare.
    fn make_idle(&mut self, vma: &mut Vma, block: u32, memory_type: u32) -> bool {
        let may_idle = !self.give_up_idle(vma, block, memory_type)
            && vma.spares[memory_type as usize].is_none();
        self.idle_blocks[memory_type as usize] = may_idle.then_some(block);
        may_idle
    }

    /// Forgets the idle block, and returns whether that gave up one other than `successor`.
    fn give_up_idle(&mut self, vma: &mut Vma, successor: u32, memory_type: u32) -> bool {
        let previous = self.idle_blocks[memory_type as usize]
            .take()
            .filter(|&previous| {
                let usage = &self.blocks[previous as usize];
                previous != successor && usage.live == 0 && usage.held > 0
            });
        if previous.is_some() {
            self.evict(vma, previous);
        }
        previous.is_some()
    }

    /// Gives VMA what is held back in one block, or in all.
    pub(super) fn evict(&mut self, vma: &mut Vma, block: Option<u32>) {
        let is_held = |usage: &BlockUse| usage.held > 0;
        if !block.map_or(self.blocks.iter().any(is_held), |block| {
            is_held(&self.blocks[block as usize])
        }) {
            return;
        }
        self.cache
            .remove(block, |region| self.outgoing.push(region));
        self.send_outgoing(vma);
    }

    fn send_outgoing(&mut self, vma: &mut Vma) {
        for region in &self.outgoing {
            self.blocks[region.block as usize].held -= 1;
        }
        vma.free_all(&mut self.outgoing);
    }
}
