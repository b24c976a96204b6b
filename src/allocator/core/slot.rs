//! What is known of one allocation.

use super::{bins::BinId, blocks::block::Block, label::Label, policy::PREFETCHED_LINES};
use crate::{
    allocator::{
        device::Tiling,
        handles::{AllocationInfo, AllocationKind},
    },
    util::prefetch,
};
use bitflags::bitflags;
use std::ptr::{self, NonNull};

bitflags! {
    #[derive(Clone, Copy)]
    pub(super) struct State: u8 {
        /// It holds an allocation. Otherwise it is vacant or waits in a bin.
        const LIVE = 1;
        /// It reports a pointer whatever its map count.
        const ALWAYS_MAPPED = 1 << 1;
        /// `resource` was created with it, and is what a destroy call must name.
        const CREATED_RESOURCE = 1 << 2;
        /// It belongs to an owned object, and its handle never leaves the crate.
        const OWNED = 1 << 3;
        /// It is the source of a move that has not ended, or is still being made. It stays put.
        const MOVING = 1 << 4;
        /// Its guard bytes have been written.
        const GUARDED = 1 << 5;
        /// It is the place that a move goes to, or the one that it has left.
        const IN_TRANSIT = 1 << 6;
    }
}

/// Where an allocation lies. It repeats what its region knows, which saves a miss of the CPU's cache.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(super) struct Spot {
    /// `None` while the slot is vacant.
    block: Option<NonNull<Block>>,
    offset: u64,
    /// The number of its slab, if it lies in one.
    slab: u32,
}

// SAFETY: it stands for a `&Block`, and a block is shared between threads anyway.
unsafe impl Send for Spot {}

impl Spot {
    /// For a region or slab that the slot's shard keeps for as long as the slot has this spot.
    #[inline(always)]
    pub fn new(block: &Block, offset: u64, slab: u32) -> Self {
        Self {
            block: Some(block.into()),
            offset,
            slab,
        }
    }

    #[inline(always)]
    pub fn slab(self) -> u32 {
        self.slab
    }
}

/// One cache line, so that checking a handle misses the cache only once.
#[repr(align(64))]
pub(super) struct Slot {
    pub generation: u64,
    /// Only [`Shard`](super::shard::Shard) sets it.
    pub spot: Spot,
    pub bin: BinId,
    /// The bytes asked for.
    pub size: u64,
    /// While it waits in a bin, the slot below it.
    pub resource: u64,
    pub label: Option<Box<Label>>,
    pub usage: u32,
    pub map_count: u16,
    pub alignment_bits: u8,
    pub tiling: Tiling,
    pub kind: AllocationKind,
    pub state: State,
}

const _: () = assert!(size_of::<Slot>() == 64);

impl Slot {
    pub fn vacant() -> Self {
        Self {
            generation: 0,
            spot: Spot::default(),
            bin: BinId::NONE,
            size: 0,
            resource: 0,
            label: None,
            usage: 0,
            map_count: 0,
            alignment_bits: 0,
            tiling: Tiling::Unknown,
            kind: AllocationKind::Raw,
            state: State::empty(),
        }
    }

    /// For a slot that is not vacant.
    #[inline(always)]
    pub fn block(&self) -> &Block {
        let block = self.spot.block;
        // SAFETY: the shard that this is borrowed from keeps a region of the block.
        unsafe { block.expect("the slot has a spot").as_ref() }
    }

    /// In its block.
    #[inline(always)]
    pub fn offset(&self) -> u64 {
        self.spot.offset
    }

    /// Has the CPU fetch its first bytes if they are mapped, for whoever reuses and writes them.
    #[inline(always)]
    pub fn prefetch_contents(&self) {
        let block_start = self.block().mapped();
        if !block_start.is_null() {
            let start = block_start.addr() + self.offset() as usize;
            (0..PREFETCHED_LINES).for_each(|line| prefetch(start.wrapping_add(64 * line)));
        }
    }

    /// For a rebuild to follow.
    pub fn set_offset(&mut self, offset: u64) {
        self.spot.offset = offset;
    }

    #[inline(always)]
    pub fn below(&self) -> u32 {
        self.resource as u32
    }

    #[inline(always)]
    pub fn set_below(&mut self, slot: u32) {
        self.resource = slot.into();
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        self.state.contains(State::LIVE)
    }

    /// Whether a caller may have a pointer to it.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        self.map_count > 0 || self.state.contains(State::ALWAYS_MAPPED)
    }

    /// For a slot that is live.
    #[inline(always)]
    pub fn info(&self) -> AllocationInfo {
        let user_data = (self.label.as_ref()).map_or(ptr::null_mut(), |label| label.user_data());
        (self.block()).describe(self.offset(), self.size, self.is_mapped(), user_data)
    }

    pub fn name(&self) -> Option<&str> {
        self.label.as_ref()?.name.as_deref()
    }
}
