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
    policy::LARGEST_PIECE,
    rhythm::Rhythm,
    routes::{Route, Routes},
    slabs::Slabs,
    slot::{Slot, Spot, State},
    vacancies::Vacancies,
};
use crate::{
    allocator::{device::Tiling, handles::AllocationInfo},
    util::{prefetch, rarely},
};
use erupt::vk;
use std::sync::Arc;

pub(super) const SHARD_COUNT: usize = 8;

/// The regions of one memory type that have a bin's size rather than exactly their own.
#[derive(Clone, Copy, Default)]
struct Rounded {
    count: u32,
    /// Their bytes that no allocation has asked for.
    spare: u64,
}

#[derive(Default)]
#[repr(C)] // What every call touches comes first, beside the lock.
pub(super) struct Shard {
    slots: Vec<Slot>,
    pub rhythm: Rhythm,
    pub bins: Bins,
    vacant: Vacancies,
    pub slabs: Slabs,
    /// By slot: its region, unless it is vacant or lies in a slab.
    singles: Vec<Option<Region>>,
    rounded: [Rounded; vk::MAX_MEMORY_TYPES as usize],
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

    fn single(&self, index: u32) -> &Region {
        let region = self.singles[index as usize].as_ref();
        region.expect("the slot has a region of its own")
    }

    /// A reference that can outlive the lock, for a slot that is not vacant.
    pub fn shared_block(&self, index: u32) -> &Arc<Block> {
        let slot = self.slot(index);
        match slot.bin {
            BinId::SLAB => self.slabs.block(slot.spot.slab()),
            _ => &self.single(index).block,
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
            _ => self.single(index).range.size,
        }
    }

    /// Whether it holds more room of the type than exactly that of its allocations.
    pub fn has_loose_slots(&self, memory_type: u32) -> bool {
        self.rounded[memory_type as usize].count > 0 || self.slabs.has_any(memory_type)
    }

    /// The bytes of a type that wait in its bins, or by which it has rounded allocations up.
    #[inline(always)]
    pub fn spare_bytes(&self, memory_type: u32) -> u64 {
        self.rounded[memory_type as usize].spare
    }

    #[inline(always)]
    pub fn info(&self, index: u32) -> AllocationInfo {
        self.slot(index).info()
    }

    // Each of the next calls returns a slot with its spot, for the caller to fill in and make live.

    /// From the open slab for a small request in a burst, and otherwise from the bin.
    #[inline(always)]
    pub fn take(&mut self, route: &Route, size: u64, tiling: Tiling) -> Option<u32> {
        let footprint = route.footprint(size, tiling);
        if self.rhythm.is_in_burst() && footprint.size <= LARGEST_PIECE {
            return self.take_from_slab(route, footprint, size);
        }
        self.take_from_bin(route, route.group.bin(footprint)?, size)
    }

    #[inline(always)]
    pub fn take_from_slab(
        &mut self,
        route: &Route,
        footprint: Footprint,
        size: u64,
    ) -> Option<u32> {
        let spot = self.slabs.cut(route.lane, footprint, size)?;
        Some(self.seat(spot, BinId::SLAB))
    }

    /// Nothing if the next one lies in a block that cannot be bound to right now.
    #[inline(always)]
    pub fn take_from_bin(&mut self, route: &Route, bin: BinId, size: u64) -> Option<u32> {
        let index = self.bins.pop(
            bin,
            #[inline(always)]
            |index| {
                let slot = &self.slots[index as usize];
                (!slot.block().is_remapping()).then(|| slot.below())
            },
        )?;
        self.rounded[route.memory_type as usize].spare -= size;
        Some(index)
    }

    /// For a region of its own, which never waits in a bin unless [`Self::note_rounded`] follows.
    #[inline(always)]
    pub fn seat_single(&mut self, region: Region) -> u32 {
        let index = self.seat(
            Spot::new(&region.block, region.range.offset, 0),
            BinId::NONE,
        );
        self.singles[index as usize] = Some(region);
        index
    }

    /// Notes that the region of a slot just seated was rounded up from `size` to that of `bin`.
    #[inline(always)]
    pub fn note_rounded(&mut self, index: u32, bin: BinId, size: u64) {
        let slot = &mut self.slots[index as usize];
        slot.bin = bin;
        let rounded = &mut self.rounded[slot.block().memory_type() as usize];
        rounded.count += 1;
        rounded.spare += self.bins.size(bin) - size;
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
        self.singles.push(None);
        self.vacant.extend_to(index as u32);
        index as u32
    }

    /// Ends an allocation: its handles go stale, and nothing of its owner stays. Returns false if
    /// the slot is yet to be vacated, since its region must go back to its block.
    #[inline(always)]
    pub fn free(&mut self, index: u32, may_bin: bool) -> bool {
        let slot = &mut self.slots[index as usize];
        slot.generation += 1;
        slot.state = State::empty();
        slot.map_count = 0;
        if slot.label.is_some() {
            rarely(|| slot.label = None);
        }
        self.rhythm.note_freed(slot.size);
        if slot.bin.is_a_bin() {
            self.rounded[slot.block().memory_type() as usize].spare += slot.size;
            let waits = may_bin && self.rhythm.may_bin(slot.size, self.bins.bytes());
            if waits {
                slot.set_below(self.bins.push(slot.bin, index));
                slot.prefetch_contents();
            }
            return waits;
        }
        let is_done =
            slot.bin == BinId::SLAB && self.slabs.free_unless_last(slot.spot.slab(), slot.size);
        if is_done {
            slot.spot = Spot::default();
            self.vacant.insert(index);
        }
        is_done
    }

    /// Makes a slot vacant that is not live or in a bin, and returns the region that is then unused.
    #[inline(always)]
    pub fn vacate(&mut self, index: u32) -> Option<Region> {
        self.vacant.insert(index);
        self.let_go(index)
    }

    /// Takes a slot's spot from it, and returns the region if nothing else lies in that.
    #[inline(always)]
    fn let_go(&mut self, index: u32) -> Option<Region> {
        let slot = &mut self.slots[index as usize];
        let spot = std::mem::take(&mut slot.spot);
        if slot.bin == BinId::SLAB {
            return self.slabs.free(spot.slab(), slot.size);
        }
        let region = self.singles[index as usize].take()?;
        if slot.bin != BinId::NONE {
            let rounded = &mut self.rounded[region.block.memory_type() as usize];
            rounded.count -= 1;
            rounded.spare -= self.bins.size(slot.bin) - u64::from(slot.is_live()) * slot.size;
            debug_assert!(rounded.count > 0 || rounded.spare == 0);
        }
        Some(region)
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
        let spot = Spot::new(&region.block, offset, 0);
        self.singles[index as usize] = Some(region);
        let slot = self.slot_mut(index);
        (slot.spot, slot.bin) = (spot, BinId::NONE);
    }

    /// Exchanges the places of two live allocations of one size.
    pub fn swap_places(&mut self, a: u32, b: u32) {
        self.singles.swap(a as usize, b as usize);
        let places = [b, a].map(|index| (self.slot(index).spot, self.slot(index).bin));
        for (index, place) in [a, b].into_iter().zip(places) {
            let slot = self.slot_mut(index);
            (slot.spot, slot.bin) = place;
        }
    }
}
