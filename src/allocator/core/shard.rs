//! One part of the handle table, with the regions that its allocations lie in.
//!
//! A slot is live, vacant, or waits in a bin with its region. Its [`Spot`] is valid unless it is
//! vacant: this file keeps the region, and so the block, for exactly that long.

use super::{
    bins::{BinId, Bins, Group, NO_SLOT},
    blocks::{
        block::{Block, Region},
        footprint::Footprint,
        store::MemoryPool,
    },
    rhythm::Rhythm,
    routes::{Route, Routes},
    slabs::Slabs,
    slot::{Slot, Spot, State},
    vacancies::Vacancies,
};
use crate::{
    allocator::{device::Tiling, handles::AllocationInfo},
    util::prefetch,
};
use erupt::vk;
use slab::Slab as Arena;
use std::{ptr, sync::Arc};

pub(super) const SHARD_COUNT: usize = 8;

#[derive(Default)]
#[repr(C)] // What every call touches comes first, beside the lock.
pub(super) struct Shard {
    slots: Vec<Slot>,
    pub rhythm: Rhythm,
    pub bins: Bins,
    vacant: Vacancies,
    pub slabs: Slabs,
    /// The regions that hold one allocation each.
    singles: Arena<Region>,
    /// By memory type: the slots that have a bin's or a slab's room rather than exactly their own.
    loose: [u32; vk::MAX_MEMORY_TYPES as usize],
    pub routes: Routes,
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

    pub fn live_slots(&self) -> impl Iterator<Item = (u32, &Slot)> {
        (0..).zip(&self.slots).filter(|(_, slot)| slot.is_live())
    }

    #[inline(always)]
    pub fn block(&self, index: u32) -> &Block {
        self.slot(index).block()
    }

    /// A reference that can outlive the lock, for a slot that is not vacant.
    pub fn shared_block(&self, index: u32) -> &Arc<Block> {
        let slot = self.slot(index);
        match slot.bin {
            BinId::SLAB => self.slabs.block(slot.spot.owner()),
            _ => &self.singles[slot.spot.owner() as usize].block,
        }
    }

    /// What an allocation in a shared block of `pool` needs there.
    pub fn footprint(&self, index: u32, pool: &MemoryPool) -> Footprint {
        let slot = self.slot(index);
        pool.footprint(slot.size, 1 << slot.alignment_bits, slot.tiling)
    }

    /// The bytes of its block that an allocation takes, with their padding.
    pub fn region_size(&self, index: u32) -> u64 {
        let slot = self.slot(index);
        match slot.bin {
            BinId::SLAB => slot.size,
            _ => self.singles[slot.spot.owner() as usize].range.size,
        }
    }

    pub fn has_loose_slots(&self, memory_type: u32) -> bool {
        self.loose[memory_type as usize] > 0
    }

    #[inline(always)]
    pub fn info(&self, index: u32) -> AllocationInfo {
        let slot = self.slot(index);
        let user_data = (slot.label.as_ref()).map_or(ptr::null_mut(), |label| label.user_data());
        (slot.block()).describe(slot.offset(), slot.size, slot.is_mapped(), user_data)
    }

    // Each of the next calls returns a slot with its spot, for the caller to fill in and make live.

    /// From the open slab during a burst, and otherwise from the bin.
    #[inline(always)]
    pub fn take(&mut self, route: &Route, size: u64, tiling: Tiling) -> Option<u32> {
        let footprint = route.footprint(size, tiling);
        if self.rhythm.is_in_burst() {
            return self.take_from_slab(route, footprint, size);
        }
        self.take_from_bin(route.group.bin(footprint)?)
    }

    #[inline(always)]
    pub fn take_from_slab(
        &mut self,
        route: &Route,
        footprint: Footprint,
        size: u64,
    ) -> Option<u32> {
        let spot = self.slabs.cut(route.lane, footprint, size)?;
        self.loose[route.memory_type as usize] += 1;
        Some(self.seat(spot, BinId::SLAB))
    }

    /// Nothing if the next one lies in a block that cannot be bound to right now.
    #[inline(always)]
    pub fn take_from_bin(&mut self, bin: BinId) -> Option<u32> {
        self.bins.pop(
            bin,
            #[inline(always)]
            |index| {
                let slot = &self.slots[index as usize];
                (!slot.block().is_remapping()).then(|| slot.below())
            },
        )
    }

    /// For a region of its own, which has the size of `bin` unless that is [`BinId::NONE`].
    #[inline(always)]
    pub fn seat_single(&mut self, region: Region, bin: BinId) -> u32 {
        self.loose[region.block.memory_type() as usize] += u32::from(bin != BinId::NONE);
        let spot = self.keep(region.range.offset, region);
        self.seat(spot, bin)
    }

    #[inline(always)]
    fn keep(&mut self, offset: u64, region: Region) -> Spot {
        let spot = Spot::new(&region.block, offset, self.singles.vacant_key() as u32);
        self.singles.insert(region);
        spot
    }

    #[inline(always)]
    fn seat(&mut self, spot: Spot, bin: BinId) -> u32 {
        let index = self.vacant.take().unwrap_or_else(|| self.grow());
        prefetch(self.slots.as_ptr().wrapping_add(index as usize + 1).addr());
        let slot = self.slot_mut(index);
        (slot.spot, slot.bin) = (spot, bin);
        index
    }

    #[inline(never)]
    fn grow(&mut self) -> u32 {
        let index = self.slots.len();
        // That many slots are 32 GiB of host memory, so this is a running out of it.
        assert!(
            index < NO_SLOT as usize / SHARD_COUNT,
            "the handle table is full"
        );
        self.slots.push(Slot::vacant());
        self.vacant.extend_to(index as u32);
        index as u32
    }

    /// Ends an allocation: its handles go stale, and nothing of its owner stays. Returns a region
    /// that is now unused, unless it may wait in a bin.
    #[inline(always)]
    pub fn free(&mut self, index: u32, may_bin: bool) -> Option<Region> {
        let slot = &mut self.slots[index as usize];
        slot.generation += 1;
        slot.state = State::empty();
        slot.map_count = 0;
        if slot.label.is_some() {
            slot.label = None;
        }
        self.rhythm.note_freed(slot.size);
        let has_bin = slot.bin != BinId::NONE && slot.bin != BinId::SLAB;
        if has_bin && may_bin && self.rhythm.may_bin(self.bins.bytes()) {
            slot.set_below(self.bins.push(slot.bin, index));
            return None;
        }
        self.vacate(index)
    }

    #[inline(always)]
    fn vacate(&mut self, index: u32) -> Option<Region> {
        self.vacant.insert(index);
        self.let_go(index)
    }

    /// Takes a slot's spot from it, and returns the region if nothing else lies in that.
    #[inline(always)]
    fn let_go(&mut self, index: u32) -> Option<Region> {
        let slot = &mut self.slots[index as usize];
        self.loose[slot.block().memory_type() as usize] -= u32::from(slot.bin != BinId::NONE);
        let owner = std::mem::take(&mut slot.spot).owner();
        match slot.bin {
            BinId::SLAB => self.slabs.free(owner, slot.size),
            _ => Some(self.singles.remove(owner as usize)),
        }
    }

    /// Takes the largest region that waits in a group of bins, if it is above `size`.
    #[inline(always)]
    pub fn evict_largest(&mut self, group: Group, size: u64) -> Option<Region> {
        let bin = self
            .bins
            .largest_stocked(group)
            .filter(|&bin| self.bins.size(bin) > size)?;
        let below = |index: u32| Some(self.slots[index as usize].below());
        let index = self.bins.pop(bin, below)?;
        self.vacate(index)
    }

    /// Puts a live allocation at `offset` in a region of its own. A rebuild has made the old one void.
    pub fn rehouse(&mut self, index: u32, offset: u64, region: Region) {
        drop(self.let_go(index));
        let spot = self.keep(offset, region);
        let slot = self.slot_mut(index);
        (slot.spot, slot.bin) = (spot, BinId::NONE);
    }

    /// Exchanges the places of two live allocations of one size.
    pub fn swap_places(&mut self, a: u32, b: u32) {
        let places = [b, a].map(|index| (self.slot(index).spot, self.slot(index).bin));
        for (index, place) in [a, b].into_iter().zip(places) {
            let slot = self.slot_mut(index);
            (slot.spot, slot.bin) = place;
        }
    }
}
