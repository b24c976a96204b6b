//! One part of the handle table.

use super::{blocks::Block, cache::Cache, request::Label, routes::Routes, vma::Region};
use crate::{
    allocator::{AllocationInfo, AllocationKind},
    ffi,
    util::prefetch,
};
use bitflags::bitflags;
use erupt::vk;
use std::ptr;

const ROUNDINGS_AFTER_A_FREE: u32 = 64;

bitflags! {
    #[derive(Clone, Copy)]
    pub(super) struct State: u8 {
        /// It holds an allocation. Otherwise it is vacant, and only its generation counts.
        const LIVE = 1;
        /// It reports a pointer whatever its map count.
        const ALWAYS_MAPPED = 1 << 1;
        /// `resource` was created with it, and is what a destroy call must name.
        const CREATED_RESOURCE = 1 << 2;
        /// Its memory is dedicated to `resource`, and nothing else may be bound.
        const DEDICATED_TO_RESOURCE = 1 << 3;
        /// It belongs to an owned object, and its handle never leaves the crate.
        const OWNED = 1 << 4;
        /// It is the source of a move that has not ended.
        const MOVING = 1 << 5;
        /// Its guard bytes have been written.
        const GUARDED = 1 << 6;
        /// It is the place that a move goes to, or the one that it has left.
        const IN_TRANSIT = 1 << 7;
    }
}

/// One cache line, so that checking a handle and freeing it miss the cache only once.
#[repr(align(64))]
pub(super) struct Slot {
    pub generation: u64,
    pub raw: ffi::VmaAllocation,
    pub offset: u64,
    /// The bytes asked for.
    pub size: u64,
    pub resource: u64,
    pub label: Option<Box<Label>>,
    pub block: u32,
    pub bin: u32,
    pub usage: u32,
    pub map_count: u16,
    pub kind: AllocationKind,
    pub state: State,
}

const _: () = assert!(size_of::<Slot>() == 64);

// SAFETY: `raw` is passed to VMA only under the lock on VMA.
unsafe impl Send for Slot {}

impl Slot {
    #[inline]
    pub fn is_live(&self) -> bool {
        self.state.contains(State::LIVE)
    }

    /// For a slot that is then made vacant, since a region has one owner.
    #[inline]
    pub fn region(&self) -> Region {
        Region {
            raw: self.raw,
            block: self.block,
            offset: self.offset,
        }
    }

    pub fn name(&self) -> Option<&str> {
        self.label.as_ref()?.name.as_deref()
    }
}

/// A shard's own copy of a block, so that the fast paths touch nothing that other threads write.
#[derive(Clone, Copy)]
pub(super) struct BlockUse {
    /// Out of date once `live` and `held` are both 0.
    pub block: Block,
    pub live: u32,
    pub held: u32,
}

#[derive(Default)]
pub(super) struct Shard {
    pub slots: Vec<Slot>,
    vacant: Vec<u32>,
    pub blocks: Vec<BlockUse>,
    pub cache: Cache,
    /// Freed regions that the cache has no use for, until there is a batch to give back to VMA.
    pub outgoing: Vec<Region>,
    pub routes: Routes,
    /// How many more regions from VMA are worth rounding up for the cache. Each free renews it, so
    /// a scene that is only being loaded takes no more than it asks for.
    pub roundings_left: u32,
    /// How many regions too large for the cache were freed since it was last emptied for them.
    pub large_frees: u32,
    /// For each memory type, the one block where it may hold regions back with nothing live.
    pub idle_blocks: [Option<u32>; vk::MAX_MEMORY_TYPES as usize],
}

impl Shard {
    #[inline]
    pub fn slot(&self, index: u32) -> &Slot {
        &self.slots[index as usize]
    }

    #[inline]
    pub fn slot_mut(&mut self, index: u32) -> &mut Slot {
        &mut self.slots[index as usize]
    }

    #[inline]
    pub fn block_of(&self, slot: &Slot) -> &Block {
        &self.blocks[slot.block as usize].block
    }

    #[inline]
    pub fn use_of(&mut self, index: u32) -> &mut BlockUse {
        &mut self.blocks[self.slots[index as usize].block as usize]
    }

    pub fn live_slots(&self) -> impl Iterator<Item = (u32, &Slot)> {
        (0..).zip(&self.slots).filter(|(_, slot)| slot.is_live())
    }

    /// The slot that the next allocation gets may have been vacant for long.
    #[inline]
    pub fn prefetch_vacant(&self) {
        if let Some(&index) = self.vacant.last() {
            prefetch(ptr::from_ref(self.slot(index)).addr());
        }
    }

    /// Learns of the block that a region from VMA is in.
    pub fn note_block(&mut self, index: u32, block: Block) {
        let unused = BlockUse {
            block,
            live: 0,
            held: 0,
        };
        let position = index as usize;
        if position >= self.blocks.len() {
            self.blocks.resize(position + 1, unused);
        }
        let known = &mut self.blocks[position];
        if known.live == 0 && known.held == 0 {
            *known = unused;
        }
    }

    /// Gives a region in a known block a slot, for the caller to fill in and make live. It is the
    /// slot that was freed last, which the CPU still has in its cache.
    #[inline(always)]
    pub fn seat(&mut self, region: Region, bin: u32) -> u32 {
        self.blocks[region.block as usize].live += 1;
        let index = self.vacant.pop().unwrap_or_else(|| self.grow());
        let slot = self.slot_mut(index);
        (slot.raw, slot.block, slot.offset, slot.bin) =
            (region.raw, region.block, region.offset, bin);
        index
    }

    /// Like [`Self::seat`], for a region that VMA has just made.
    pub fn adopt(&mut self, region: Region, block: Block, bin: u32) -> u32 {
        self.note_block(region.block, block);
        self.seat(region, bin)
    }

    #[inline(never)]
    fn grow(&mut self) -> u32 {
        let index = self.slots.len();
        // That many slots are 32 GiB of host memory, so this is a running out of it.
        assert!(
            index < u32::MAX as usize / super::SHARD_COUNT,
            "the handle table is full"
        );
        self.slots.push(Slot {
            generation: 0,
            raw: ptr::null_mut(),
            offset: 0,
            size: 0,
            resource: 0,
            label: None,
            block: 0,
            bin: 0,
            usage: 0,
            map_count: 0,
            kind: AllocationKind::Raw,
            state: State::empty(),
        });
        index as u32
    }

    #[inline(always)]
    pub fn reuse(&mut self, bin: u32) -> Option<Region> {
        let region = self.cache.take(bin)?;
        self.blocks[region.block as usize].held -= 1;
        Some(region)
    }

    /// Caches a region, whose bin has room.
    #[inline(always)]
    pub fn hold(&mut self, region: Region, bin: u32) {
        self.blocks[region.block as usize].held += 1;
        self.cache.put(bin, region);
    }

    /// Ends a slot's life: its handles go stale, and nothing of its owner stays. Returns its region
    /// and the bin for that.
    #[inline(always)]
    pub fn retire(&mut self, index: u32) -> (Region, u32) {
        let slot = &mut self.slots[index as usize];
        slot.generation += 1;
        slot.state = State::empty();
        slot.map_count = 0;
        if slot.label.is_some() {
            slot.label = None;
        }
        self.blocks[slot.block as usize].live -= 1;
        self.vacant.push(index);
        self.roundings_left = ROUNDINGS_AFTER_A_FREE;
        (slot.region(), slot.bin)
    }

    pub fn info(&self, index: u32) -> AllocationInfo {
        let slot = self.slot(index);
        let is_mapped = slot.map_count > 0 || slot.state.contains(State::ALWAYS_MAPPED);
        let user_data = slot
            .label
            .as_ref()
            .map_or(ptr::null_mut(), |label| label.user_data());
        self.block_of(slot)
            .describe(slot.offset, slot.size, is_mapped, user_data)
    }
}
