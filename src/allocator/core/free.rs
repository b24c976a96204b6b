//! Freeing, and deciding what to hold back from VMA.
//!
//! A shard holds regions back only in blocks where it also has something live, so the cache keeps
//! no block from being freed. The exception is one spare block per memory type: VMA would free an
//! empty block at its next call, and allocate it again as soon as usage rose.

use super::{
    cache::NO_BIN,
    shard::{Shard, Spare, State},
    vma::Vma,
    Core, SHARD_COUNT,
};
use crate::{
    allocator::{device::Resource, Allocation, AllocationKind},
    error::ensure,
    util::lock,
    Result,
};

/// The largest region that is kept only to keep its block.
const MAX_ANCHOR_SIZE: u64 = 8 << 20;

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

        shard.retire(index);
        let usage = *shard.use_of(index);
        let memory_type = usage.block.memory_type;
        let keeps_no_block = usage.live > 0
            || shard.spares[memory_type as usize].block == Some(shard.slot(index).block);
        if !(keeps_no_block && self.shared.may_hold(memory_type) && shard.hold(index)) {
            self.free_slowly(&mut shard, index);
        }
        drop(shard);
        if let Some(damage) = damage {
            log::error!("{damage}");
        }
        Ok(())
    }

    #[inline(never)]
    fn free_slowly(&self, shard: &mut Shard, index: u32) {
        let mut vma = lock(&self.vma);
        let usage = *shard.use_of(index);
        let (block, memory_type) = (shard.slot(index).block, usage.block.memory_type);
        if shard.cache.is_full() {
            // Otherwise sizes that are no longer asked for could fill it for good.
            shard.evict(&mut vma, None);
        }
        if usage.live == 0 && usage.block.is_default() {
            if self.shared.may_hold(memory_type) && shard.make_spare(&mut vma, block, memory_type) {
                if shard.hold(index) || shard.anchor(index) {
                    return;
                }
            } else {
                shard.evict(&mut vma, Some(block));
            }
        }
        shard.release(index, &mut vma);
    }

    /// Frees a live slot without holding anything back.
    pub(super) fn discard(&self, shard: &mut Shard, index: u32) {
        shard.retire(index);
        let mut vma = lock(&self.vma);
        if shard.use_of(index).live == 0 {
            shard.evict(&mut vma, Some(shard.slot(index).block));
        }
        shard.release(index, &mut vma);
    }

    /// Gives everything that is held back to VMA.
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
    /// Caches a retired slot, if it can be.
    #[inline]
    fn hold(&mut self, index: u32) -> bool {
        let bin = self.slot(index).bin;
        let is_held = bin != NO_BIN && self.cache.put(bin, index);
        self.use_of(index).held += u32::from(is_held);
        is_held
    }

    /// Keeps a retired slot in the spare block if nothing else would keep that block.
    fn anchor(&mut self, index: u32) -> bool {
        let is_small = self.slot(index).size <= MAX_ANCHOR_SIZE;
        let usage = self.use_of(index);
        let is_needed = usage.held == 0 && is_small;
        if is_needed {
            usage.held = 1;
            let memory_type = usage.block.memory_type;
            self.spares[memory_type as usize].anchor = Some(index);
        }
        is_needed
    }

    /// Makes `block` the spare, unless another block of its type is idle too. Then usage is
    /// falling rather than hovering, and VMA is left to keep one of them.
    fn make_spare(&mut self, vma: &mut Vma, block: u32, memory_type: u32) -> bool {
        let previous = self.spares[memory_type as usize];
        if previous.block == Some(block) {
            return true;
        }
        let idle_spare = previous.block.filter(|&previous| {
            let usage = &self.blocks[previous as usize];
            usage.live == 0 && usage.held > 0 && usage.block.memory_type == memory_type
        });
        self.release_anchor(vma, memory_type as usize);
        if idle_spare.is_some() {
            self.evict(vma, idle_spare);
        }
        let has_idle = idle_spare.is_some()
            || (vma.blocks().iter()).any(|(_, other)| {
                other.regions == 0 && other.is_default() && other.memory_type == memory_type
            });
        self.spares[memory_type as usize] = Spare {
            block: (!has_idle).then_some(block),
            anchor: None,
        };
        !has_idle
    }

    fn release_anchor(&mut self, vma: &mut Vma, memory_type: usize) {
        if let Some(index) = self.spares[memory_type].anchor.take() {
            self.use_of(index).held -= 1;
            self.release(index, vma);
        }
    }

    /// Gives VMA what is held back in one block, or in all.
    pub(super) fn evict(&mut self, vma: &mut Vma, block: Option<u32>) {
        if block.is_some_and(|block| self.blocks[block as usize].held == 0) {
            return;
        }
        let slots = &self.slots;
        for index in self
            .cache
            .remove(|index| block.is_none_or(|block| slots[index as usize].block == block))
        {
            self.use_of(index).held -= 1;
            self.release(index, vma);
        }
        for memory_type in 0..self.spares.len() {
            let spare = &mut self.spares[memory_type];
            if block.is_none() || spare.block == block {
                spare.block = None;
                self.release_anchor(vma, memory_type);
            }
        }
    }
}
