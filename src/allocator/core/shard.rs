//! One part of the handle table, with the slabs that its allocations come from.

use super::{
    blocks::{block::Block, footprint::Footprint, store::MemoryPool},
    memory_types::RankingCache,
    slabs::{Slabs, Spot},
    slot::{Slot, State},
};
use crate::allocator::handles::AllocationInfo;
use std::{ptr, sync::Arc};

pub(super) const SHARD_COUNT: usize = 8;

#[derive(Default)]
pub(super) struct Shard {
    slots: Vec<Slot>,
    vacant: Vec<u32>,
    frees: u64,
    pub slabs: Slabs,
    pub rankings: RankingCache,
}

impl Shard {
    #[inline]
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    #[inline]
    pub fn slot(&self, index: u32) -> &Slot {
        &self.slots[index as usize]
    }

    #[inline]
    pub fn slot_mut(&mut self, index: u32) -> &mut Slot {
        &mut self.slots[index as usize]
    }

    #[inline]
    pub fn block_of(&self, slot: &Slot) -> &Arc<Block> {
        self.slabs.block(slot.spot)
    }

    #[inline]
    pub fn block(&self, index: u32) -> &Arc<Block> {
        self.block_of(self.slot(index))
    }

    /// What an allocation in a shared block of `pool` needs there.
    pub fn footprint(&self, index: u32, pool: &MemoryPool) -> Footprint {
        let slot = self.slot(index);
        pool.footprint(slot.size, 1 << slot.alignment_bits, slot.tiling)
    }

    pub fn live_slots(&self) -> impl Iterator<Item = (u32, &Slot)> {
        (0..).zip(&self.slots).filter(|(_, slot)| slot.is_live())
    }

    #[inline]
    pub fn frees(&self) -> u64 {
        self.frees
    }

    /// How many allocations were made and freed.
    pub fn changes(&self) -> u64 {
        2 * self.frees + (self.slots.len() - self.vacant.len()) as u64
    }

    /// Gives a spot a slot, for the caller to fill in and make live. It is the slot that was freed
    /// last, which the CPU still has in its cache.
    #[inline(always)]
    pub fn seat(&mut self, spot: Spot) -> (u32, &mut Slot) {
        let index = self.vacant.pop().unwrap_or_else(|| self.grow());
        let slot = self.slot_mut(index);
        slot.spot = spot;
        (index, slot)
    }

    #[inline(never)]
    fn grow(&mut self) -> u32 {
        let index = self.slots.len();
        // That many slots are 32 GiB of host memory, so this is a running out of it.
        assert!(
            index < u32::MAX as usize / SHARD_COUNT,
            "the handle table is full"
        );
        self.slots.push(Slot::vacant());
        index as u32
    }

    /// Ends a slot's life: its handles go stale, and nothing of its owner stays.
    #[inline(always)]
    pub fn vacate(&mut self, index: u32) -> Spot {
        let slot = &mut self.slots[index as usize];
        slot.generation += 1;
        slot.state = State::empty();
        slot.map_count = 0;
        if slot.label.is_some() {
            slot.label = None;
        }
        self.vacant.push(index);
        self.frees += 1;
        slot.spot
    }

    pub fn info(&self, index: u32) -> AllocationInfo {
        let slot = self.slot(index);
        let user_data = (slot.label.as_ref()).map_or(ptr::null_mut(), |label| label.user_data());
        (self.block_of(slot)).describe(slot.spot.offset, slot.size, slot.is_mapped(), user_data)
    }
}
